"""Dropping the rows that cannot be used, and counting them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

__all__ = ["LIMIT", "UNEXPOSED", "Rows", "clean"]

LIMIT, UNEXPOSED = "only an upper limit", "no exposure"

# Times closer than this are the same time: 17 microseconds, or 30 steps of a float MJD.
_SAME_TIME = 2e-10


@dataclass
class Rows:
    """A curve's rows (times as MJD), and for each reason to drop some, which ones."""

    start: np.ndarray
    stop: np.ndarray
    rate: np.ndarray
    error: np.ndarray
    faults: dict[str, np.ndarray] = field(default_factory=dict)


def clean(rows: Rows, min_error: float) -> tuple[Rows, dict[str, int]]:
    """Sorted rows, one for each time, and how many went for each reason.

    ``min_error`` is the smallest believable error, as a fraction of the median.
    """
    data = np.column_stack([rows.start, rows.stop, rows.rate, rows.error])
    middle, width = (rows.start + rows.stop) / 2, rows.stop - rows.start
    faults = {
        # These explain a missing value, so they come before it.
        **{reason: rows.faults[reason] for reason in (LIMIT, UNEXPOSED) if reason in rows.faults},
        "a missing or infinite value": ~np.isfinite(data).all(axis=1),
        **rows.faults,
        "an error of zero or less": rows.error <= 0,
        "a width of zero or less": width <= 0,
        # MMODA writes such pairs, and the twin holds rubbish.
        "the time of a row of negative width": _among(middle, middle[width < 0]),
    }
    dropped = {}
    keep = np.ones(len(data), dtype=bool)
    for reason, faulty in faults.items():
        dropped[reason] = int(np.sum(faulty & keep))
        keep &= ~faulty
    data = data[keep]
    if len(data):
        tiny = data[:, 3] < min_error * np.median(data[:, 3])
        dropped[f"an error under {min_error:g} of the median (option min_error)"] = int(tiny.sum())
        data = data[~tiny]
    if not np.all(np.diff(data[:, 0]) > 0):
        data = data[np.lexsort(data.T[::-1])]
        is_copy = np.concatenate([[False], (data[1:] == data[:-1]).all(axis=1)])
        dropped["an exact copy"] = int(is_copy.sum())
        data = data[~is_copy]
    merged = _average_same_times(data)
    dropped["the time of another row, and averaged with it"] = len(data) - len(merged)
    return Rows(*merged.T), {reason: count for reason, count in dropped.items() if count}


def _among(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    others = np.sort(others)
    return np.searchsorted(others, times - _SAME_TIME) < np.searchsorted(others, times + _SAME_TIME)


def _average_same_times(data: np.ndarray) -> np.ndarray:
    start, stop, rate, error = data.T
    is_new = (np.diff(start) > _SAME_TIME) & (np.abs(np.diff(start + stop)) > 2 * _SAME_TIME)
    if is_new.all():
        return data
    first = np.flatnonzero(np.concatenate([[True], is_new]))
    smallest = np.minimum.reduceat(error, first)
    weight = (np.repeat(smallest, np.diff(first, append=len(data))) / error) ** 2
    total = np.add.reduceat(weight, first)
    mean = np.add.reduceat(weight * rate, first) / total
    last_stop = np.maximum.reduceat(stop, first)
    return np.column_stack([start[first], last_stop, mean, smallest / np.sqrt(total)])
