"""Print the flux bias that is left when spectral shapes come from the data, on simulated fields.

python benchmarks/spectral_shapes.py [first seed, 100] [seeds, 6] [parts, as in faint,crab]

The counts are made by dense integrals (tests/helpers/spectra.py). The estimator has its defaults.
"""

import logging
import sys
import time
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from benchmark_fields import record_times
from fields import DATA

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.spectra import band_flux, cutoff_law, observe, scaled

from gammapy_spiseg import LightCurveSegmentationEstimator, SPIDataset, read_catalog
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.estimators import run as stages

CENTRE = SkyCoord(70, -25, unit="deg")
CRAB = 0.16  # photons/cm2/s in 25-50 keV
FINE = np.geomspace(25, 400, 17)


def with_tail(energy):
    return cutoff_law(0, 5)(energy) + 2 * energy**-2.0


# A spectrum, its flux in Crab, the channels, and the band.
CASES = {
    "index 3.2": (cutoff_law(3.2), 1, FINE, (25, 400)),
    "index 3.2, 100 mCrab": (cutoff_law(3.2), 0.1, FINE, (25, 400)),
    "index 3.2, 30 mCrab": (cutoff_law(3.2), 0.03, FINE, (25, 400)),
    "index 3.2, 2 channels": (cutoff_law(3.2), 0.3, [25, 50, 400], (25, 400)),
    "index 3.2, 4 channels": (cutoff_law(3.2), 0.3, [25, 50, 100, 200, 400], (25, 400)),
    "index 3.2, in 25-50 keV": (cutoff_law(3.2), 0.3, FINE, (25, 50)),
    "index 1.3": (cutoff_law(1.3), 0.1, FINE, (25, 400)),
    "index 2": (cutoff_law(2), 0.1, FINE, (25, 400)),
    "index 5": (cutoff_law(5), 0.3, FINE, (25, 400)),
    "index 1.5, cut at 150 keV": (cutoff_law(1.5, 150), 1, FINE, (25, 400)),
    "index 0.5, cut at 12 keV": (cutoff_law(0.5, 12), 0.3, FINE, (25, 400)),
    "the same, 3 channels": (cutoff_law(0.5, 12), 0.3, [25, 50, 100, 400], (25, 400)),
    "cut at 5 keV, with a tail": (with_tail, 1, FINE, (25, 400)),
}


def run(dataset, band, **options):
    estimator = LightCurveSegmentationEstimator(energy_edges=band * u.keV, n_jobs=1, **options)
    return estimator.run_field(dataset)


def single(seeds):
    print("One source, 100 exposures. Bias with index 2; bias from the data; rms pull; last shape")
    pointings = dither_pointings(CENTRE)
    for label, (spectrum, crabs, edges, band) in CASES.items():
        sources = {"A": (CENTRE, spectrum := scaled(spectrum, crabs * CRAB))}
        truth = band_flux(spectrum, *band)
        exact = observe(pointings, edges, sources, None)
        before = run(exact, band, index="model", effort=0).summary()["flux"][0] / truth - 1
        rows = [run(observe(pointings, edges, sources, seed), band).summary()[0] for seed in seeds]
        bias, error = np.array([(row["flux"] - truth, row["flux_err"]) for row in rows]).T / truth
        print(
            f"  {label:27}{before:+7.1%}{bias.mean():+7.1%}"
            f" +-{bias.std(ddof=1) / len(bias) ** 0.5:5.1%}"
            f"{np.sqrt(np.mean((bias / error) ** 2)):6.2f}  {rows[-1]['spectrum']}",
            flush=True,
        )


def faint(seeds):
    print("Index 3.2, 25-400 keV. The flux less that with the true shape given, and its error")
    pointings, options = (
        dither_pointings(CENTRE),
        {"fluxes": "least_squares", "binning": "constant"},
    )
    for crabs in (0.005, 0.01, 0.03):
        spectrum, rows = scaled(cutoff_law(3.2), crabs * CRAB), []
        for seed in seeds:
            dataset = observe(pointings, FINE, {"A": (CENTRE, spectrum)}, seed)
            found, best = (
                run(dataset, (25, 400), index=i, **options).bins(0)[0] for i in ("auto", 3.2)
            )
            rows.append((found["flux"] - best["flux"], best["flux_err"]))
        bias, error = np.mean(rows, axis=0) / band_flux(spectrum, 25, 400)
        print(f"  {1000 * crabs:3.0f} mCrab{bias:+7.1%}{error:7.1%}", flush=True)


