"""From a file's time columns to the start and stop of each bin, as MJD in TT."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from astropy.time import Time

from ...data.times import DAY, MJDREF
from ..files.text import TextTable
from .columns import listed
from .dates import holds_dates, read_dates
from .sheet import Sheet

__all__ = ["TimeOptions", "bin_edges", "typical_spacing"]

_UNITS = {
    r"d|days?": 1.0,
    r"h|hrs?|hours?": 1 / 24,
    r"min|minutes?": 60 / DAY,
    r"ks": 1000 / DAY,
    r"s|secs?|seconds?": 1 / DAY,
}
# The MJD at which each count of days is zero.
_ORIGINS = {"mjd": 0.0, "ijd": MJDREF, "tjd": 40000.0} | dict.fromkeys(
    ("jd", "bjd", "hjd"), -2400000.5
)
_COUNT = re.compile(r"(?<![a-z])([mitbh]?jd)(?![a-z])[\s_]*(-)?\s*(\d{4,}(?:\.\d*)?)?")
_SCALES = ("tt", "utc", "tai", "tdb")
# 1968 to 2132: anything else is not the MJD of a high-energy observation.
_EARLIEST, _LATEST = 40000, 100000
# A spreadsheet's day numbers for 2002 to 2028 look like the MJDs of the 1960s to 1987.
_SURELY_MJD = 47000
_FORMATS = "'mjd', 'ijd', 'jd', 'dmy', 'mdy' or the like of 's since MJD 51910'"


@dataclass(frozen=True)
class TimeOptions:
    """What the user says about the times; None leaves it to the file. ``width`` is in days."""

    format: str | None = None
    scale: str | None = None
    width: float | None = None

    def __post_init__(self) -> None:
        if self.format not in (None, "iso", "dmy", "mdy") and not _stated_axis(str(self.format)):
            raise ValueError(f"time_format must be {_FORMATS}, got {self.format!r}")
        if self.scale not in (None, *_SCALES):
            raise ValueError(f"time_scale must be one of {', '.join(_SCALES)}, got {self.scale!r}")
        if self.width is not None and not 0 < self.width < np.inf:
            raise ValueError(f"bin_width must be above zero, got {self.width}")


@dataclass(frozen=True)
class _Axis:
    """MJD = origin + step * value."""

    origin: float
    step: float = 1.0


def bin_edges(
    sheet: Sheet, roles: Mapping[str, int], options: TimeOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The start and stop of each row as MJD (TT); NaN where a row has no time."""
    if "time_min" in roles and "time_max" in roles and options.width is None:
        start, _, _ = _read(sheet, roles["time_min"], options)
        stop, _, whole_days = _read(sheet, roles["time_max"], options)
        # From one date to the same date is that day.
        return start, stop + (whole_days and np.any(start == stop))

    role = next((role for role in ("time_min", "time", "time_max") if role in roles), None)
    if role is None:
        return _evenly_spaced(sheet, options)
    time, step, whole_days = _read(sheet, roles[role], options)
    stated = sheet.number("TIMEPIXR")
    before = {"time_min": 0.0, "time_max": 1.0}.get(role, 0.0 if whole_days else stated)
    width = options.width or _stated_width(sheet, roles, time, step)
    if before is None and np.all(time[np.isfinite(time)] % 1 == 0):
        sheet.notes.append(
            "whole days were taken as the middles of the bins; if they are the starts, "
            "give that column the role time_min in the columns option"
        )
    if role == "time" and whole_days and typical_spacing(time) > 1.5:
        sheet.notes.append("the dates were taken as the starts of the bins")
    before = 0.5 if before is None else before
    if (column := roles.get("half_width")) in sheet.lower and options.width is None:
        after, ahead = (np.abs(sheet.numbers(i)) for i in (column, sheet.lower[column]))
        before = np.divide(ahead, ahead + after, out=np.zeros(len(time)), where=ahead > 0)
    if width is None:
        return _guessed_edges(sheet, time, before, whole_days)
    return time - before * width, time + (1 - before) * width


def typical_spacing(time: np.ndarray) -> float:
    """The lower quartile of the steps between times, which gaps do not move; NaN if none."""
    steps = np.diff(np.unique(time[np.isfinite(time)]))
    return float(np.quantile(steps, 0.25, method="lower")) if steps.size else np.nan


