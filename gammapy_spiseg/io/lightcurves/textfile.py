"""Light curves in text files: ECSV, QDP, the missions' bare tables and users' own."""

from __future__ import annotations

import contextlib
import re

import numpy as np
from astropy.table import Table

from ...data.limits import check_limit
from ..files.text import TextTable, split_table
from .columns import kind_of_name
from .dates import CLOCK, holds_dates
from .sheet import Sheet
from .times import typical_spacing

__all__ = ["text_sheet"]

_DEGREES = r"\s*[=:]\s*([-+]?\d+(?:\.\d*)?)(?![\d:h ]*\d)"
# What titles and comments tell, under the FITS keyword that would hold it.
_REMARKS = {
    "OBJECT": r"light ?curve for (.+)|^(?:target name|source|object) *[:=](.+)|^LAB T ([^(]+)\(",
    "RA": rf"\bRA{_DEGREES}",
    "DEC": rf"\bDec{_DEGREES}",
    "TELESCOP": r"^telescope\s*[:=]\s*(.+)|^LAB OT (INTEGRAL)",
    "INSTRUME": r"^instrument\s*[:=]\s*(.+)|^LAB OT .*\b(ISGRI|JEM-?X\d?)|^Swift-(BAT) ",
    "E_MIN": r"^energy range min: (\S+)|^LAB OT .*\(([\d.]+)-[\d.]+ keV\)",
    "E_MAX": r"^energy range max: (\S+)|^LAB OT .*\([\d.]+-([\d.]+) keV\)",
    "TIME_LABEL": r"^LAB(?:EL)? X (.+)|^(time\b.* since .+)",
    "TSTART": r"^TStart: (\S+)",
    **{key: rf"^{key}\s*[=:]\s*'?([^\s'/]+)" for key in ("MJDREF", "MJDREFI", "MJDREFF")},
    **{key: rf"^{key}\s*[=:]\s*'?([^\s'/]+)" for key in ("TIMEZERO", "TIMESYS", "TIMEUNIT")},
}
_QDP_ERRORS = re.compile(
    r"^\W*READ[\s,;]+([ST])E\w*((?:[ \t,;]+\d+)+)", re.MULTILINE | re.IGNORECASE
)
# A spreadsheet that did not split at blanks saves each line as one quoted cell.
_QUOTED_ROW = re.compile(r'^" *[-+.\d]+(?:[ \t]+[-+.\w]+){2,}[ \t]*"', re.MULTILINE)
_SEPARATORS = re.compile(r'(?:[\s;"]|,(?!\d)|(?<!\d),)+')
_BAT_START = ["TIME", "RATE", "ERROR", "YEAR", "DAY"]
_BAT_DAILY = [*_BAT_START, "STAT_ERR", "SYS_ERR", "DATA_FLAG", "EXPO", "CODED", "DITHERED"]
_BAT_ORBIT = [
    *_BAT_START,
    "MJD",
    "TIMEDEL",
    "STAT_ERR",
    "SYS_ERR",
    "PCODEFR",
    "DATA_FLAG",
    "DITHER",
]
_GBM_BANDS = ("12-25 keV", "25-50 keV", "50-100 keV", "100-300 keV")
_MAXI_BANDS = ("2-20 keV", "2-4 keV", "4-10 keV", "10-20 keV")
_ASM_BANDS = ("1.5-12 keV", "1.5-3 keV", "3-5 keV", "5-12 keV")
_ISS_ORBIT, _ASM_DWELL = 92 / 1440, 90 / 86400  # days


