"""Print the pulls in simulated crowded fields that are fitted with a wrong response.

python benchmarks/crowded_mismatch.py [runs for each row, 8] [first seed, 0] [words of the rows]

There are 25 sources of rank**-1.5 Crab within 10 degrees, in four dithered visits of 50 exposures.
In every second run they vary. The estimator has its default settings.
"""

import logging
import sys
from dataclasses import replace

import astropy.units as u
import fields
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
from gammapy_spiseg.instrument import ShadowResponse
from gammapy_spiseg.instrument.traced import TracedResponse

N_SOURCES = 25
BAND = [25, 50] * u.keV
SHADOW, TRACED = ShadowResponse(), TracedResponse()


def other_geometry(rng):
    """The traced response with all its figures wrong: lengths by 1 %, and columns by 15 %."""
    old = TRACED.geometry
    new = {
        name: value * np.exp(rng.normal(0, 0.01 if value > 30 else 0.15))
        for name, value in old._asdict().items()
    }
    new.update(roll=old.roll + rng.normal(0, 0.25), face=old.face + rng.normal(0, 0.25))
    return TracedResponse(old._replace(**new))


# The true response and the fitted one.
PAIRS = {
    "exact": lambda rng: (TRACED, TRACED),
    "wrong lengths": lambda rng: (
        replace(SHADOW, distance=171.6, face=5.7, rotation=0.4, fade=0.003),
        SHADOW,
    ),
    "other geometry": lambda rng: (other_geometry(rng), TRACED),
    "shadow as traced": lambda rng: (SHADOW, TRACED),
    "traced as shadow": lambda rng: (TRACED, SHADOW),
}


def crowded_field(pair, seed, **options):
    """The result, and the pulls of all its bins: the posterior's, and those of least squares."""
    rng, centre = np.random.default_rng(seed), SkyCoord(266, -29, unit="deg")
    targets = centre.spherical_offsets_by(*rng.normal(0, 3, (2, 4)) * u.deg)
    starts = [f"2003-03-{day:02d}T06:00" for day in (3, 6, 9, 12)]
    pointings = vstack(
        [dither_pointings(t, 50, start=s) for t, s in zip(targets, starts, strict=True)]
    )
    places = centre.spherical_offsets_by(*rng.uniform(-10, 10, (2, N_SOURCES)) * u.deg)
    models = [point_source(f"Sim {j}", place) for j, place in enumerate(places)]
    truth = np.tile(0.16 / np.arange(1, N_SOURCES + 1) ** 1.5, (len(pointings), 1))
    if seed % 2:
        days = pointings["tstart"].data
        truth *= np.column_stack([fields._variability(days, rng) for _ in models])
    true, fitted = PAIRS[pair](rng)
    fluxes = {model.name: flux for model, flux in zip(models, truth.T, strict=True)}
    observation = simulate_dataset(
        models, pointings, fluxes=fluxes, background_drift=0.02, response=true, seed=rng
    ).observation
    dataset = SPIDataset(observation, response=fitted, models=models)
    field = LightCurveSegmentationEstimator(None, BAND, **options).run_field(dataset)
    model, pulls = dataset.counts_model(*BAND), []
    weights = np.sum(model.sources.to_dense() ** 2 / model.counts[..., None], axis=1)
    for j, source in enumerate(models):
        for row in field.bins(source.name):
            own = slice(row["first"], row["last"] + 1)
            mean = np.average(truth[own, j], weights=weights[own, j])
            pulls.append([(row[key] - mean) / row[f"{key}_err"] for key in ("flux", "flux_ls")])
    return field, np.array(pulls).T


def main(n_runs=8, first=0, *words):
    logging.disable(logging.WARNING)
    print(f"{'':18}  bins  shape error  rms pull  worst field  largest  least squares")
    for pair in (pair for pair in PAIRS if all(word in pair for word in words)):
        runs = [crowded_field(pair, int(first) + i) for i in range(int(n_runs))]
        pulls = np.hstack([pulls for _, pulls in runs])
        rms = np.sqrt(np.nanmean(pulls**2, axis=1))
        worst = max(np.sqrt(np.nanmean(own[0] ** 2)) for _, own in runs)
        shape = np.mean([field.bands[0].systematic for field, _ in runs])
        print(
            f"{pair:18}{pulls.shape[1]:6}{shape:13.1%}{rms[0]:10.2f}{worst:13.2f}"
            f"{np.nanmax(np.abs(pulls[0])):9.1f}{rms[1]:15.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
