"""Which row of an external curve goes with a moment of SPI's."""

from __future__ import annotations

import numpy as np
from astropy.table import Table

from ..data.times import MJDREF

__all__ = ["MAX_GAP", "ijd_edges", "nearest_row"]

# Days. Monitors look for minutes at a time, so most moments fall between two of their rows.
MAX_GAP = 1.0

# Rounding must not move a time that lies on an edge, nor lengthen a gap of exactly MAX_GAP.
_ROUNDING = 2e-11


def ijd_edges(curve: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's start, and the latest stop up to that row, as IJD."""
    start, stop = (curve[name].tt.mjd - MJDREF for name in ("time_min", "time_max"))
    return start, np.maximum.accumulate(stop)


def nearest_row(curve: Table, ijd: np.ndarray, max_gap: float = MAX_GAP) -> np.ndarray:
    """The row that holds each time, or the nearer one across a short gap; else -1."""
    start, stop = ijd_edges(curve)
    ijd = ijd + _ROUNDING
    before = np.searchsorted(start, ijd, side="right") - 1
    after = np.minimum(before + 1, len(start) - 1)
    inside = (before >= 0) & (ijd < stop[before])
    bridged = (
        (before >= 0) & (after > before) & (start[after] - stop[before] <= max_gap + _ROUNDING)
    )
    nearer = np.where(ijd - stop[before] < start[after] - ijd, before, after)
    return np.where(inside, before, np.where(bridged, nearer, -1))