def text_sheet(text: str, where: str, *, rate_is_chosen: bool) -> Sheet:
    """The one table of a text file. Bare columns get names if their layout is a known one."""
    check_limit("light-curve rows", text.count("\n"), where)
    if text.lstrip().startswith("# %ECSV"):
        return _ecsv_sheet(text, where)
    if _QUOTED_ROW.search(text[:100_000]):
        text = text.replace('"', "")
    if _QDP_ERRORS.search(text[:100_000]):
        return _qdp_sheet(text, where)

    # A comment sign in a cell of its own would shift the names, unless the rows are indented too.
    if not re.search(r"^[;,\t]\W*\d", text[:100_000], re.MULTILINE):
        text = re.sub(r'^"?#"?[;,\t]', "#", text, flags=re.MULTILINE)
    table = split_table(text, where)
    sheet = _sheet(table)
    header = _name_clock_columns(sheet, table)
    kinds = [kind for kind in map(kind_of_name, header) if kind]
    fits = len(header) == len(sheet.names) or (header and table.separator)
    if fits and (kinds or rate_is_chosen):
        sheet.names[: len(header)] = header[: len(sheet.names)]
        if len(header) == len(_trimmed(table.names)):
            sheet.units = [*(table.units or []), *sheet.units][: len(sheet.names)]
    elif not rate_is_chosen and not _name_mission_columns(sheet):
        _name_plain_columns(sheet, kinds)
    return sheet


def _sheet(table: TextTable, remarks: list[str] | None = None) -> Sheet:
    # A spreadsheet pads every row to the length of the longest title.
    width = table.n_columns
    while width > len(_trimmed(table.names)) and not any(
        any(row[width - 1 :]) for row in table.rows
    ):
        width -= 1
    names = [f"col{i + 1}" for i in range(width)]
    keywords: dict[str, str] = {}
    for remark in (remarks or table.comments)[:500]:
        words = _SEPARATORS.sub(" ", remark[:300]).strip()
        if table.separator != ",":
            words = re.sub(r"(?<=\d),(?=\d)", ".", words)
        for keyword, pattern in _REMARKS.items():
            if match := re.search(pattern, words, re.IGNORECASE):
                keywords.setdefault(keyword, match[match.lastindex or 0].strip(' \t,;"'))
    return Sheet(table.where, table, names, [""] * len(names), keywords)


def _trimmed(cells: list[str] | None) -> list[str]:
    cells = list(cells or [])
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _ecsv_sheet(text: str, where: str) -> Sheet:
    try:
        table = Table.read(text.strip().split("\n"), format="ascii.ecsv")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"{where}: damaged ECSV file ({cause})") from error
    return Sheet.from_table(table, where)


def _qdp_sheet(text: str, where: str) -> Sheet:
    """QDP: plot commands, then vectors, of which READ SERR names those followed by an error."""
    lines = text.split("\n")
    remarks = []
    for i, line in enumerate(lines):
        if re.match(r'[\s"]*(?:!|(?!nan\b|no\W+[-+.\d])[a-z@$])', line, re.IGNORECASE):
            remarks.append(line.strip('!" \t,;'))
            lines[i] = ""
        elif "NO" in line:
            lines[i] = re.sub(r"\bNO\b", "nan", line)
    sheet = _sheet(split_table("\n".join(lines), where), remarks)
    reads = _QDP_ERRORS.findall(text[:100_000])
    if any(kind.upper() == "T" for kind, _ in reads):
        return sheet
    with_error = {int(number) for _, numbers in reads for number in re.findall(r"\d+", numbers)}
    names = ["time", "half_width"] if 1 in with_error else ["time"]
    for vector in range(2, len(sheet.names) + 1):
        names += [f"y{vector}", f"y{vector}_err"] if vector in with_error else [f"y{vector}"]
    sheet.names = names[: len(sheet.names)]
    if (start := sheet.number("TSTART")) and sheet.word("INSTRUME") == "ISGRI":
        sheet.keywords["TIME_LABEL"] = f"s since MJD {start / 86400!r}"
    if "y2" in sheet.names and sheet.word("INSTRUME") == "ISGRI":
        sheet.units[sheet.names.index("y2")] = "count/s"
    return sheet


def _name_clock_columns(sheet: Sheet, table: TextTable) -> list[str]:
    """The header, with a name added where blanks split "2004-08-21 14:30" in two."""
    header = _trimmed(table.names)
    if header and table.separator is None:
        for i, cell in enumerate(table.rows[0]):
            if len(header) < len(sheet.names) and CLOCK.fullmatch(cell):
                header.insert(i, "clock")
    return header


def _pairs(bands: tuple[str, ...]) -> list[str]:
    return [name for band in bands for name in (band, f"{band} error")]


