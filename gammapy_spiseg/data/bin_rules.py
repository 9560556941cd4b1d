"""Users' rules for time bins (words, durations, times and intervals), turned into IJD."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import TimeDelta
from gammapy.data import GTI
from gammapy.estimators import FluxPoints
from gammapy.maps import TimeMapAxis

from .limits import check_limit
from .observation import Observation
from .times import Times, to_ijd

__all__ = [
    "BACKGROUND",
    "BinRule",
    "ChangePoints",
    "Intervals",
    "parse_time_bins",
    "regular_intervals",
    "to_duration",
    "to_intervals",
]

BACKGROUND = "background"

Intervals: TypeAlias = FluxPoints | GTI | TimeMapAxis | Table | Times
BinRule: TypeAlias = str | u.Quantity | TimeDelta | Intervals
# A rule once it is checked: "exposure", or the IJD at which new bins begin. Unlike the core's
# `TimeBins` it names no exposure, so it holds for any selection of them.
ChangePoints = str | np.ndarray


def to_duration(value: BinRule, what: str) -> u.Quantity | None:
    """A quantity, a `~astropy.time.TimeDelta` or a text such as "6 h" in days; else None."""
    if isinstance(value, TimeDelta):
        value = value.to("d")
    elif isinstance(value, str):
        try:
            value = u.Quantity(value)
        except (TypeError, ValueError):
            return None
    if not isinstance(value, u.Quantity):
        return None
    if not (value.isscalar and value.unit.is_equivalent("d") and 0 < value.value < np.inf):
        raise ValueError(f"{what}: a time scale must be one positive duration, not {value}")
    return value.to("d")


def to_intervals(intervals: Intervals, what: str) -> np.ndarray:
    """Starts and stops (n, 2) in IJD, sorted, of Gammapy's kinds of intervals, or of edges."""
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
        bounds = to_ijd(intervals, what)
        if bounds.ndim == 1:
            bounds = np.column_stack([bounds[:-1], bounds[1:]])
    if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
        raise ValueError(f"{what}: intervals must be one or more pairs of start and stop")
    bounds = bounds[np.argsort(bounds[:, 0])]
    if (bounds[:, 1] <= bounds[:, 0]).any():
        raise ValueError(f"{what}: an interval must stop after it starts")
    # 1e-8 d, a millisecond, of slack: touching intervals come back from files with rounding errors.
    if (bounds[1:, 0] < bounds[:-1, 1] - 1e-8).any():
        raise ValueError(f"{what}: the intervals overlap")
    return bounds


def regular_intervals(duration: u.Quantity, observation: Observation) -> np.ndarray:
    """Those steps of one duration, (n, 2) in IJD, that hold the middle of an exposure."""
    days, start = duration.to_value("d"), observation.pointings["tstart"][0]
    return start + days * (np.unique((observation.ijd - start) // days)[:, None] + [0, 1])


def parse_time_bins(
    bins: Mapping[str, BinRule] | None, observation: Observation
) -> dict[str, ChangePoints]:
    """Check the value given for `SPIDataset.time_bins`."""
    bins = {} if bins is None else getattr(bins, "time_bins", bins)
    if not isinstance(bins, Mapping):
        raise ValueError("time_bins must be a FieldResult, or a dict of bins for each source name")
    check_limit("sources", len(bins), "time_bins")
    return {str(name): _parse(bins[name], observation, f"time_bins of {name!r}") for name in bins}


def _parse(value: BinRule, observation: Observation, what: str) -> ChangePoints:
    if (duration := to_duration(value, what)) is not None:
        return regular_intervals(duration, observation)[1:, 0]
    if isinstance(value, str):
        if value not in ("constant", "exposure"):
            raise ValueError(
                f'{what}: expected "constant", "exposure", a duration, a list of times or '
                f"intervals, not {value!r}"
            )
        return value if value == "exposure" else np.empty(0)
    if isinstance(value, FluxPoints | GTI | TimeMapAxis | Table):
        return np.unique(to_intervals(value, what))
    return np.unique(to_ijd(value, what))
