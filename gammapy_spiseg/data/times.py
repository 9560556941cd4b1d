"""The one rule for times: dates are UTC, numbers are MJD in TT, and all results are TT.

Inside the package a time is an IJD: days in TT from the start of the year 2000.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from astropy.time import Time
from numpy.typing import ArrayLike

__all__ = ["DAY", "MJDREF", "Times", "to_ijd", "to_time"]

# Times as users give them: see `to_ijd`.
Times: TypeAlias = Time | Sequence[Time] | ArrayLike

DAY = 86400.0
MJDREF = 51544
# MJD, from 1941 to 2132. A number outside is an IJD, a JD or a duration, which would
# silently match no exposure.
_OUR_ERA = (30_000, 100_000)


def to_time(ijd: ArrayLike) -> Time:
    """IJD as TT times."""
    return Time(MJDREF, np.asarray(ijd, dtype=float), format="mjd", scale="tt")


def to_ijd(times: Times, what: str = "time") -> np.ndarray:
    """IJD of times, ISO dates (UTC) or numbers (MJD in TT), in nested lists of any shape."""
    if isinstance(times, Time):
        tt = times.tt
        return np.asarray((tt.jd1 - (2400000.5 + MJDREF)) + tt.jd2)
    if isinstance(times, list | tuple):
        parts = [to_ijd(time, what) for time in times]
        if len({part.shape for part in parts}) > 1:
            raise _unreadable(times, what)
        return np.array(parts, dtype=float)
    mjd = _numbers(times)
    if mjd is None:
        try:
            return to_ijd(Time(times))
        except (TypeError, ValueError):
            raise _unreadable(times, what) from None
    if (odd := mjd[~((_OUR_ERA[0] < mjd) & (mjd < _OUR_ERA[1]))]).size:
        raise ValueError(f"{what}: {odd[0]:g} is not an MJD of our era (MJD = IJD + {MJDREF})")
    return mjd - MJDREF


def _numbers(times: Times) -> np.ndarray | None:
    """Numbers, or text that holds them, as floats; None for anything else."""
    try:
        array = np.asarray(times)
        return array.astype(float) if array.dtype.kind in "iufUS" else None
    except (TypeError, ValueError):
        return None


def _unreadable(times: Times, what: str) -> ValueError:
    shown = " ".join(str(times).split())[:60]
    return ValueError(f"{what}: cannot read {shown!r} as times; give Time, ISO dates or MJD")
