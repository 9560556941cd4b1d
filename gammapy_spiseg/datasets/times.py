"""Times as users give them, turned into IJD and into runs of exposures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time
from gammapy.data import GTI
from gammapy.estimators import FluxPoints
from gammapy.maps import TimeMapAxis

from ..io.limits import check_limit
from ..io.observation import Observation

__all__ = [
    "BACKGROUND",
    "TimeBins",
    "bin_starts",
    "parse_time_bins",
    "regular_intervals",
    "to_ijd",
    "to_intervals",
    "to_time",
]

BACKGROUND = "background"
MJD_REFERENCE = 51544.0

# For each name: "exposure", or the IJD at which a new bin begins.
TimeBins = dict[str, str | np.ndarray]


def to_time(ijd: Any) -> Time:
    """IJD as TT times."""
    return Time(MJD_REFERENCE, np.asarray(ijd, dtype=float), format="mjd", scale="tt")


def to_ijd(times: Any, what: str = "time") -> np.ndarray:
    """IJD of times, ISO dates (UTC) or numbers (MJD in TT), in nested lists of any shape."""
    if isinstance(times, Time):
        tt = times.tt
        return np.asarray((tt.jd1 - (2400000.5 + MJD_REFERENCE)) + tt.jd2)
    try:
        if isinstance(times, list | tuple):
            return np.array([to_ijd(time, what) for time in times], dtype=float)
        if np.asarray(times).dtype.kind in "USMO":
            return to_ijd(Time(times), what)
        ijd = np.asarray(times, dtype=float) - MJD_REFERENCE
    except (TypeError, ValueError):
        ijd = np.array(np.nan)
    if not np.isfinite(ijd).all():
        shown = " ".join(str(times).split())[:60]
        raise ValueError(f"{what}: cannot read {shown!r} as times; give Time, ISO dates or MJD")
    return ijd


def to_intervals(intervals: Any, what: str) -> np.ndarray:
    """Starts and stops (n, 2) in IJD, sorted, of any of Gammapy's ways to give intervals."""
    if isinstance(intervals, FluxPoints):
        if "time" not in intervals.geom.axes.names:
            raise ValueError(f"{what}: these flux points have no time axis")
        intervals = intervals.geom.axes["time"]
    if isinstance(intervals, GTI):
        bounds = to_ijd([intervals.time_start, intervals.time_stop], what).T
    elif isinstance(intervals, TimeMapAxis):
        bounds = to_ijd([intervals.time_min, intervals.time_max], what).T
    elif isinstance(intervals, Table):
        if not {"time_min", "time_max"} <= set(intervals.colnames):
            raise ValueError(f"{what}: a table of intervals needs columns time_min and time_max")
        bounds = to_ijd([intervals["time_min"], intervals["time_max"]], what).T
    else:
        bounds = np.atleast_2d(to_ijd(intervals, what))
    if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
        raise ValueError(f"{what}: intervals must be one or more pairs of start and stop")
    bounds = bounds[np.argsort(bounds[:, 0])]
    if (bounds[:, 1] <= bounds[:, 0]).any():
        raise ValueError(f"{what}: an interval must stop after it starts")
    # A millisecond of slack: touching intervals come back from files with rounding errors.
    if (bounds[1:, 0] < bounds[:-1, 1] - 1e-8).any():
        raise ValueError(f"{what}: the intervals overlap")
    return bounds


def regular_intervals(duration: u.Quantity, observation: Observation, what: str) -> np.ndarray:
    """Those steps of one duration, (n, 2) in IJD, that hold the middle of an exposure."""
    if not (duration.isscalar and duration.unit.is_equivalent("d") and 0 < duration.value < np.inf):
        raise ValueError(f"{what}: a time scale must be one positive duration, not {duration}")
    days, start = duration.to_value("d"), observation.pointings["tstart"][0]
    return start + days * (np.unique((observation.ijd - start) // days)[:, None] + [0, 1])


def parse_time_bins(bins: Any, observation: Observation) -> TimeBins:
    """Check the value given for `SPIDataset.time_bins`."""
    bins = {} if bins is None else getattr(bins, "time_bins", bins)
    if not isinstance(bins, Mapping):
        raise ValueError("time_bins must be a FieldResult, or a dict of bins for each source name")
    check_limit("sources", len(bins), "time_bins")
    return {str(name): _parse(bins[name], observation, f"time_bins of {name!r}") for name in bins}


def _parse(value: Any, observation: Observation, what: str) -> str | np.ndarray:
    if isinstance(value, str):
        if value not in ("constant", "exposure"):
            raise ValueError(
                f'{what}: expected "constant", "exposure", a duration, a list of times or '
                f"intervals, not {value!r}"
            )
        return value if value == "exposure" else np.empty(0)
    if isinstance(value, u.Quantity):
        return regular_intervals(value, observation, what)[1:, 0]
    if isinstance(value, FluxPoints | GTI | TimeMapAxis | Table):
        return np.unique(to_intervals(value, what))
    return np.unique(to_ijd(value, what))


def bin_starts(bins: str | np.ndarray, ijd: np.ndarray) -> np.ndarray:
    """True for the exposures, given by their mid-times, with which a bin begins."""
    if isinstance(bins, str):
        return np.ones(len(ijd), dtype=bool)
    return np.diff(np.searchsorted(bins, ijd, side="right"), prepend=-1) != 0
