"""Print what the default settings make of the steady Crab, in both real observation groups.

python benchmarks/real_crab.py [../shared/data] [take one in so many sums of channels, 1]
"""

import logging
import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import astropy.units as u
import numpy as np
from fields import DATA

from gammapy_spiseg import LightCurveSegmentationEstimator, SPIDataset, read_catalog
from gammapy_spiseg.core.counts.search_and_refit import search_counts
from gammapy_spiseg.core.options import SearchOptions

# Each group, with the bands for the fluxes by exposure.
GROUPS = {
    "crab_0043_0045": [(25, 34.5), (34.5, 51.5), (25, 51.5), (51.5, 106.5), (106.5, 302)],
    "crab_0044": [(50, 67.5), (50, 122.5), (122.5, 301.5)],
}


def read(data, group):
    """The dataset with the catalogue's sources, and the Crab's number among them."""
    dataset = SPIDataset.read(Path(data) / "spi" / group)
    dataset.models = read_catalog(Path(data) / "catalogs/spi_cat_0043.fits")
    dataset.models = dataset.sources_in_view
    return dataset, dataset.models.names.index("Crab")


def default_fit(model):
    return search_counts([model], SearchOptions(n_jobs=1))[0][0]


def scatter_over_error(dataset, band):
    """The rms pull of the estimator's fluxes of the Crab by exposure, about their mean."""
    estimator = LightCurveSegmentationEstimator("Crab", band * u.keV, binning={"Crab": "exposure"})
    bins = estimator.run_field(dataset).bins("Crab")
    flux, error = bins["flux"].data, bins["flux_err"].data
    return np.std((flux - np.average(flux, weights=error**-2)) / error)


def finds_flare(fit, crab, first, rng):
    """Whether both edges of a simulated flare of 10 % and 20 exposures are found to within 3."""
    flux = np.zeros((len(fit.used), fit.model.n_sources))
    flux[first : first + 20, crab] = 0.1 * fit.solution.levels[first, crab]
    counts = fit.model.counts + rng.poisson(fit.model.sources.predict(flux))
    edges = np.flatnonzero(default_fit(replace(fit.model, counts=counts)).starts[:, crab])
    return len(edges) > 1, all(np.abs(edges - edge).min() <= 3 for edge in (first, first + 20))


def main(data=DATA, stride=1):
    logging.disable(logging.WARNING)
    for group, bands in GROUPS.items():
        dataset, crab = read(data, group)
        print(f"{group}: bins, shape and aperture errors, chi2/dof without and with, scatter/error")
        fits = [default_fit(dataset.counts_model(*band * u.keV)) for band in bands]
        for band, fit in zip(bands, fits, strict=True):
            print(
                f"  {band!s:16}{fit.starts[:, crab].sum():3}{fit.systematic:7.1%}"
                f"{fit.response_errors.aperture:7.1%}"
                f"{fit.chi2_stat / fit.dof:7.2f}{fit.chi2 / fit.dof:7.2f}"
                f"{scatter_over_error(dataset, band):7.2f}",
                flush=True,
            )
        fit, rng = fits[len(fits) // 2], np.random.default_rng(0)
        times = range(5, len(fit.used) - 24, 10)
        found, exact = np.sum([finds_flare(fit, crab, first, rng) for first in times], axis=0)
        print(
            f"  of {len(times)} flares in {bands[len(fits) // 2]}, {found} split the Crab; "
            f"{exact} have both edges right",
            flush=True,
        )
        edges = dataset.observation.energy_edges
        sums = list(combinations(edges[edges < 400], 2))[:: int(stride)]
        split = [
            band
            for band in np.array(sums)
            if default_fit(dataset.counts_model(*band * u.keV)).starts[:, crab].sum() > 1
        ]
        print(f"  split in {len(split)} of {len(sums)} sums of adjacent channels", *split[:20])


if __name__ == "__main__":
    main(*sys.argv[1:])
