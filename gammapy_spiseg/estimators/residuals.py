"""The map of what the fitted sources leave unexplained."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.maps import WcsGeom, WcsNDMap
from scipy import ndimage
from scipy.spatial import KDTree

from ..core.trial import trial_sources
from ..datasets.times import to_intervals
from ..instrument.attitude import unit_vector
from .fitting import LiveFit

__all__ = ["find_peaks", "residual_map"]

# SPI's angular resolution, in degrees: closer maxima are one peak.
_RESOLUTION = 2.5
_MAX_PIXELS = 20_000_000


def residual_map(live: LiveFit, band: int, time_range: Any, binsz: u.Quantity) -> WcsNDMap:
    """The significance of a trial source in each pixel that the response can be trusted for."""
    dataset, fit = live.dataset, live.fits[band]
    chosen, ijd = fit.informative.copy(), dataset.observation.ijd
    if time_range is not None:
        edges = np.sort(to_intervals(time_range, "time_range").ravel())
        chosen &= np.searchsorted(edges, ijd, "right") % 2 == 1
        if not chosen.any():
            raise ValueError("time_range: no usable exposure has its middle in this range")
    axes, reach = dataset.observation.attitude.axes[chosen, 0], dataset.response.checked_offset
    geom = _covering(axes, reach, u.Quantity(binsz, "deg").value)
    coords = geom.get_coord()
    sky = unit_vector(coords.lon.value, coords.lat.value)
    inside = np.isfinite(sky).all(axis=-1)
    inside[inside] = KDTree(axes).query(sky[inside])[0] < 2 * np.sin(np.radians(reach) / 2)
    columns = dataset.direction_columns(sky[inside], *(live.bands[band] * u.keV))
    data = np.full(geom.data_shape, np.nan)
    data[inside] = trial_sources(fit, columns, chosen).significance
    return WcsNDMap(geom, data, meta={"response": dataset.response.description})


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


def find_peaks(significance: WcsNDMap, threshold: float, sources: Table) -> Table:
    """The local maxima above ``threshold``, each with the nearest of ``sources``."""
    data = np.nan_to_num(significance.data, nan=-np.inf)
    half = max(1, round(_RESOLUTION / 2 / significance.geom.pixel_scales.deg.mean()))
    highest = ndimage.maximum_filter(data, 2 * half + 1, mode="constant", cval=-np.inf)
    y, x = np.nonzero((data == highest) & (data > threshold))
    order = np.argsort(-data[y, x], kind="stable")
    y, x = y[order], x[order]
    padded = np.pad(significance.data, 1, constant_values=np.nan)
    dx = _vertex(padded[y + 1, x], data[y, x], padded[y + 1, x + 2])
    dy = _vertex(padded[y, x + 1], data[y, x], padded[y + 2, x + 1])
    peaks = SkyCoord.from_pixel(x + dx, y + dy, significance.geom.wcs).icrs
    table = Table({"ra": peaks.ra.deg * u.deg, "dec": peaks.dec.deg * u.deg})
    table["significance"] = data[y, x]
    known = sources[np.isfinite(sources["ra"])]
    names, separation = np.full(len(x), ""), np.full(len(x), np.nan)
    if len(known) and len(x):
        catalog = SkyCoord(known["ra"].data, known["dec"].data, unit="deg")
        nearest, angle, _ = peaks.match_to_catalog_sky(catalog)
        names, separation = known["name"].data[nearest], angle.deg
    table["nearest"], table["separation"] = names, Column(separation, unit="deg")
    return table


def _vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where a parabola through three neighbouring pixels peaks; zero at the map's edge."""
    with np.errstate(all="ignore"):
        shift = (after - before) / (2 * (2 * peak - before - after))
    return np.where(np.isfinite(shift), shift, 0.0)
