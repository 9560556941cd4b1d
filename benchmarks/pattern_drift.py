"""Print what a change of the background's pattern does to five steady sources, on simulations.

python benchmarks/pattern_drift.py [runs for each row, 40] [first seed, 0] [differences]

A staring visit of 50 exposures is followed by a dithered one of 75, with another pattern. The
estimator has its default settings.
"""

import logging
import sys

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import vstack

from gammapy_spiseg import (
    LightCurveSegmentationEstimator,
    SPIDataset,
    point_source,
    simulate_dataset,
)
from gammapy_spiseg.datasets.simulate import dither_pointings

FLUXES = 0.16 * np.array([0.3, 0.1, 0.05, 0.02, 0.0])
CENTRE = SkyCoord(30, 0, unit="deg")


def stare_then_dither(difference, seed):
    """The worst pull of a bin, of the posterior and of least squares; and if a drift was fitted."""
    rng = np.random.default_rng(seed)
    places = CENTRE.spherical_offsets_by(*rng.uniform(-5, 5, (2, len(FLUXES))) * u.deg)
    models = [point_source(f"Sim {j}", place) for j, place in enumerate(places)]
    fluxes = {model.name: flux for model, flux in zip(models, FLUXES, strict=True)}
    pattern, visits = rng.normal(1, 0.05, 19), []
    for pointings, factor in (
        (dither_pointings(CENTRE, 50, dither="staring"), rng.normal(1, difference, 19)),
        (dither_pointings(CENTRE, 75, start="2003-03-09T06:00"), 1),
    ):
        options = {"background_pattern": pattern * factor, "background_drift": 0.02, "seed": rng}
        visits.append(simulate_dataset(models, pointings, fluxes=fluxes, **options))
    field = LightCurveSegmentationEstimator(None, [25, 50] * u.keV).run_field(
        SPIDataset.join(visits)
    )
    bins = [field.bins(name) for name in fluxes]
    truth, rows = np.repeat(FLUXES, list(map(len, bins))), vstack(bins, metadata_conflicts="silent")
    pulls = [(rows[key].data - truth) / rows[f"{key}_err"].data for key in ("flux", "flux_ls")]
    return *np.nanmax(np.abs(pulls), axis=1), any("drift" in note for note in field.notes)


def main(n_runs=40, first=0, *differences):
    logging.disable(logging.WARNING)
    for difference in map(float, differences or (0.01, 0.005, 0.0)):
        runs = [stare_then_dither(difference, int(first) + i) for i in range(int(n_runs))]
        worst, plain, drifted = np.transpose(runs)
        print(
            f"{difference:.1%} rms: a bin over 4 sigma wrong in {np.sum(worst > 4)} of {n_runs} "
            f"runs ({np.sum(plain > 4)} by least squares); a drift fitted in {drifted.sum():.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