def _read(sheet: Sheet, column: int, options: TimeOptions) -> tuple[np.ndarray, float, bool]:
    """One column as MJD (TT), the days in its unit, and whether it holds bare dates."""
    if (times := sheet.times(column)) is not None:
        return np.ma.filled(np.ma.array(times.tt.mjd, mask=times.mask), np.nan), 1.0, False

    # A "time" of day stands beside its date.
    dated = [i for i in (column, column - 1) if i >= 0 and holds_dates(sheet, i)]
    if dated and (dated[0] == column or any(":" in cell for cell in sheet.text(column)[:50])):
        order = options.format if options.format in ("dmy", "mdy") else None
        mjd, has_clock = read_dates(sheet, dated[0], order)
        return _to_tt(sheet, column, mjd, options, "utc"), 1.0, not has_clock

    values = sheet.numbers(column)
    if values.ndim != 1:
        raise ValueError(f"{sheet.where}: {sheet.names[column]!r} has several times in a row")
    axis = _stated_axis(options.format or "") or _own_axis(sheet, column, values)
    mjd = axis.origin + axis.step * values
    usual = _median(mjd)
    if usual < _EARLIEST or usual > _LATEST:
        raise ValueError(
            f"{sheet.where}: the times come out near MJD {usual:.6g}, which cannot be right; "
            f"set time_format to {_FORMATS}"
        )
    return _to_tt(sheet, column, mjd, options, "tt"), axis.step, False


def _median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def _unit_in(text: str | None) -> float | None:
    """The days in the unit of time that ``text`` names."""
    words = re.findall(r"[a-z]+", (text or "").lower())
    found = (days for name, days in _UNITS.items() for word in words if re.fullmatch(name, word))
    return next(found, None)


def _stated_axis(text: str) -> _Axis | None:
    """The axis that a label such as "IJD", "JD - 2450000" or "s since MJD 51910" describes."""
    text = text.lower().replace("modified julian", "mjd ").replace("julian", "jd ")
    if not (count := _COUNT.search(text)):
        return None
    origin = _ORIGINS[count[1]] + float(count[3] or 0)
    return _Axis(origin, (_unit_in(text) or 1.0) if count[3] else 1.0)


def _own_axis(sheet: Sheet, column: int, values: np.ndarray) -> _Axis:
    """The axis by the column's label, else by the header, else by the size of the numbers."""
    label = f"{sheet.names[column]} {sheet.units[column]}"
    if axis := _stated_axis(label) or _stated_axis(sheet.word("TIME_LABEL") or ""):
        return axis
    header_step = _unit_in(sheet.word("TIMEUNIT"))
    step = _unit_in(sheet.unit(column)) or header_step
    reference = _split_number(sheet, "MJDREF", "MJDREFI", "MJDREFF")
    if reference is None and (jd := _split_number(sheet, "JDREF", "JDREFI", "JDREFF")):
        reference = jd + _ORIGINS["jd"]
    if reference is None:
        reference = _ORIGINS.get((sheet.word("TIMESYS") or "").lower())
    if reference is not None:
        # The standard's default unit is the second, but nobody counts seconds from MJD 0.
        step = step or (1 / DAY if reference > 0 else 1.0)
        zero = _split_number(sheet, "TIMEZERO", "TIMEZERI", "TIMEZERF") or 0.0
        return _Axis(reference + zero * (header_step or step), step)

    usual = _median(values)
    if step in (None, 1.0):
        for origin in (_ORIGINS["mjd"], _ORIGINS["jd"]):
            # Seconds from a trigger may have the median of an MJD, but not its narrow range.
            inside = (origin + values > _SURELY_MJD) & (origin + values < _LATEST)
            if inside.sum() >= 0.75 * np.isfinite(values).sum():
                return _Axis(origin)
    raise ValueError(
        f"{sheet.where}: times near {usual:.9g} in {sheet.names[column]!r} have no stated origin; "
        f"set time_format to {_FORMATS}"
    )


def _split_number(sheet: Sheet, whole: str, integer: str, fraction: str) -> float | None:
    if (part := sheet.number(integer)) is not None:
        return part + (sheet.number(fraction) or 0.0)
    return sheet.number(whole)


