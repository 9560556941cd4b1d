"""Time the estimator, from a dataset to every source's FluxPoints, against the core's search.

python benchmarks/estimator.py [SEED [BOOTSTRAP SAMPLES]]

The field is simulated, with the pointings, sources and light curves of gx339 in
fields.py: 1183 exposures and 120 sources.
"""

import logging
import sys
import tempfile
import time

import astropy.units as u
import fields
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gammapy_spiseg import (
    LightCurveSegmentationEstimator,
    SPIBackground,
    SPIDataset,
    point_source,
    simulate_dataset,
)
from gammapy_spiseg.core import segment
from gammapy_spiseg.core.linear.design import Design
from gammapy_spiseg.data.observation import POINTING_COLUMNS
from gammapy_spiseg.instrument.attitude import Attitude, sky_angles
from gammapy_spiseg.instrument.orbit import revolution_at

BAND = [25, 50] * u.keV


def pointing_table(mjd, axis, livetime):
    ijd = mjd - 51544
    start = ijd - livetime / 0.87 / 86400 / 2
    stop = np.minimum(2 * ijd - start, np.append(start[1:], np.inf))
    angles = Attitude.from_sun(ijd, *sky_angles(axis)).angles
    revolution = revolution_at(ijd).astype(int)
    ids = [f"{r:04d}{i:04d}" for i, r in enumerate(revolution)]
    columns = [ids, revolution, start, stop, *angles]
    return Table(columns, names=POINTING_COLUMNS)


def make_dataset(field, seed):
    n, n_sources, ra, dec = fields.FIELDS["gx339"]
    rng = np.random.default_rng([seed, n])
    catalog = fields._catalogue(fields._unit(ra, dec), rng)
    mjd, axis, livetime, _ = fields._real_gx339(n, seed)
    names, directions, _ = fields._in_view(*catalog, axis, n_sources, rng)
    models = list(map(point_source, names, SkyCoord(*sky_angles(directions), unit="deg")))
    return simulate_dataset(
        models,
        pointing_table(mjd, axis, livetime),
        fluxes=dict(zip(names, field.truth.T, strict=False)),
        background_drift=field.truth[:, -1] / fields.BACKGROUND,
        background_pattern=np.ones(19),
        seed=seed,
    )


def run_core(dataset, penalty):
    model = dataset.counts_model(*BAND)
    level = Design.from_columns(
        [(np.arange(len(model.counts)), model.background)], *model.mask.shape
    )
    design, sigma = Design.stack([model.sources, level]), np.sqrt(np.maximum(model.counts, 1))
    start = time.perf_counter()
    segment(
        model.counts, design, sigma, penalty=penalty, background=[-1], mask=model.mask, n_jobs=2
    )
    return time.perf_counter() - start


def run_estimator(simulated, background, **options):
    # A new dataset, so that no response is cached.
    dataset = SPIDataset(simulated.observation, models=simulated.models, background=background)
    estimator = LightCurveSegmentationEstimator(None, BAND, n_jobs=2, progress=False, **options)
    start = time.perf_counter()
    field = estimator.run_field(dataset)
    curves = [field[name] for name in field]
    return time.perf_counter() - start, field, sum(len(curve.flux.data) for curve in curves)


def print_pulls(dataset, result, truth):
    """How far the fluxes are from the true curves, averaged as the mean flux is."""
    model = dataset.counts_model(*BAND)
    unit = np.where(model.mask, model.background, np.inf)[..., None]
    weights = (model.sources.to_dense() ** 2 / unit).sum(axis=1)

    def show(label, rows, error):
        pulls = [
            (row["flux"] - np.average(truth[span, j], weights=weights[span, j])) / row[error]
            for row, j, span in rows
        ]
        print(f"pulls of {len(rows)} {label}, {error}: {np.mean(pulls):.2f} +- {np.std(pulls):.2f}")

    means = [(row, j, slice(None)) for j, row in enumerate(result.summary())]
    bins = [
        (row, j, slice(row["first"], row["last"] + 1))
        for j in range(len(result))
        for row in result.bins(j)
    ]
    show("mean fluxes", means, "flux_err")
    for error in ("flux_err", "flux_err_bootstrap"):
        if error in result.bins(0).colnames:
            show("found bins", bins, error)


def main(seed=0, bootstrap=0):
    logging.disable(logging.WARNING)
    simulated = fields.make_field("gx339", seed)
    dataset = make_dataset(simulated, seed)
    if bootstrap:
        _, field, _ = run_estimator(dataset, None, bootstrap=bootstrap, fluxes="least_squares")
        return print_pulls(dataset, field, simulated.truth)
    small = dataset.select(include=dataset.pointings["id"][:60].tolist())
    run_estimator(small, None, penalty=5)  # compiles
    run_core(small, None)
    bic = float(np.log(19 * len(dataset.pointings)))
    given = SPIBackground(pattern=np.ones(19))
    cases = {
        "chi2, BIC, given pattern": (given, {"penalty": bic, "statistic": "chi2", "systematic": 0}),
        "least squares": (None, {"fluxes": "least_squares"}),
        "defaults": (None, {}),
    }
    print(f"{'settings':26s} {'core, s':>8s} {'estimator, s':>13s} {'ratio':>6s} {'bins':>6s}")
    for label, (background, options) in cases.items():
        core = run_core(dataset, options.get("penalty"))
        seconds, field, n_bins = run_estimator(dataset, background, **options)
        print(f"{label:26s} {core:8.2f} {seconds:13.2f} {seconds / core:6.2f} {n_bins:6d}")
    print_pulls(dataset, field, simulated.truth)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        for j in range(len(field)):
            field.write_lightcurve(j, f"{folder}/{j}.fits")
        print(f"writing {len(field)} light curves: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