def _numbers_or_nan(sheet: Sheet, column: int) -> np.ndarray:
    """A column's values; a single NaN if it is text, or has none."""
    with contextlib.suppress(ValueError, IndexError):
        values = sheet.numbers(column)
        if np.isfinite(values).any():
            return values
    return np.array([np.nan])


def _mostly(condition: np.ndarray) -> bool:
    return bool(np.mean(condition) > 0.9)


def _has_stop_column(sheet: Sheet) -> bool:
    if len(sheet.names) > 1 and holds_dates(sheet, 1):
        return True
    start, stop = _numbers_or_nan(sheet, 0), _numbers_or_nan(sheet, 1)
    return _mostly((start > 500) & (stop >= start) & (stop < start + 400))


def _name_mission_columns(sheet: Sheet) -> bool:
    """Name the columns of a BAT, GBM, MAXI or ASM table; False if it is none of them."""
    width = len(sheet.names)
    if width not in (9, 10, 11, 12):
        return False
    sheet.data.cells(0)  # A row of another length is an error, not an unknown layout.
    time, year = _numbers_or_nan(sheet, 0), _numbers_or_nan(sheet, 3)
    time = time[np.isfinite(time)]
    if width > 10 and _mostly((year > 2003) & (year < 2100) & (year % 1 == 0)):
        sheet.names = list(_BAT_DAILY if width == 11 else _BAT_ORBIT)
        return True
    if not time.size or not _mostly((time > 50000) & (time < 100000)):
        return False
    if width in (10, 11) and _has_stop_column(sheet):
        sheet.names = ["start", "stop", *_pairs(_GBM_BANDS), "steps"][:width]
        return _describe(sheet, "Fermi/GBM", "mCrab")
    if width != 9 or _has_stop_column(sheet):
        return False

    spacing = typical_spacing(time)
    if np.all(time % 1 == 0.5) or (0.9 < spacing / _ISS_ORBIT < 1.1 and time.min() > 55000):
        sheet.names = ["MJD", *_pairs(_MAXI_BANDS)]
        if np.all(time % 1 == 0.5):
            sheet.keywords |= {"TIMEDEL": 1.0, "TIMEUNIT": "d"}
        return _describe(sheet, "MAXI/GSC", "ph/cm2/s")
    if time.max() > 56000:  # RXTE ended in January 2012.
        return False
    sheet.names = ["MJD", *_pairs(_ASM_BANDS)]
    if len(np.unique(np.floor(time))) > 0.9 * len(np.unique(time)):
        sheet.keywords["CALENDAR_DAYS"] = True
    elif spacing < 3 * _ASM_DWELL:
        sheet.keywords |= {"TIMEDEL": _ASM_DWELL, "TIMEUNIT": "d"}
    return _describe(sheet, "RXTE/ASM", "count/s")


def _describe(sheet: Sheet, instrument: str, unit: str) -> bool:
    sheet.keywords["INSTRUME"] = instrument
    sheet.units = [unit if "keV" in name else "" for name in sheet.names]
    sheet.notes.append(f"no header; its layout is that of {instrument}")
    return True


def _name_plain_columns(sheet: Sheet, kinds: list[str]) -> None:
    """Name a time (or a start and a stop), a rate and an error, if there is nothing else."""
    clocks = [i for i, cell in enumerate(sheet.data.rows[0]) if CLOCK.fullmatch(cell)]
    columns = [i for i in range(len(sheet.names)) if i not in clocks]
    has_stop = len(clocks) == 2 or _has_stop_column(sheet)
    names = ["start", "stop", "rate", "error"] if has_stop else ["time", "rate", "error"]
    in_order = kinds == sorted(kinds, key=["time", "rate", "error"].index)
    if len(columns) != len(names) or not in_order:
        sheet.data.cells(0)
        cause = "no errors" if len(columns) < len(names) else "no errors that can be recognised"
        raise ValueError(
            f"{sheet.where}: {cause} in its {len(sheet.names)} unnamed columns; if there are "
            "some, name them with the columns option (time=col1, rate=col2, rate_err=col3)"
        )
    for column, name in zip(columns, names, strict=True):
        sheet.names[column] = name
    sheet.notes.append(f"no header; its columns were taken as {', '.join(names)} (option columns)")