def crowded_field(seed, n=300):
    """Twenty sources within 10 deg, of 10 to 500 mCrab; half have a cut-off, half vary in steps."""
    rng, sources = np.random.default_rng(seed), {}
    for j in range(20):
        place = CENTRE.directional_offset_by(
            rng.uniform(0, 360) * u.deg, 10 * rng.random() ** 0.5 * u.deg
        )
        shape = cutoff_law(rng.uniform(1.4, 3.6))
        if j % 2:
            shape = cutoff_law(rng.uniform(0.5, 1.8), np.exp(rng.uniform(np.log(10), np.log(150))))
        levels = rng.lognormal(0, 0.7 * (j % 4 < 2), n)[np.cumsum(rng.random(n) < 0.02)]
        sources[f"S{j}"] = place, scaled(shape, CRAB * 0.01 * 50 ** rng.random()), levels
    return observe(dither_pointings(CENTRE, n), FINE, sources, seed), sources


def crowded(seeds):
    print(
        "Crowded fields, 25-400 keV. Mean fluxes: rms error of those over 20 sigma; rms pull of all"
    )
    fields = [crowded_field(seed) for seed in seeds]
    spent = record_times(stages, "_with_shapes")
    for index in ("model", "auto"):
        rows, total = [], 0.0
        spent.clear()
        for dataset, sources in fields:
            start, field = time.process_time(), run(dataset, (25, 400), index=index)
            total += time.process_time() - start
            for j, name in enumerate(field.names):
                row = field.average(name, np.zeros(len(field.pointings), int))[0]
                weight = field.bands[0]._posterior.weight(j)
                _, spectrum, levels = sources[name]
                truth = band_flux(spectrum, 25, 400) * np.average(levels, weights=weight)
                rows.append((truth, row["flux"] - truth, row["flux_err"]))
        truth, wrong, error = np.array(rows).T
        clear = (wrong / truth)[truth > 20 * error]
        print(
            f"  index={index:6}{np.sqrt(np.mean(clear**2)):7.1%} (mean {clear.mean():+.1%},"
            f" {len(clear)} sources){np.sqrt(np.nanmean((wrong / error) ** 2)):6.2f}"
            f"  the shapes' share of the CPU time: {sum(spent) / total:.0%}",
            flush=True,
        )


def changing(seeds):
    print("Index 1.7 and then 3.2 at three times the flux. Each state: its bias, and its rms pull")
    late = np.arange(100) >= 60
    hard, soft = scaled(cutoff_law(1.7), 0.3 * CRAB), scaled(cutoff_law(3.2), 0.9 * CRAB)
    sources = {"A": (CENTRE, hard, ~late), "soft": (CENTRE, soft, late)}
    for band in ((25, 400), (25, 50)):
        truth, rows = np.array([band_flux(each, *band) for each in (hard, soft)]), []
        for seed in seeds:
            dataset = observe(dither_pointings(CENTRE), FINE, sources, seed)
            dataset.models = dataset.models[:1]
            states = run(dataset, band).average("A", late)
            rows.append([states["flux"] / truth - 1, (states["flux"] - truth) / states["flux_err"]])
        bias, pull = np.mean(rows, axis=0)[0], np.sqrt(np.mean(np.square(rows), axis=0))[1]
        print(f"  {band!s:10}", *(f"{b:+7.1%}{p:6.2f}" for b, p in zip(bias, pull, strict=True)))


def crab(_, path=DATA / "spi/crab_0043_0045"):
    print("The real Crab, with the built-in catalogue")
    dataset = SPIDataset.read(path)
    dataset.models = read_catalog(near=SkyCoord(83.63, 22.01, unit="deg"))
    edges = dataset.observation.energy_edges
    edges = edges[[np.abs(edges - energy).argmin() for energy in (50, 70, 105, 170, 302)]]
    for index in ("model", "auto"):
        for band in ((25, 51.5), (25, edges[-1]), edges):
            rows = run(dataset, band, index=index).summary()
            rows = rows[rows["name"] == "Crab"]
            flux, error = rows["flux"].data, rows["flux_err"].data
            text = f"{flux[0]:.4f} +- {error[0]:.4f}, {rows['spectrum'][0]}"
            if len(rows) > 1:
                trials = np.arange(1.8, 2.6, 0.001)[:, None]
                shapes = -np.diff(edges ** (1 - trials)) / error
                fit = (shapes @ (flux / error)) ** 2 / np.sum(shapes**2, axis=1)
                text = f"index {trials[fit.argmax(), 0]:.3f} from {len(rows)} bands"
            print(
                f"  index={index:6}{band[0]:g}-{band[-1]:g} keV: {rows['n_bins'][0]} bin(s), {text}"
            )


def main(first=100, n=6, parts="single,faint,crowded,changing,crab"):
    logging.disable(logging.WARNING)
    for part in parts.split(","):
        globals()[part](range(int(first), int(first) + int(n)))


if __name__ == "__main__":
    main(*sys.argv[1:])
