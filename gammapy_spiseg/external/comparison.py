"""SPI's fluxes against another instrument's rates in the same bins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from .coverage import ijd_edges, nearest_row

__all__ = ["Agreement", "agreement", "rates_in_bins"]


def rates_in_bins(
    curve: Table, tstart: ArrayLike, tstop: ArrayLike, bin_index: ArrayLike, n_bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """The curve's weighted mean during the exposures of each bin, and its error.

    A row counts by the part of it that the bin's exposures overlap. An exposure that overlaps
    no row takes the one that it is mapped to, if any.

    Parameters
    ----------
    curve : `~astropy.table.Table`
        As `read_lightcurve` returns it.
    tstart, tstop : array-like, shape (n,)
        The exposures that saw the source, as IJD.
    bin_index : array-like of int, shape (n,)
        The bin of each; negative for none.
    n_bins : int

    Returns
    -------
    rate, rate_err : `~numpy.ndarray`, shape (n_bins,)
        NaN where the curve covers none of a bin's exposures.
    """
    bins = np.asarray(bin_index)
    begin, end = (np.asarray(time, dtype=float)[bins >= 0] for time in (tstart, tstop))
    start, stop = ijd_edges(curve)
    first = np.searchsorted(stop, begin, side="right")
    count = np.maximum(np.searchsorted(start, end) - first, 0)
    exposure = np.repeat(np.arange(len(begin)), count)
    row = first[exposure] + np.arange(count.sum()) - (np.cumsum(count) - count)[exposure]
    overlap = np.minimum(stop[row], end[exposure]) - np.maximum(start[row], begin[exposure])

    nearest = nearest_row(curve, (begin + end) / 2)
    lone = np.flatnonzero((count == 0) & (nearest >= 0))
    exposure, row = np.append(exposure, lone), np.append(row, nearest[lone])
    part = np.append(overlap, (end - begin)[lone]) / (stop - start)[row]
    share = sparse.csr_array((part, (bins[bins >= 0][exposure], row)), shape=(n_bins, len(start)))
    share.data = np.minimum(share.data, 1)

    rate, error = np.asarray(curve["rate"]), np.asarray(curve["rate_err"])
    unit = error.min()
    weight = (unit / error) ** 2
    total = share @ weight
    total[total <= 0] = np.nan
    return share @ (weight * rate) / total, unit * np.sqrt(share.power(2) @ weight) / total


@dataclass(frozen=True)
class Agreement:
    """How well fluxes follow external rates: ``flux = intercept + slope * rate``.

    ``correlation`` is Pearson's, as in the paper. ``weighted_correlation`` weights each bin as
    the line's fit does, so bins that were hardly seen do not count. All are NaN for fewer than
    three bins.
    """

    n_bins: int
    correlation: float = np.nan
    weighted_correlation: float = np.nan
    slope: float = np.nan
    slope_err: float = np.nan
    intercept: float = np.nan
    intercept_err: float = np.nan
    chi2: float = np.nan
    dof: int = 0


def agreement(
    rate: ArrayLike, rate_err: ArrayLike, flux: ArrayLike, flux_err: ArrayLike
) -> Agreement:
    """Correlate fluxes with rates, and fit a line with errors on both axes (York et al. 2004).

    Bins that lack a value or an error on either axis are left out.
    """
    data = np.array([np.asarray(each, dtype=float) for each in (rate, rate_err, flux, flux_err)])
    x, dx, y, dy = data[:, np.isfinite(data).all(axis=0) & (data[1] > 0) & (data[3] > 0)]
    if len(x) < 3 or not (np.ptp(x) and np.ptp(y)):
        return Agreement(len(x))

    def weights(slope: float) -> np.ndarray:
        return 1 / (dy**2 + (slope * dx) ** 2)

    def centred(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return values - np.average(values, weights=weight)

    # By the line's angle, so that steep ones are in reach. Chi2 can have two minima: scan first.
    unit = np.median(np.abs(y - np.median(y)) + dy) / np.median(np.abs(x - np.median(x)) + dx)

    def chi2(angle: float) -> float:
        weight = weights(unit * np.tan(angle))
        return float(weight @ centred(y - unit * np.tan(angle) * x, weight) ** 2)

    angles, step = np.linspace(-np.pi / 2, np.pi / 2, 180, endpoint=False, retstep=True)
    rough = min(angles + step / 2, key=chi2)
    best = optimize.minimize_scalar(
        chi2, bounds=(rough - step, rough + step), method="bounded", options={"xatol": 1e-12}
    )
    slope = unit * np.tan(best.x)
    weight = weights(slope)
    u, v = centred(x, weight), centred(y, weight)
    on_line = x - u + weight * (u * dy**2 + slope * v * dx**2)
    slope_variance = 1 / (weight @ centred(on_line, weight) ** 2)
    middle = np.average(on_line, weights=weight)
    return Agreement(
        n_bins=len(x),
        correlation=float(np.corrcoef(x, y)[0, 1]),
        weighted_correlation=float(weight @ (u * v) / np.sqrt((weight @ u**2) * (weight @ v**2))),
        slope=float(slope),
        slope_err=float(np.sqrt(slope_variance)),
        intercept=float(np.average(y - slope * x, weights=weight)),
        intercept_err=float(np.sqrt(1 / weight.sum() + middle**2 * slope_variance)),
        chi2=float(best.fun),
        dof=len(x) - 2,
    )
