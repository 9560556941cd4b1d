"""Print what the default search makes of the real Crab, alone and with a flare added.

python benchmarks/crab_statistics.py [../shared/data]
"""

import sys
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
from fields import DATA

from gammapy_spiseg import SPIDataset, read_catalog
from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.search_and_refit import search_counts
from gammapy_spiseg.core.inference.trial_sources import trial_sources
from gammapy_spiseg.core.options import SearchOptions
from gammapy_spiseg.instrument.attitude import unit_vector

BAND = [50, 122.5] * u.keV
CRAB = 0.083  # photons/cm2/s in that band
POSITION = np.array([83.633, 22.014])


def read_crab(data, without=None):
    dataset = SPIDataset.read(Path(data) / "spi/crab_0044/og_spi.fits.gz")
    catalog = read_catalog(Path(data) / "catalogs/spi_cat_0043.fits")
    dataset.models = [model for model in catalog if model.name != without]
    return dataset


def index_of(dataset, name):
    return [model.name for model in dataset.sources_in_view].index(name)


def default_fit(model):
    return search_counts([model], SearchOptions(n_jobs=1))[0][0]


def highest_peak(dataset, fit, step=0.25):
    """The highest significance within 10 deg of the Crab, and its distance from the Crab."""
    offsets = np.mgrid[-10:10.01:step, -10:10.01:step].reshape(2, -1).T + step / 3
    directions = unit_vector(*(POSITION + offsets / [np.cos(np.radians(POSITION[1])), 1]).T)
    significance = trial_sources(fit, dataset.direction_columns(directions, *BAND)).significance
    return np.nanmax(significance), np.hypot(*offsets[np.nanargmax(significance)])


def flare_errors(model, source, first, length, rng):
    """Add a flare of 0.25 Crab: the errors of its edges, its flux's pull, and all sources' bins."""
    flux = np.zeros((len(model.counts), model.n_sources))
    flux[first : first + length, source] = 0.25 * CRAB
    added = rng.poisson(model.sources.predict(flux))
    fit = default_fit(replace(model, counts=model.counts + added))
    found = fit.solution.index[first + length // 2, source]
    rows = np.flatnonzero(fit.solution.index[:, source] == found)
    edges = max(abs(rows[0] - first), abs(rows[-1] + 1 - first - length))
    # What the real counts already hold in that bin is no part of the flare.
    before = fit_counts(
        replace(fit.model, counts=model.counts), fit.starts, systematic=fit.response_errors
    )
    added_flux = fit.flux[found] - before.flux[found]
    return edges, (added_flux - 0.25 * CRAB) / fit.error[found], fit.starts[:, :-1].sum(axis=0)


def main(data=DATA):
    dataset = read_crab(data)
    crab, edges = index_of(dataset, "Crab"), dataset.observation.energy_edges
    print("keV           bins  others split  response error  chi2/dof  statistical alone")
    for low, high in [(0, 3), *zip(range(10), range(1, 11), strict=True), (0, 2), (0, 6), (0, 10)]:
        fit = default_fit(dataset.counts_model(*edges[[low, high]] * u.keV))
        bins = fit.starts[:, :-1].sum(axis=0)
        print(
            f"{edges[low]:5g}-{edges[high]:<6g}{bins[crab]:6}{np.sum(np.delete(bins, crab) > 1):14}"
            f"{fit.systematic:16.1%}{fit.chi2 / fit.dof:10.3f}{fit.chi2_stat / fit.dof:19.3f}"
        )
    sums = [(low, high) for low in range(10) for high in range(low + 2, 11)]
    fits = (default_fit(dataset.counts_model(*edges[list(pair)] * u.keV)) for pair in sums)
    print(f"one bin in {sum(f.starts[:, crab].sum() == 1 for f in fits)} of {len(sums)} sums")

    model = dataset.counts_model(*BAND)
    print(f"highest residual: {highest_peak(dataset, default_fit(model))[0]:.1f} sigma")
    blind = read_crab(data, without="Crab")
    peak, distance = highest_peak(blind, default_fit(blind.counts_model(*BAND)))
    print(f"without the Crab: {peak:.0f} sigma, {distance:.2f} deg from it")

    rng, source = np.random.default_rng(0), index_of(dataset, "1A 0535+262")
    flares = [flare_errors(model, source, first, 20, rng) for first in range(69)]
    edge, pull, bins = (np.array(column) for column in zip(*flares, strict=True))
    print(
        f"of {len(flares)} flares, {np.sum(bins[:, source] > 1)} found, {np.sum(edge <= 2)} with "
        f"edges within 2 exposures, {np.sum(np.abs(pull) < 3)} with the flux within 3 sigma, "
        f"{np.sum(bins[:, crab] == 1)} with the Crab in one bin"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