def _to_tt(
    sheet: Sheet, column: int | None, mjd: np.ndarray, options: TimeOptions, default: str
) -> np.ndarray:
    label = "" if column is None else f"{sheet.names[column]} {sheet.units[column]}"
    words = re.findall(r"[a-z]+", f"{label} {sheet.word('TIMESYS')}".lower())
    scale = options.scale or next((word for word in words if word in _SCALES), None)
    if scale is None and "ISGRI" in (sheet.instrument or "") and default == "tt":
        # ESAC's files do not say so, but their rows start with SPI's pointings in TT.
        scale = "tt"
    elif scale is None:
        scale = default
        note = f"no time scale is stated, so {scale.upper()} was assumed (option time_scale)"
        # TT and UTC differ by about a minute, which only short bins notice.
        if typical_spacing(mjd) < 0.25 and note not in sheet.notes:
            sheet.notes.append(note)
    mjd = np.where((mjd >= _EARLIEST) & (mjd <= _LATEST), mjd, np.nan)
    if scale != "tt" and (known := np.isfinite(mjd)).any():
        # The offset at the start of the day: a leap second must not stretch that day's times.
        day = np.floor(mjd[known]) if scale == "utc" else mjd[known]
        days, index = np.unique(day, return_inverse=True)
        mjd[known] += (Time(days, format="mjd", scale=scale).tt.mjd - days)[index]
    return mjd


def _stated_width(
    sheet: Sheet, roles: Mapping[str, int], time: np.ndarray, step: float
) -> np.ndarray | float | None:
    """Each bin's width in days: from a column, else from the header."""
    for role, factor in (("width", 1), ("half_width", 2)):
        if role not in roles:
            continue
        column = roles[role]
        width = factor * sheet.both_sides(column)
        unit = _unit_in(sheet.unit(column)) or _unit_in(sheet.keys[column].partition("_")[2])
        if unit is None and step == 1 and _median(width) > max(10 * typical_spacing(time), 2):
            sheet.notes.append(f"{sheet.names[column]!r} is too long to be days, so it is seconds")
            unit = 1 / DAY
        return width * (unit or step)
    if (stated := sheet.number("TIMEDEL")) and stated > 0:
        return stated * (_unit_in(sheet.word("TIMEUNIT")) or step)
    return None


def _guessed_edges(
    sheet: Sheet, time: np.ndarray, before: float, whole_days: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Bins as wide as the usual spacing, cut where they would overlap, so gaps stay gaps."""
    unique = np.unique(time[np.isfinite(time)])
    steps, width = np.diff(unique), typical_spacing(time)
    is_regular = steps.size > 1 and np.mean(np.abs(steps / width - 1) < 0.01) > 0.5
    if not is_regular:
        width = 1.0 if whole_days else float(np.fmin(width, 1.0))
    sheet.notes.append(f"no bin width is stated, so {width:.6g} d was assumed (option bin_width)")
    room = np.minimum(np.concatenate([[width], steps, [width]]), width)
    index = np.minimum(np.searchsorted(unique, time), max(len(unique) - 1, 0))
    return time - before * room[index], time + (1 - before) * room[index + 1]


def _evenly_spaced(sheet: Sheet, options: TimeOptions) -> tuple[np.ndarray, np.ndarray]:
    """An OGIP curve may leave out its times: they step by TIMEDEL from TIMEZERO."""
    reference = _split_number(sheet, "MJDREF", "MJDREFI", "MJDREFF")
    zero = _split_number(sheet, "TIMEZERO", "TIMEZERI", "TIMEZERF")
    width = sheet.number("TIMEDEL")
    if reference is None or zero is None or not width or isinstance(sheet.data, TextTable):
        raise ValueError(
            f"{sheet.where}: no time among its columns ({listed(sheet.names)}); "
            "name it with the columns option"
        )
    before = sheet.number("TIMEPIXR")
    steps = np.arange(len(sheet.data) + 1) - (0.5 if before is None else before)
    mjd = reference + (zero + width * steps) * (_unit_in(sheet.word("TIMEUNIT")) or 1 / DAY)
    edges = _to_tt(sheet, None, mjd, options, "tt")
    return edges[:-1][sheet.rows], edges[1:][sheet.rows]
