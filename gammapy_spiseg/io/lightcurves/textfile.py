"""Light curves in text files: the standard formats, QDP, and users' own tables."""

from __future__ import annotations

import bisect
import dataclasses
import itertools
import re

from ..files.tables import standard_table
from ..files.text import TextTable, split_table
from .columns import kind_of_name
from .dates import CLOCK
from .missions import has_stop_column, name_mission_columns
from .sheet import Sheet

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
# What follows a row's numbers after "!" or, in Swift/XRT's files, "::".
_ROW_REMARK = re.compile(r'^([-+.,;"\d \teE]*\d"?)[ \t,;]+"?(?:::|!).*', re.MULTILINE)


def text_sheet(text: str, where: str, *, rate_is_chosen: bool) -> Sheet:
    """The one table of a text file. Bare columns get names if their layout is a known one."""
    if (standard := standard_table(text, where)) is not None:
        return Sheet.from_table(standard, where)
    if "::" in text or "!" in text:
        text = _ROW_REMARK.sub(r"\1", text)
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
    elif not rate_is_chosen and not name_mission_columns(sheet):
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


def _qdp_sheet(text: str, where: str) -> Sheet:
    """QDP: plot commands, then vectors, of which READ SERR and TERR name those with errors.

    Astropy's reader takes no plot commands, continued lines or spreadsheets' separators, and gives
    one block at a time. To clean a text for it is as much work as to read it.
    """
    lines = text.split("\n")
    remarks, breaks = [], []
    for i, line in enumerate(lines):
        if re.fullmatch(r"\W*NO(\W+NO)*\W*", line, re.IGNORECASE):
            lines[i] = ""
            breaks.append(i)
        elif re.match(r'[\s"]*(?:!|(?!nan\b|no\W+[-+.\d])[a-z@$])', line, re.IGNORECASE):
            remarks.append(line.strip('!" \t,;'))
            lines[i] = ""
        elif re.search(r"[\d.O]\s*-\s*$", line) and i + 1 < len(lines):
            lines[i], lines[i + 1] = "", f"{line.rstrip()[:-1]} {lines[i + 1]}"
        elif "NO" in line:
            lines[i] = re.sub(r"\bNO\b", "nan", line)
    sheet = _sheet(split_table("\n".join(lines), where), remarks)
    reads = _QDP_ERRORS.findall(text[:100_000])
    errors = {int(n): kind.upper() for kind, numbers in reads for n in re.findall(r"\d+", numbers)}
    endings = {"S": ["", "_err"], "T": ["", "_perr", "_nerr"], None: [""]}
    names = (
        (f"y{vector}" if vector > 1 else "time") + ending
        for vector in itertools.count(1)
        for ending in endings[errors.get(vector)]
    )
    sheet.names = list(itertools.islice(names, len(sheet.names)))
    _label_blocks(sheet, breaks)
    if (start := sheet.number("TSTART")) and sheet.word("INSTRUME") == "ISGRI":
        sheet.keywords["TIME_LABEL"] = f"s since MJD {start / 86400!r}"
    if "y2" in sheet.names and sheet.word("INSTRUME") == "ISGRI":
        sheet.units[sheet.names.index("y2")] = "count/s"
    return sheet


def _label_blocks(sheet: Sheet, breaks: list[int]) -> None:
    """Blocks that repeat each other's times are bands. Others, such as modes, are one curve."""
    blocks = [bisect.bisect_left(breaks, line) for line in sheet.data.lines]
    times = sheet.text(0)
    if len(set(zip(times, blocks, strict=True))) > 1.5 * len(set(times)):
        for row, block in zip(sheet.data.rows, blocks, strict=True):
            row.insert(0, f"block {block + 1}")
        sheet.data = dataclasses.replace(sheet.data)
        sheet.names, sheet.units = ["band", *sheet.names], ["", *sheet.units]


def _name_clock_columns(sheet: Sheet, table: TextTable) -> list[str]:
    """The header, with a name added where blanks split "2004-08-21 14:30" in two."""
    header = _trimmed(table.names)
    if header and table.separator is None:
        for i, cell in enumerate(table.rows[0]):
            if len(header) < len(sheet.names) and CLOCK.fullmatch(cell):
                header.insert(i, "clock")
    return header


def _name_plain_columns(sheet: Sheet, kinds: list[str]) -> None:
    """Name a time (or a start and a stop), a rate and an error, if there is nothing else."""
    clocks = [i for i, cell in enumerate(sheet.data.rows[0]) if CLOCK.fullmatch(cell)]
    columns = [i for i in range(len(sheet.names)) if i not in clocks]
    has_stop = len(clocks) == 2 or has_stop_column(sheet)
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
