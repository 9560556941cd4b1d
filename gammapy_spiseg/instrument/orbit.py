"""Where INTEGRAL was in its orbit, without an orbit file."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["LAST_KNOWN_REVOLUTION", "revolution_at", "revolution_start"]

# A revolution starts at perigee. The period was held in step with the Earth's rotation, at 2.99 d
# until the manoeuvres of early 2015 and 2.66 d after, so a few passages fix the others to an hour.
# From ESA's list of perigee times (UTC; the minute to TT does not matter here).
_PERIGEES = {
    6: "2002-10-31T08:21",
    100: "2003-08-08T11:31",
    200: "2004-06-02T15:44",
    490: "2006-10-17T18:50",
    660: "2008-03-09T07:23",
    880: "2009-12-27T11:04",
    1060: "2011-06-18T22:08",
    1496: "2015-01-13T01:07",
    1500: "2015-01-24T16:33",
    1504: "2015-02-04T15:23",
    1680: "2016-05-17T15:58",
    2191: "2020-02-05T11:36",
    # From ISDC's reports at the end of each revolution.
    2231: "2020-05-21T21:02",
    2547: "2022-09-09T11:22",
    2621: "2023-03-25T08:30",
    2651: "2023-06-13T04:03",
    2724: "2023-12-24T08:40",
    2735: "2024-01-22T14:55",
    2780: "2024-05-21T07:43",
}
LAST_KNOWN_REVOLUTION = max(_PERIGEES)

_NUMBERS = np.array(list(_PERIGEES), dtype=float)
_STARTS = (
    np.array(list(_PERIGEES.values()), dtype="datetime64[m]") - np.datetime64("2000-01-01T00:00")
) / np.timedelta64(1, "D")


def revolution_at(ijd: ArrayLike) -> np.ndarray:
    """The revolution's number at each time, with the orbital phase as its fraction."""
    return _extended(ijd, _STARTS, _NUMBERS)


def revolution_start(revolution: ArrayLike) -> np.ndarray:
    """The IJD of a revolution's perigee; a fraction is a phase. Undoes `revolution_at`."""
    return _extended(revolution, _NUMBERS, _STARTS)


def _extended(x: ArrayLike, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Linear interpolation that carries on beyond both ends."""
    x = np.asarray(x, dtype=float)
    piece = np.clip(np.searchsorted(known_x, x) - 1, 0, known_x.size - 2)
    slope = np.diff(known_y) / np.diff(known_x)
    return known_y[piece] + slope[piece] * (x - known_x[piece])
