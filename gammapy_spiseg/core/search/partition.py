"""The optimal partition of one series into constant blocks.

The recursion is that of Jackson et al. (2005), equation 4 of Bouchet et al. (2013)::

    best[t] = min over s of  best[s] + cost(s, t) + penalty

A possible start ``s`` of the last block is a parabola in that block's level. New points add the
same to every parabola, so a start that is lowest at no level never will be, and is dropped
(functional pruning, Maidstone et al. 2017). That stays fast on a flat series, where pruning by
the parabolas' minima alone drops nothing.

A minimum length ``m`` loses nothing: the parabolas lag ``m`` points behind the end, so a start
competes only once its block is long enough.

A run of points is held as (weight, mean, chi2). Runs are joined, never subtracted, so a few
tiny errors or a large offset cost no precision.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._jit.caching import cached_njit
from ..options import COSTS

__all__ = ["default_width", "partition", "partition_chi2", "partition_flat"]

# Columns of the tables of candidate starts.
_WEIGHT, _MEAN, _COST, _START, _UPPER = range(5)


def partition(
    value: ArrayLike,
    error: ArrayLike,
    penalty: float,
    *,
    cost: str = "chi2",
    min_length: int = 1,
    width: float | None = None,
) -> np.ndarray:
    """Cut a series into the constant blocks of least cost plus ``penalty`` for each block.

    Parameters
    ----------
    value, error : array-like, shape (n,)
        The points in time order, and their Gaussian errors.
    penalty : float
        Price of a block, in units of chi2.
    cost : {"chi2", "flat"}, optional
        A block's chi2, or that plus ``ln(width**2 * sum(1 / error**2) / (2 pi))``, which is its
        level marginalised over a flat prior. Default is "chi2".
    min_length : int, optional
        Fewest points in a block. A series shorter than that is one block. Default is 1.
    width : float, optional
        Width of the flat prior, in the unit of ``value``. Default is `default_width`.

    Returns
    -------
    starts : `~numpy.ndarray` of bool, shape (n,)
        True where a block begins.
    """
    value, error = np.asarray(value, dtype=float), np.asarray(error, dtype=float)
    if value.ndim != 1 or value.shape != error.shape or not value.size:
        raise ValueError(
            f"value and error must be 1-D, of one length and not empty, "
            f"got shapes {value.shape} and {error.shape}"
        )
    smallest, largest = error.min(), error.max()
    if not (np.isfinite(value).all() and smallest > 0 and largest < np.inf):
        raise ValueError("values must be finite, and errors finite and above zero")
    if not 0 <= penalty < np.inf:
        raise ValueError(f"penalty must be finite and not negative, got {penalty}")
    if not 1 <= min_length < np.inf or min_length != int(min_length):
        raise ValueError(f"min_length must be a whole number of at least 1, got {min_length}")
    if cost not in COSTS:
        raise ValueError(f"unknown cost {cost!r}: choose from {', '.join(COSTS)}")
    if width is not None and (cost != "flat" or not 0 < width < np.inf):
        raise ValueError(f"width must be above zero, and goes with cost='flat'; got {width}")
    if max(largest, np.abs(value).max()) * 1e-100 > smallest:
        raise ValueError("the smallest error is under 1e-100 of the largest value or error")

    # In units of the smallest error, no square overflows, whatever the caller's unit.
    weight = (smallest / error) ** 2
    min_length = min(int(min_length), value.size)
    if cost == "chi2":
        return _chi2_starts(weight, value / smallest, float(penalty), min_length)
    width = default_width(value, error) if width is None else width
    price = penalty + 2 * np.log(width / smallest) - np.log(2 * np.pi)
    return partition_flat(weight, value / smallest, price, min_length)


def default_width(value: np.ndarray, error: np.ndarray) -> float:
    """Width of the flat prior: the range that the points' 2-sigma bars cover.

    It scales with the unit, so the blocks do not, and is wide enough for equal values to stay
    one block even at a penalty of zero.
    """
    return float(max(np.max(value + 2 * error) - np.min(value - 2 * error), 4 * np.max(error)))


@cached_njit(nogil=True, error_model="numpy")
def partition_chi2(
    weight: np.ndarray, weighted_value: np.ndarray, penalty: float, min_length: int
) -> np.ndarray:
    """`partition` with the chi2 cost and no checks, for compiled callers.

    ``weight`` is ``1 / error**2 > 0``, and ``weighted_value`` is ``value / error**2``.
    """
    return _chi2_starts(weight, weighted_value / weight, penalty, min_length)


@cached_njit(nogil=True, error_model="numpy")
def _chi2_starts(
    weight: np.ndarray, value: np.ndarray, penalty: float, min_length: int
) -> np.ndarray:
    n = len(weight)
    last = np.zeros(n + 1, np.int64)
    if n < 2 * min_length:
        return _trace_back(last)
    best = np.full(n + 1, np.inf)
    best[0] = 0.0
    ahead = _windows(weight, value, min_length if min_length > 1 else n + 1)

    # The lower envelope of the parabolas, as pieces in order of level. It takes turns between
    # two tables, and the inner loop stops when they need to grow.
    pieces = np.zeros((2, 64, 5))
    pieces[0, 0, _UPPER] = np.inf
    s, count = np.int64(0), np.int64(1)
    while True:
        s, count = _advance(weight, value, ahead, penalty, min_length, best, last, pieces, s, count)
        if s > n - min_length:
            return _trace_back(last)
        larger = np.zeros((2, 4 * count, 5))
        # A slice's assignment would take 3 s to compile, for the text of its error.
        for i, column in np.ndindex(count, 5):
            larger[s & 1, i, column] = pieces[s & 1, i, column]
        pieces = larger


@cached_njit(nogil=True, error_model="numpy")
def _advance(
    weight: np.ndarray,
    value: np.ndarray,
    ahead: np.ndarray,
    penalty: float,
    min_length: int,
    best: np.ndarray,
    last: np.ndarray,
    pieces: np.ndarray,
    s: int,
    count: int,
) -> tuple[int, int]:
    """Run the recursion from point ``s`` for as long as ``pieces`` has room."""
    while s <= len(weight) - min_length and 2 * count + 1 <= pieces.shape[1]:
        old, new = s & 1, 1 - (s & 1)

        lowest, start = np.inf, 0.0
        for i in range(count):
            run = pieces[old, i, _WEIGHT], pieces[old, i, _MEAN], pieces[old, i, _COST]
            grown = _join(run, (weight[s], value[s], 0.0))
            pieces[old, i, _WEIGHT], pieces[old, i, _MEAN], pieces[old, i, _COST] = grown
            if min_length > 1:
                grown = _join(run, (ahead[s, _WEIGHT], ahead[s, _MEAN], ahead[s, _COST]))
            if grown[_COST] < lowest:
                lowest, start = grown[_COST], pieces[old, i, _START]
        best[s + min_length], last[s + min_length] = lowest + penalty, int(start)
        s += 1

        # A block that starts at s is a flat line, and takes the levels where it is lowest.
        line = best[s]
        filled, reached, upper = 0, -np.inf, -np.inf
        for i in range(count):
            lower, upper = upper, pieces[old, i, _UPPER]
            slack = line - pieces[old, i, _COST]
            if slack <= 0:
                continue
            reach = np.sqrt(slack / pieces[old, i, _WEIGHT])
            low = max(lower, pieces[old, i, _MEAN] - reach)
            high = min(upper, pieces[old, i, _MEAN] + reach)
            if low > high:
                continue
            if low > reached:
                _put_line(pieces, new, filled, line, s, low)
                filled += 1
            for column in range(_UPPER):
                pieces[new, filled, column] = pieces[old, i, column]
            pieces[new, filled, _UPPER] = reached = high
            filled += 1
        if reached < np.inf:
            _put_line(pieces, new, filled, line, s, np.inf)
            filled += 1
        count = filled
    return s, count


@cached_njit(nogil=True, inline="always")
def _put_line(
    pieces: np.ndarray, table: int, row: int, cost: float, start: int, upper: float
) -> None:
    pieces[table, row, _WEIGHT] = pieces[table, row, _MEAN] = 0.0
    pieces[table, row, _COST] = cost
    pieces[table, row, _START] = start
    pieces[table, row, _UPPER] = upper


@cached_njit(nogil=True, error_model="numpy")
def partition_flat(
    weight: np.ndarray, value: np.ndarray, price: float, min_length: int
) -> np.ndarray:
    """`partition` where a block costs ``chi2 + ln(sum of weights) + price``, with no checks."""
    n = len(weight)
    last = np.zeros(n + 1, np.int64)
    if n < 2 * min_length:
        return _trace_back(last)
    best = np.full(n + 1, np.inf)
    best[0] = 0.0
    ahead = _windows(weight, value, min_length)
    remaining = np.cumsum(weight[::-1])[::-1]

    # Row i: candidate i, and the run from it to the next candidate, or to s for the newest.
    runs = np.empty((n, 4))
    count, prune_at = 0, 16
    for s in range(n - min_length + 1):
        if best[s] < np.inf:
            runs[count, :_START], runs[count, _START] = 0.0, s
            count += 1
        if count >= prune_at:
            count = _prune_flat(runs[:count], best, ahead[s, _WEIGHT], remaining)
            prune_at = count + count // 2 + 8

        block = _row(ahead, s)
        for i in range(count - 1, -1, -1):
            block = _join(_row(runs, i), block)
            start = int(runs[i, _START])
            total = best[start] + block[_COST] + np.log(block[_WEIGHT]) + price
            if total <= best[s + min_length]:
                best[s + min_length], last[s + min_length] = total, start
        _set_row(runs, count - 1, _join(_row(runs, count - 1), (weight[s], value[s], 0.0)))
    return _trace_back(last)


@cached_njit(nogil=True, error_model="numpy")
def _prune_flat(runs: np.ndarray, best: np.ndarray, ahead: float, remaining: np.ndarray) -> int:
    """Drop the candidates that are beaten at every level from now on; return how many stay.

    The logarithm handicaps an older start against a newer one, by an amount that shrinks as
    their blocks grow. So the newer wins for good where it wins with the handicap at the end of
    the series, and the older where it wins with the present handicap.
    """
    count = len(runs)
    start = runs[:, _START].astype(np.int64)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    keep = np.ones(count, np.bool_)
    lost = np.empty((count, 2))
    present = ahead
    for j in range(count - 1, -1, -1):
        present += runs[j, _WEIGHT]
        between, n_lost = (0.0, 0.0, 0.0), 0
        for i in range(j - 1, -1, -1):
            between = _join(_row(runs, i), between)
            weight, mean, chi2 = between
            slack = best[start[j]] - best[start[i]] - chi2
            at_end = slack - np.log1p(weight / remaining[start[j]])
            if at_end < 0:
                keep[i] = False
                continue
            reach = np.sqrt(at_end / weight)
            low[i], high[i] = max(low[i], mean - reach), min(high[i], mean + reach)
            now = slack - np.log1p(weight / present) if keep[j] else -1.0
            if now >= 0:
                reach = np.sqrt(now / weight)
                lost[n_lost, 0], lost[n_lost, 1] = mean - reach, mean + reach
                n_lost += 1
        keep[j] = keep[j] and not _covered(low[j], high[j], lost[:n_lost])

    kept = 0
    for i in range(count):
        if keep[i]:
            runs[kept] = runs[i]
            kept += 1
        elif kept:
            _set_row(runs, kept - 1, _join(_row(runs, kept - 1), _row(runs, i)))
    return kept


@cached_njit(nogil=True)
def _covered(low: float, high: float, intervals: np.ndarray) -> bool:
    """Whether the intervals together hold all of [low, high]."""
    moved = True
    while moved and low <= high:
        moved = False
        for i in range(len(intervals)):
            if intervals[i, 0] <= low <= intervals[i, 1]:
                if intervals[i, 1] >= high:
                    return True
                moved |= intervals[i, 1] > low
                low = intervals[i, 1]
    return low > high


Run = tuple[float, float, float]


@cached_njit(nogil=True, error_model="numpy")
def _join(a: Run, b: Run) -> Run:
    """(weight, mean, chi2) of two runs together. One of them may be empty."""
    weight = a[0] + b[0]
    share, step = b[0] / weight, b[1] - a[1]
    return weight, a[1] + share * step, a[2] + b[2] + a[0] * share * step * step


@cached_njit(nogil=True, inline="always")
def _row(table: np.ndarray, i: int) -> Run:
    return table[i, _WEIGHT], table[i, _MEAN], table[i, _COST]


@cached_njit(nogil=True, inline="always")
def _set_row(table: np.ndarray, i: int, run: Run) -> None:
    table[i, _WEIGHT], table[i, _MEAN], table[i, _COST] = run


@cached_njit(nogil=True, error_model="numpy")
def _windows(weight: np.ndarray, value: np.ndarray, length: int) -> np.ndarray:
    """The run of ``length`` points from each point on: the tail of one tile, the next's head."""
    windows = np.empty((max(len(weight) - length + 1, 0), 3))
    for tile in range(0, len(windows), length):
        run = (0.0, 0.0, 0.0)
        for i in range(tile + length - 1, tile - 1, -1):
            run = _join(run, (weight[i], value[i], 0.0))
            if i < len(windows):
                _set_row(windows, i, run)
        run = (0.0, 0.0, 0.0)
        for i in range(tile + 1, min(tile + length, len(windows))):
            run = _join(run, (weight[i + length - 1], value[i + length - 1], 0.0))
            _set_row(windows, i, _join(_row(windows, i), run))
    return windows


@cached_njit(nogil=True)
def _trace_back(last: np.ndarray) -> np.ndarray:
    end = len(last) - 1
    starts = np.zeros(end, np.bool_)
    while end > 0:
        end = last[end]
        starts[end] = True
    return starts
