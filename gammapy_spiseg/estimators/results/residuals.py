"""The map of what the fitted sources leave unexplained."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.maps import WcsGeom, WcsNDMap
from scipy import ndimage
from scipy.spatial import KDTree

from ..._progress import tracked
from ...core.inference.trial_sources import trial_sources
from ...data.bin_rules import Intervals, to_intervals
from ...instrument.attitude import unit_vector
from .curves import FLUX_UNIT
from .live_fit import LiveFit

__all__ = ["find_peaks", "residual_map"]

# SPI's angular resolution in degrees (Vedrenne et al. 2003): closer maxima are one peak.
_RESOLUTION = 2.5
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
    columns = dataset.direction_columns(sky[inside], *(live.bands[band] * u.keV))
    counted = tracked(columns, int(inside.sum()), live.progress, "Residual map")
    data[inside] = trial_sources(live.fits[band], counted, chosen).significance
    meta = {"response": dataset.response.description, "band": band, "ijd_range": ijd}
    return WcsNDMap(geom, data, meta=meta)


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
    half = max(1, round(_RESOLUTION / 2 / significance.geom.pixel_scales.deg.mean()))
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
    each = np.arange(len(peaks))
    for step in _STEPS:
        east, north = (step * u.deg * (np.indices((5, 5)) - 2)).reshape(2, -1)
        grid = peaks[:, None].directional_offset_by(np.arctan2(east, north), np.hypot(east, north))
        sky = unit_vector(grid.ra.deg, grid.dec.deg).reshape(-1, 3)
        columns = live.dataset.direction_columns(sky, *(live.bands[band] * u.keV))
        trials = trial_sources(live.fits[band], columns, exposures)
        gain = np.where(trials.flux > 0, trials.delta_chi2, -np.inf).reshape(grid.shape)
        best = each, gain.argmax(axis=1)
        peaks = grid[best]
    return peaks, trials.flux.reshape(grid.shape)[best], trials.error.reshape(grid.shape)[best]
