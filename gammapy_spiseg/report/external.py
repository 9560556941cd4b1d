"""SPI's light curve against another instrument's."""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..external.comparison import Agreement, agreement
from .blocks import BLUE, ORANGE, draw_levels, draw_rows, rate_label

__all__ = ["describe_external", "plot_external"]

_FLUX_LABEL = "SPI flux (ph/cm2/s)"


def describe_external(bins: Table) -> str:
    """One sentence on how the fluxes of ``bins`` follow its external rates."""
    fit = agreement(*_columns(bins))
    if np.isnan(fit.slope):
        return f"Bins that both instruments cover: {fit.n_bins}, too few to correlate."
    return (
        f"In {fit.n_bins} bins the correlation is {fit.correlation:.3f} "
        f"({fit.weighted_correlation:.3f} weighted). With errors on both axes, flux = "
        f"({fit.slope:.4g} \u00b1 {fit.slope_err:.2g}) \u00d7 rate + "
        f"({fit.intercept:.2g} \u00b1 {fit.intercept_err:.2g}), "
        f"with a chi2 of {fit.chi2:.1f} for {fit.dof} degrees of freedom."
    )


def plot_external(bins: Table, curve: Table) -> Figure:
    """Both curves against time, and one against the other with the fitted line.

    Parameters
    ----------
    bins : `~astropy.table.Table`
        A source's bins: ``time_min``, ``time_max``, ``flux``, ``flux_err``, and the external
        ``rate`` and ``rate_err``.
    curve : `~astropy.table.Table`
        The external light curve.
    """
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    axes = figure.subplot_mosaic([["spi", "both"], ["other", "both"]], width_ratios=[3, 2])
    start, stop = bins["time_min"].tt.mjd, bins["time_max"].tt.mjd
    rate, rate_err, flux, flux_err = _columns(bins)

    middle = (start + stop) / 2
    _draw_points(axes["spi"], middle, flux, flux_err, (stop - start) / 2)
    axes["spi"].set_ylabel(_FLUX_LABEL)
    axes["spi"].tick_params(labelbottom=False)

    other, instrument = axes["other"], curve.meta.get("instrument") or "External"
    other.sharex(axes["spi"])
    rows = curve[(curve["time_max"].mjd > start.min()) & (curve["time_min"].mjd < stop.max())]
    if len(rows):
        draw_rows(other, (rows["time_min"].mjd + rows["time_max"].mjd) / 2, rows)
    draw_levels(other, start, stop, rate, label="in SPI's bins")
    other.legend(loc="best", ncols=2, fontsize="small")
    other.set_xlabel("MJD (TT)")
    other.ticklabel_format(axis="x", useOffset=False, style="plain")
    other.locator_params(axis="x", nbins=5)
    other.set_ylabel(rate_label(curve, instrument), parse_math=False)

    _draw_points(axes["both"], rate, flux, flux_err, rate_err)
    axes["both"].set_xlabel(rate_label(curve, instrument), parse_math=False)
    axes["both"].set_ylabel(_FLUX_LABEL)
    _draw_line(axes["both"], rate, agreement(rate, rate_err, flux, flux_err))
    return figure


def _columns(bins: Table) -> list[np.ndarray]:
    return [np.asarray(bins[name], float) for name in ("rate", "rate_err", "flux", "flux_err")]


def _draw_points(axes: Axes, x: np.ndarray, y: np.ndarray, dy: np.ndarray, dx: np.ndarray) -> None:
    axes.errorbar(x, y, dy, dx, fmt=".", color=BLUE, markersize=3, linewidth=1)


def _draw_line(axes: Axes, rate: np.ndarray, fit: Agreement) -> None:
    if np.isnan(fit.slope):
        return
    ends = np.array([np.nanmin(rate), np.nanmax(rate)])
    label = rf"$r$ = {fit.correlation:.3f}, $\chi^2$ = {fit.chi2:.1f} for {fit.dof} dof"
    axes.plot(ends, fit.intercept + fit.slope * ends, color=ORANGE, linewidth=1, label=label)
    axes.legend(loc="upper left", fontsize="small")
