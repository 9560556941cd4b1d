"""The report's maps and diagnostics. They use no pyplot, so need no screen and keep no state."""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from gammapy.maps import WcsGeom
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from scipy.spatial import KDTree
from scipy.stats import norm

from ..estimators import FieldResult
from ..instrument.attitude import sky_angles, unit_vector
from .blocks import BLUE, ORANGE

_LONGEST_LABEL = 22  # characters of a name on a map
_SKY_BOX = (0.11, 0.11, 0.71, 0.852)  # square, in a figure of 6 by 5 inches
_MAP_PIXELS = 200  # along the search's map: two of the figure's to each
_PIXEL_RADIUS = 0.5  # degrees: no searched position is further from a pixel of the search
_MOST_COLUMNS = 1000  # of the image of residuals: about its width in pixels


def plot_field(field: FieldResult, sources: Table) -> Figure:
    """The pointings and the ``sources``, of which the first get their names."""
    ra, dec = field.pointings["ra_x"].data, field.pointings["dec_x"].data
    wcs = _centred(ra, dec)
    figure, axes = _sky_axes(wcs)
    x, y = wcs.world_to_pixel_values(ra, dec)
    axes.plot(x, y, "+", color="0.55", markersize=5, markeredgewidth=0.6, label="pointings")
    every = np.concatenate([x, y, *_pixels(wcs, sources)])
    reach = 1.12 * np.nanmax(np.abs(every)) + 2
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    _mark_sources(axes, wcs, sources, BLUE, n_labels=15)
    axes.legend(loc="best", fontsize="small")
    return figure


def plot_search_map(sky: Table, detections: Table, sources: Table) -> Figure:
    """The highest significance at each position, with the ``sources`` and the ``detections``."""
    wcs = _centred(sky["ra"].data, sky["dec"].data)
    figure, axes = _sky_axes(wcs)
    x, y = _pixels(wcs, sky)
    reach = min(np.nanmax(np.abs([x, y])) + 1, 180)
    grid = np.meshgrid(*2 * [np.linspace(-reach, reach, _MAP_PIXELS)])
    directions = np.nan_to_num(unit_vector(*wcs.pixel_to_world_values(*grid)))
    pixels = KDTree(unit_vector(sky["ra"].data, sky["dec"].data))
    nearest = pixels.query(directions, distance_upper_bound=np.radians(_PIXEL_RADIUS))[1]
    values = np.append(sky["significance"].data, np.nan)[nearest]
    top = max(1.3 * detections.meta["threshold"], np.nanmax(values, initial=0))
    image = axes.imshow(
        values,
        origin="lower",
        extent=(-reach, reach, -reach, reach),
        cmap="YlOrRd",
        vmin=2,
        vmax=top,
    )
    figure.colorbar(
        image, figure.add_axes((0.84, 0.11, 0.025, 0.852)), label="Highest significance (sigma)"
    )
    axes.set_autoscale_on(False)
    axes.plot(*_pixels(wcs, detections), "o", markersize=16, fillstyle="none", color="black")
    _mark_sources(axes, wcs, sources, "black", n_labels=5)
    return figure


def _centred(ra: np.ndarray, dec: np.ndarray) -> WCS:
    """Pixels of one degree about the mean of some positions."""
    mean = unit_vector(ra, dec).mean(axis=0)
    centre = sky_angles(mean / np.linalg.norm(mean)) if np.linalg.norm(mean) > 1e-3 else (0, 0)
    return WcsGeom.create(skydir=tuple(map(float, centre)), npix=1, binsz=1, proj="ARC").wcs


def _sky_axes(wcs: WCS) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6, 5))
    axes = figure.add_axes(_SKY_BOX, projection=wcs)
    for coordinate, label, side in zip(axes.coords, ("RA", "Dec"), "bl", strict=True):  # type: ignore[attr-defined]
        coordinate.set_format_unit("deg", decimal=True)
        coordinate.set_axislabel(label)
        coordinate.set_ticklabel_position(side)
        coordinate.set_axislabel_position(side)
    axes.grid(color="0.5", alpha=0.25, linewidth=0.5)
    return figure, axes


def _pixels(wcs: WCS, table: Table) -> tuple[np.ndarray, np.ndarray]:
    if not len(table):
        return np.empty(0), np.empty(0)
    return wcs.world_to_pixel_values(np.asarray(table["ra"]), np.asarray(table["dec"]))


