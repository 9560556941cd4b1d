"""A small simulated field with known light curves, for the estimator's tests."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from gammapy_spiseg import point_source, simulate_dataset
from gammapy_spiseg.datasets.simulate import dither_pointings

CENTER = SkyCoord(70, -25, unit="deg")
N = 75
FLARE = slice(30, 50)
EDGES = [25, 35, 50, 70] * u.keV
# Degrees east and north of the centre. "Rim" leaves the view; "Far" is never in it.
PLACES = {"Flare X-1": (0, 0), "Steady": (4, 3), "Blank": (-4, 2), "Rim": (0, -19), "Far": (60, 0)}


def offset(east, north):
    return CENTER.spherical_offsets_by(east * u.deg, north * u.deg)


def true_fluxes():
    flare = np.full(N, 0.02)
    flare[FLARE] = 0.1
    return {"Flare X-1": flare, "Steady": 0.05, "Blank": 0.0, "Rim": 0.01, "Far": 0.1}


def small_field(places=PLACES, fluxes=None, seed=0, n=N, dither="5x5", **options):
    """Fluxes are over all of 25-70 keV."""
    models = [point_source(name, offset(*place)) for name, place in places.items()]
    fluxes = true_fluxes() if fluxes is None else fluxes
    pointings = dither_pointings(CENTER, n, dither=dither)
    options.setdefault("energy_edges", EDGES)
    return simulate_dataset(models, pointings, fluxes=fluxes, seed=seed, **options)


def band_share(low, high):
    """The part of a source's flux that is in a band, for index 2."""
    return (1 / low - 1 / high) / (1 / 25 - 1 / 70)


def pulls(bins, truth):
    return (bins["flux"].data - truth) / bins["flux_err"].data


def mid_mjd(dataset):
    return dataset.observation.ijd + 51544
