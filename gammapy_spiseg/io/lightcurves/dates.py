"""Calendar dates in users' tables."""

from __future__ import annotations

import datetime
import re

import numpy as np

from ..files.text import is_null
from .sheet import Sheet

__all__ = ["CLOCK", "holds_dates", "read_dates"]

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_FIELD = r"(\d{1,4}|[a-z]{3,9})"
CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d*)?))?\s*([ap]m)?\s*(?:z|utc?|gmt|([+-]\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    rf"{_FIELD}([-/. ]) ?{_FIELD}(?:\2|, ) ?(\d{{1,4}})(?:(?:t|_|,?\s+)({CLOCK.pattern}))?",
    re.IGNORECASE,
)
_MJD_ZERO = datetime.date(1858, 11, 17).toordinal()


def holds_dates(sheet: Sheet, column: int) -> bool:
    """Whether a column is written as calendar dates."""
    if not sheet.is_text(column):
        return False
    cells = [cell for cell in sheet.text(column)[:50] if not is_null(cell)]
    return 2 * sum(bool(_DATE.fullmatch(cell)) for cell in cells) > len(cells)


def read_dates(sheet: Sheet, column: int, order: str | None) -> tuple[np.ndarray, bool]:
    """A column of dates as MJD, and whether any has a time of day.

    The time of day may stand in the next column. ``order`` is "dmy", "mdy" or None.
    """
    cells = sheet.text(column)
    if column + 1 < len(sheet.names) and sheet.is_text(column + 1):
        clocks = sheet.text(column + 1)
        if any(map(CLOCK.fullmatch, clocks[:50])):
            cells = [f"{day} {clock}".strip() for day, clock in zip(cells, clocks, strict=True)]
    matches = [_DATE.fullmatch(cell) for cell in cells]
    order = order or _settle_order(sheet, matches)
    mjd = np.full(len(cells), np.nan)
    for row, (cell, match) in enumerate(zip(cells, matches, strict=True)):
        try:
            if match:
                mjd[row] = _day(match, order) + _fraction(match[5])
            elif not is_null(cell):
                raise ValueError("write it as 2004-08-21T14:30:00")
        except ValueError as error:
            raise ValueError(f"{sheet.place(row)}: {cell!r} is not a date ({error})") from None
    return mjd, any(match and match[5] for match in matches)


def _settle_order(sheet: Sheet, matches: list[re.Match[str] | None]) -> str:
    """Day or month first: a number above 12 tells, and so do dots."""
    unclear = [
        (row, match)
        for row, match in enumerate(matches)
        if match and len(match[1]) <= 2 and match[1].isdigit() and match[3].isdigit()
    ]
    if any(int(match[3]) > 12 for _, match in unclear):
        return "mdy"
    if not unclear or any(int(match[1]) > 12 or match[2] == "." for _, match in unclear):
        return "dmy"
    row, match = unclear[0]
    raise ValueError(
        f"{sheet.place(row)}: {match[0]!r} may have the day or the month first; "
        "set time_format to 'dmy' or 'mdy'"
    )


def _day(match: re.Match[str], order: str) -> int:
    first, second, third = match[1], match[3], match[4]
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif not first.isdigit() or (second.isdigit() and order == "mdy"):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if len(year) != 4:
        raise ValueError("the year needs four digits")
    if not month.isdigit():
        if month[:3].lower() not in _MONTHS:
            raise ValueError("unknown month")
        month = str(_MONTHS.index(month[:3].lower()) + 1)
    return datetime.date(int(year), int(month), int(day)).toordinal() - _MJD_ZERO


def _fraction(clock: str | None) -> float:
    if not (match := CLOCK.fullmatch(clock or "")):
        return 0.0
    hour, minute = int(match[1]), int(match[2])
    second = float((match[3] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError("no such time of day")
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "pm")
    zone = 60 * int(match[5]) + int(match[5][0] + (match[6] or "0")) if match[5] else 0
    return (3600 * hour + 60 * (minute - zone) + second) / 86400