def _mark_sources(axes: Axes, wcs: WCS, sources: Table, colour: str, n_labels: int) -> None:
    """Mark all, and name them in turn where the name hides no other."""
    x, y = _pixels(wcs, sources)
    axes.plot(x, y, "o", color=colour, markersize=3.5, linestyle="none", label="sources")
    taken: list[Bbox] = []
    for name, place in zip(sources["name"], zip(x, y, strict=True), strict=True):
        if len(taken) == n_labels or not np.isfinite(place).all():
            continue
        short = name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 3]}..."
        label = axes.annotate(
            "".join(c if c.isprintable() else " " for c in short),
            place,
            xytext=(0, 4),
            textcoords="offset points",
            annotation_clip=False,
            ha="center",
            fontsize=8,
            parse_math=False,
            usetex=False,
            bbox={"facecolor": "white", "alpha": 0.65, "linewidth": 0, "pad": 0.5},
        )
        box = label.get_window_extent().padded(1)
        if box.count_overlaps(taken) or not axes.bbox.contains(box.x0, box.y1):
            label.remove()
        else:
            taken.append(box)


def plot_residuals(field: FieldResult, band: int) -> Figure:
    """The residuals of one band: all of them, by exposure, by detector, and their distribution."""
    residuals = np.ma.masked_invalid(field.bands[band].residuals)
    outliers = field.outliers(band)
    figure = Figure(figsize=(12, 5.6))
    (image, by_detector), (by_exposure, spread) = figure.subplots(2, 2, width_ratios=[5, 2])
    figure.subplots_adjust(0.06, 0.09, 0.99, 0.95, wspace=0.22, hspace=0.36)
    _draw_image(image, residuals, field.detectors)

    squares = (residuals**2).mean(axis=1)
    by_exposure.plot(squares, ".", color=BLUE, markersize=4 if len(squares) < 1000 else 1.5)
    bad = outliers["exposure"].data[outliers["exposure"] >= 0]
    by_exposure.plot(bad, squares[bad], "o", color=ORANGE)
    by_exposure.set(xlabel="Exposure number", xlim=image.get_xlim())
    by_exposure.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    colours = np.where(np.isin(field.detectors, outliers["detector"]), ORANGE, BLUE)
    by_detector.bar(field.detectors, (residuals**2).mean(axis=0).filled(0), color=colours)
    by_detector.set_xlabel("Detector")
    by_detector.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (by_exposure, by_detector):
        axes.axhline(1, color="0.3", linewidth=0.8, linestyle="--")
        axes.set_ylabel("\u03c7\u00b2 per datum")
        axes.set_ylim(bottom=0)
    _draw_distribution(spread, residuals.compressed())
    return figure


def _draw_image(axes: Axes, residuals: np.ma.MaskedArray, detectors: np.ndarray) -> None:
    """More exposures than pixels are summed in groups, so that none is skipped."""
    n = len(residuals)
    size = -(-n // _MOST_COLUMNS)
    heads = np.arange(0, n, size)
    total = np.add.reduceat(residuals.filled(0), heads)
    number = np.add.reduceat(~np.ma.getmaskarray(residuals), heads, dtype=int)
    summed = total / np.sqrt(np.where(number > 0, number, np.nan))
    extent = (-0.5, len(heads) * size - 0.5, -0.5, len(detectors) - 0.5)
    style = {"cmap": "RdBu_r", "vmin": -5, "vmax": 5, "aspect": "auto", "interpolation": "nearest"}
    image = axes.imshow(summed.T, origin="lower", extent=extent, **style)  # type: ignore[arg-type]
    rows = np.arange(0, len(detectors), -(-len(detectors) // 7))
    axes.set_yticks(rows, map(str, detectors[rows]))
    axes.set(xlabel="Exposure number", ylabel="Detector", facecolor="0.75")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.colorbar(image, axes.inset_axes((1.008, 0, 0.012, 1)), ticks=[-4, 0, 4])
    grouped = f", summed over {size} exposures" if size > 1 else ""
    axes.set_title(f"Residuals in sigma{grouped}; grey: no data", fontsize="medium")


def _draw_distribution(axes: Axes, values: np.ndarray) -> None:
    reach = max(5.0, np.abs(values).max(initial=0) * 1.02)
    numbers, edges = np.histogram(values, 50, (-reach, reach))
    axes.stairs(numbers, edges, fill=True, color=BLUE)
    expected = len(values) * np.diff(norm.cdf(edges))
    axes.plot((edges[1:] + edges[:-1]) / 2, expected, color=ORANGE, label="normal")
    axes.set(
        ylim=(0.5, 3 * max(1, *numbers, *expected)), xlabel="Residual (sigma)", ylabel="Number"
    )
    axes.set_yscale("log")
    # Powers of ten and minor ticks would take a third of the figure's time.
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.minorticks_off()
    axes.legend(loc="upper right", fontsize="small")
