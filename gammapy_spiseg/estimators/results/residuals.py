"""The map of what the fitted sources leave unexplained."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.maps import WcsGeom, WcsNDMap
from scipy import ndimage
from scipy.spatial import KDTree

from ..._progress import progress_bar
from ...core.inference.trial_sources import TrialFit, Trials
from ...core.transients.refine import RESOLUTION
from ...core.transients.view import angles, patches
from ...data.bin_rules import Intervals, to_intervals
from ...instrument.attitude import unit_vector
from ..transients.sky_view import sky_view
from .curves import FLUX_UNIT
from .live_fit import LiveFit

__all__ = ["find_peaks", "residual_map"]

# Exposures that tell less than this share of what they would on axis are left out of a trial.
_NEGLIGIBLE = 1e-3
# The side of a patch, in degrees, and the most trials at once: their counts in a block of
# exposures then stay in the processor's cache.
_PATCH, _MOST_TRIALS = 11.0, 500
_SLEW = 6.0  # degrees: a longer step is not one of a dither
# Only to catch a slip in the unit of binsz: the pixels' directions alone would take 0.5 GB.
_MAX_PIXELS = 20_000_000
# A choice: placing a peak costs 50 trial fits, and the lower peaks are mostly ghosts.
_MAX_PEAKS = 30
# Degrees between the 5 x 5 trials of each round that places a peak. The first reaches 0.8 deg,
# a third of the resolution; the second reaches half a step of the first.
_STEPS = (0.4, 0.1)


def residual_map(
    live: LiveFit, band: int, time_range: Intervals | None, binsz: u.Quantity
) -> WcsNDMap:
    """The significance of a trial source in each pixel that the response can be trusted for."""
    dataset = live.dataset
    ijd = None if time_range is None else to_intervals(time_range, "time_range").tolist()
    chosen = _exposures(live, band, ijd)
    axes, reach = dataset.observation.attitude.axes[chosen, 0], dataset.response.checked_offset
    geom = _covering(axes, reach, u.Quantity(binsz, "deg").value)
    coords = geom.get_coord()
    sky = unit_vector(coords.lon.value, coords.lat.value)
    inside = np.isfinite(sky).all(axis=-1)
    inside[inside] = KDTree(axes).query(sky[inside])[0] < 2 * np.sin(np.radians(reach) / 2)
    data = np.full(geom.data_shape, np.nan)
    with progress_bar(live.progress, "Residual map") as report:
        data[inside] = _Trials(live, band, chosen)(sky[inside], report).significance
    meta = {"response": dataset.response.description, "band": band, "ijd_range": ijd}
    return WcsNDMap(geom, data, meta=meta)


class _Trials:
    """Steady sources anywhere, in one band and some of its exposures."""

    def __init__(self, live: LiveFit, band: int, exposures: np.ndarray) -> None:
        view = sky_view(live.dataset, *(live.bands[band] * u.keV))
        self.view, axes = view._replace(edge=view.reach(_NEGLIGIBLE)), view.axes[:, 0]
        visit = np.cumsum(np.append(False, angles(axes[1:], axes[:-1]) > _SLEW))
        self.fit = TrialFit(live.fits[band], exposures, visit)

    def __call__(
        self, directions: np.ndarray, report: Callable[[float], None] | None = None
    ) -> Trials:
        """Each patch of ``directions``, (n, 3), is tried in the exposures that see it alone."""
        results, done = np.empty((3, len(directions))), 0
        for patch in patches(directions, _PATCH):
            for own in np.array_split(patch, -(-len(patch) // _MOST_TRIALS)):
                rows = self.view.near(directions[own], self.view.edge)
                counts = partial(self._counts, directions[own])
                results[:, own] = self.fit.sums(rows, counts, len(own))
                if report is not None:
                    report((done := done + len(own)) / len(directions))
        return Trials(*results)

    def _counts(self, directions: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cosines = self.view.axes[rows, 0] @ directions.T
        seen = np.flatnonzero(cosines.max(axis=0) > np.cos(np.radians(self.view.edge)))
        return seen, self.view.counts(directions[seen], rows)


def _exposures(live: LiveFit, band: int, intervals: list[list[float]] | None) -> np.ndarray:
    chosen = live.fits[band].informative
    if intervals is not None:
        edges = np.sort(np.asarray(intervals), axis=None)
        chosen = chosen & (np.searchsorted(edges, live.dataset.observation.ijd, "right") % 2 == 1)
        if not chosen.any():
            raise ValueError("time_range: no usable exposure has its middle in this range")
    return chosen


def _covering(axes: np.ndarray, reach: float, binsz: float) -> WcsGeom:
    """A grid around the pointings, in a projection that holds out to the whole sky."""
    mean = axes.mean(axis=0)
    centre = mean / np.linalg.norm(mean) if np.linalg.norm(mean) > 1e-3 else axes[0]
    radius = min(np.degrees(np.arccos(np.clip(axes @ centre, -1, 1))).max() + reach, 180.0)
    if not (binsz > 0 and (2 * radius / binsz) ** 2 < _MAX_PIXELS):
        raise ValueError(f"binsz of {binsz:g} deg gives too many pixels, or none; try 0.5 deg")
    position = np.degrees([np.arctan2(centre[1], centre[0]) % (2 * np.pi), np.arcsin(centre[2])])
    npix = 2 * int(np.ceil(radius / binsz)) + 1
    return WcsGeom.create(skydir=tuple(position), npix=npix, binsz=binsz, proj="ARC", frame="icrs")


def find_peaks(live: LiveFit, significance: WcsNDMap, threshold: float, sources: Table) -> Table:
    """The highest local maxima above ``threshold``, each with the nearest of ``sources``."""
    if "ijd_range" not in significance.meta:
        raise ValueError("residual_peaks takes a map that residual_map made")
    data = np.nan_to_num(significance.data, nan=-np.inf)
    half = max(1, round(RESOLUTION / 2 / significance.geom.pixel_scales.deg.mean()))
    highest = ndimage.maximum_filter(data, 2 * half + 1, mode="constant", cval=-np.inf)
    y, x = np.nonzero((data == highest) & (data > threshold))
    order = np.argsort(-data[y, x], kind="stable")[:_MAX_PEAKS]
    y, x = y[order], x[order]
    peaks, flux, error = SkyCoord.from_pixel(x, y, significance.geom.wcs), np.empty(0), np.empty(0)
    if len(peaks):
        band = int(significance.meta["band"])  # A map read from a file has Quantities there.
        exposures = _exposures(live, band, significance.meta["ijd_range"])
        peaks, flux, error = _best_positions(live, band, exposures, peaks)
    table = Table({"ra": peaks.ra.deg * u.deg, "dec": peaks.dec.deg * u.deg})
    table["significance"] = data[y, x]
    table["flux"], table["flux_err"] = flux * FLUX_UNIT, error * FLUX_UNIT
    known = sources[np.isfinite(sources["ra"])]
    names, separation = np.full(len(x), ""), np.full(len(x), np.nan)
    if len(known) and len(x):
        catalog = SkyCoord(known["ra"].data, known["dec"].data, unit="deg")
        nearest, angle, _ = peaks.match_to_catalog_sky(catalog)
        names, separation = known["name"].data[nearest], angle.deg
    table["nearest"], table["separation"] = names, Column(separation, unit="deg")
    return table


def _best_positions(
    live: LiveFit, band: int, exposures: np.ndarray, peaks: SkyCoord
) -> tuple[SkyCoord, np.ndarray, np.ndarray]:
    """Move each peak to where a source lowers chi2 most, and give its flux and error there.

    The significance itself peaks away from a bright neighbour, whose systematic error it holds.
    """
    each, tried = np.arange(len(peaks)), _Trials(live, band, exposures)
    for step in _STEPS:
        east, north = (step * u.deg * (np.indices((5, 5)) - 2)).reshape(2, -1)
        grid = peaks[:, None].directional_offset_by(np.arctan2(east, north), np.hypot(east, north))
        sky = unit_vector(grid.ra.deg, grid.dec.deg).reshape(-1, 3)
        trials = tried(sky)
        gain = np.where(trials.flux > 0, trials.delta_chi2, -np.inf).reshape(grid.shape)
        best = each, gain.argmax(axis=1)
        peaks = grid[best]
    return peaks, trials.flux.reshape(grid.shape)[best], trials.error.reshape(grid.shape)[best]
