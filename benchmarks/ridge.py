"""Print what the Galactic ridge does to a simulated bulge field, left out and fitted.

python benchmarks/ridge.py [first seed, 100] [seeds, 2] [exposures, 500]

The sources are the built-in catalogue's, steady. The ridge is simulated once as the package has
it, and once otherwise: as the stars of a boxy bar and of a thin disc with a central hole, summed
along each line of sight, 1.3 times as bright.
"""

import logging
import sys
import time
from pathlib import Path

import astropy.units as u
import numpy as np
from benchmark_fields import record_times

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.spectra import band_flux, dense_counts, galactic, observe

from gammapy_spiseg import (
    LightCurveSegmentationEstimator,
    dither_pointings,
    galactic_ridge,
    read_catalog,
)
from gammapy_spiseg.estimators import appraisal

BAND = (25, 50)
LON, LAT = np.meshgrid(np.arange(-49.75, 50, 0.5), np.arange(-11.875, 12, 0.25))


def values(model, factor=1.0):
    return lambda energy: factor * model(energy * u.keV).to_value("cm-2 s-1 keV-1")


def own_shares():
    model = galactic_ridge().spatial_model
    return (model(LON * u.deg, LAT * u.deg) * 0.125 * u.deg**2).to_value("")


def stellar_shares():
    """Lengths are in kpc, and the Sun is at 8."""
    lon, lat, path = (
        np.radians(LON)[..., None],
        np.radians(LAT)[..., None],
        np.arange(0.05, 20, 0.1),
    )
    plane, z = path * np.cos(lat) * np.exp(1j * lon) - 8, path * np.sin(lat)
    bar, radius = plane * np.exp(1j * np.radians(20)), np.abs(plane)
    square = np.hypot((bar.real / 1.58) ** 2 + (bar.imag / 0.62) ** 2, (z / 0.43) ** 2)
    disc = np.exp(-((3 / radius) ** 3) - radius / 2.5 - np.abs(z) / 0.13)
    bulge, disc = np.exp(-square / 2).sum(axis=2), disc.sum(axis=2)
    return 0.3 * bulge / bulge.sum() + 0.7 * disc / disc.sum()


def run(dataset, **options):
    start = time.process_time()
    field = LightCurveSegmentationEstimator(n_jobs=1, **options).run_field(dataset)
    return field, time.process_time() - start


def sky(centre, n):
    """The pointings, and the catalogue's sources that such data would fit."""
    dataset = observe(pointings := dither_pointings(centre, n), BAND, {}, None)
    dataset.models = read_catalog(near=centre, radius="20 deg")
    return (
        pointings,
        {m.name: (m.position, values(m.spectral_model)) for m in dataset.sources_in_view},
        dataset,
    )


def bulge(seeds, n):
    pointings, sources, catalog = sky(galactic(0, 0), n)
    print(
        f"{len(sources)} sources, {n} exposures. Mean fluxes' rms and largest pull; sources split"
    )
    for label, shares, factor in (("own", own_shares(), 1.0), ("stellar", stellar_shares(), 1.3)):
        spectrum = values(galactic_ridge().spectral_model, factor)
        counts = dense_counts(catalog, galactic(LON, LAT), spectrum, shares.ravel())
        for ridge in (False, True):
            pulls, split, seconds = [], 0, []
            for seed in seeds:
                dataset = observe(pointings, BAND, sources, seed, lambda _, c=counts: c)
                dataset.models = list(catalog.models)
                field, cpu = run(dataset, ridge=ridge)
                rows = field.summary()[: len(field) - ridge]
                truth = [band_flux(sources[name][1], *BAND) for name in rows["name"]]
                pulls.append((rows["flux"].data - truth) / rows["flux_err"].data)
                split += np.sum(rows["n_bins"] > 1)
                seconds.append(cpu)
            print(
                f"  {label:8}ridge={ridge!s:6}{np.sqrt(np.nanmean(np.square(pulls))):6.2f}"
                f"{np.nanmax(np.abs(pulls)):6.1f}{split:4}   CPU s {np.median(seconds):.1f}"
            )
            if ridge:
                row, truth = field.summary()[-1], band_flux(spectrum, *BAND)
                flux, error = row["flux"] / truth, row["flux_err"] / truth
                print(f"    its flux over the true one: {flux:.2f} +- {error:.2f}", flush=True)
            else:
                print("   ", *(note for note in field.notes if "ridge" in note), flush=True)


def suggestions(n):
    print("Where the ridge is suggested, and the CPU seconds of the check and of the whole run")
    spent = record_times(appraisal, "ridge_effects")
    for lon, lat in ((339, -4), (45, 0), (71, 3), (359, 24), (185, -6), (290, 64)):
        pointings, sources, _ = sky(galactic(lon, lat), n)
        field, cpu = run(observe(pointings, BAND, sources, 0))
        said = any("ridge" in text for text in field.notes)
        print(f"  l, b = {lon:3}, {lat:3}: {said!s:6}{spent[-1]:6.2f}{cpu:6.1f}", flush=True)


def main(first=100, n_seeds=2, n=500):
    logging.disable(logging.WARNING)
    bulge(range(int(first), int(first) + int(n_seeds)), int(n))
    suggestions(int(n))


if __name__ == "__main__":
    main(*sys.argv[1:])
