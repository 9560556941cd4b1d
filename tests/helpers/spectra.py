"""Counts for any spectrum and any sky, by dense sums that share no code with the fit's folding."""

import numpy as np
from astropy.coordinates import SkyCoord

from gammapy_spiseg import point_source, simulate_dataset
from gammapy_spiseg.instrument.attitude import unit_vector


def cutoff_law(index, cutoff=np.inf):
    """dN/dE for energies in keV, up to a factor."""
    return lambda energy: energy**-index * np.exp(-energy / cutoff)


def integrals(spectrum, edges):
    """Over each bin, by the trapezoid rule on 400 points."""
    energy = np.geomspace(edges[:-1], edges[1:], 400)
    return np.trapezoid(spectrum(energy), energy, axis=0)


def band_flux(spectrum, low, high):
    return integrals(spectrum, np.geomspace(low, high, 20)).sum()


def scaled(spectrum, flux, band=(25, 50)):
    """The spectrum with this flux in a band."""
    factor = flux / band_flux(spectrum, *band)
    return lambda energy: factor * spectrum(energy)


def dense_counts(dataset, positions, spectrum, shares=(1.0,)):
    """Counts (N, D, C) of ``positions`` that have these shares of the flux."""
    data, response = dataset.observation, dataset.response
    true_edges, matrix = response.matrix(data.energy_edges)
    weights = np.einsum("e,bec->bc", integrals(spectrum, true_edges), matrix)
    directions = unit_vector(positions.icrs.ra.deg, positions.icrs.dec.deg).reshape(-1, 3)
    rows, rates = response.project_many(data.attitude, directions, shares, data.detectors, weights)
    counts = np.zeros(data.counts.shape)
    counts[rows] = rates * data.livetime[rows, :, None]
    return counts


def observe(pointings, edges, sources, seed, extra=None):
    """A dataset whose models have the default shape, whatever made its counts.

    ``sources`` has, for each name, a position, a spectrum and perhaps a factor for each exposure.
    ``extra`` gives more counts for the empty dataset. With no seed there is no noise.
    """
    dataset = simulate_dataset([], pointings, energy_edges=edges, poisson=False)
    expected = dataset.observation.counts + (extra(dataset) if extra else 0.0)
    for position, spectrum, *curve in sources.values():
        factor = np.reshape(curve[0], (-1, 1, 1)) if curve else 1.0
        expected = expected + factor * dense_counts(dataset, position, spectrum)
    dataset.counts = expected if seed is None else np.random.default_rng(seed).poisson(expected)
    dataset.models = [point_source(name, source[0]) for name, source in sources.items()]
    return dataset


def galactic(lon, lat):
    return SkyCoord(lon, lat, unit="deg", frame="galactic")
