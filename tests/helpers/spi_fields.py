"""Small simulated fields for stock fits, and their likelihood worked out the slow way."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import PointSpatialModel, PowerLawSpectralModel, SkyModel
from scipy.special import xlogy

from gammapy_spiseg import simulate_dataset
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.instrument.attitude import unit_vector

CENTRE = SkyCoord(83.6, 22.0, unit="deg")
EDGES = (25, 50, 100, 200)
AMPLITUDE, INDEX = 2e-4, 2.2


def source(name, offset=0.0, amplitude=AMPLITUDE, index=INDEX, free=False, angle=40):
    """A power law at ``offset`` degrees from the centre."""
    spectrum = PowerLawSpectralModel(
        index=index, amplitude=amplitude * u.Unit("cm-2 s-1 keV-1"), reference=100 * u.keV
    )
    place = CENTRE.directional_offset_by(angle * u.deg, offset * u.deg)
    model = SkyModel(spectrum, name=name)
    model.spatial_model = PointSpatialModel.from_position(place)
    model.freeze()
    spectrum.index.frozen = spectrum.amplitude.frozen = not free
    return model


def simulate(sources, n=30, start="2003-03-03T06:00", dither="5x5", **options):
    pointings = dither_pointings(CENTRE, n, start=start, dither=dither)
    return simulate_dataset(sources, pointings, **{"energy_edges": EDGES, "name": "spi", **options})


def field(n=30, offset=1.5, **options):
    """A target to fit, and a neighbour whose listed flux is ten times too low."""
    dataset = simulate([source("target"), source("neighbour", offset, 3e-4, 2.0)], n, **options)
    dataset.models = [source("target", amplitude=3e-4, index=2.0, free=True)]
    dataset.neighbours = [source("neighbour", offset, 3e-5, 2.0)]
    return dataset


def pulls(model, amplitude=AMPLITUDE, index=INDEX):
    """How many sigmas a fitted power law is from the truth."""
    fitted = model.spectral_model
    pairs = (fitted.amplitude, amplitude), (fitted.index, index)
    return np.array([(par.value - true) / par.error for par, true in pairs])


def plain_counts(dataset, model):
    """A point source's counts (N, D, C), straight from the response's definition."""
    data, response, place = dataset.observation, dataset.response, model.position.icrs
    local = data.attitude.to_instrument(unit_vector(place.ra.deg, place.dec.deg))
    shadows = response.shadows(local, data.ijd, data.detectors)
    edges, matrix = response.matrix(data.energy_edges)
    flux = model.spectral_model.integral(edges[:-1] * u.keV, edges[1:] * u.keV)
    return shadows @ (flux.to_value("cm-2 s-1") @ matrix) * data.livetime[..., None]


def dense_profile(dataset, signal, free):
    """The exact profile deviance: a dense Poisson fit of each channel.

    ``signal`` (N, D, C) is fixed. Free are a factor on each array in ``free`` in each channel,
    and a background of one level per exposure times one pattern.
    """
    data, total = dataset.observation, 0.0
    n, d = data.livetime.shape
    for c in range(signal.shape[2]):
        used, counts = dataset.mask.data[:, :, c, 0, 0], data.counts[..., c]
        columns = np.stack([each[..., c] for each in free], axis=-1)
        factors, pattern = np.zeros(len(free)), np.ones(d)
        level = counts.sum(axis=1) / data.livetime.sum(axis=1)
        for _ in range(12):
            npred = signal[..., c] + columns @ factors + np.outer(level, pattern) * data.livetime
            by_level = np.eye(n)[:, None] * (pattern * data.livetime)[..., None]
            by_pattern = np.eye(d) * (level[:, None] * data.livetime)[..., None]
            sigma = np.sqrt(npred[used])
            matrix = np.concatenate([columns, by_level, by_pattern], axis=2)[used] / sigma[:, None]
            step = np.linalg.lstsq(matrix, (counts - npred)[used] / sigma, rcond=1e-10)[0]
            parts = np.split(step, [len(free), len(free) + n])
            factors, level, pattern = factors + parts[0], level + parts[1], pattern + parts[2]
        y, mu = counts[used], npred[used]
        total += 2 * np.sum(mu - y + xlogy(y, y / mu))
    return total


def assert_fits(dataset, stat):
    """Within 3 sigma of the data less a background level for each exposure and a pattern."""
    n_exposures, n_detectors, n_channels = dataset.data_shape[:3]
    dof = (n_exposures - 1) * (n_detectors - 1) * n_channels
    assert abs(stat - dof) < 3 * np.sqrt(2 * dof)
