"""Users' text files: decoding them, and splitting a loosely written table."""

from __future__ import annotations

import codecs
import contextlib
import csv
import logging
import os
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.limits import check_limit
from .fitsfile import open_bytes

__all__ = ["TextTable", "is_null", "join_brackets", "read_text", "split_table"]

log = logging.getLogger(__name__)

_CHUNK = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_UNSEEN = re.compile("\x1b\\[[0-9;]*m|[\0\x1a\u200b\ufeff]")  # colour codes, padding, stray marks
_BROKEN_CELL = re.compile(r'(?<![^,;\t|\n])"[^"\n]*(?:\n[^"\n]*){1,20}"(?![^,;\t|\n])([^\n]*)')
_SAMPLE = 200  # rows that settle the layout
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|!|%|//)+\s*')
# An empty row, a ruled line, or RDB's row of types.
_RULE = re.compile(r'[\s,;|"]*|(?=.*[-=_]{3})[-=_\s,;|:+]*|"?\d*[NS]("?\t"?\d*[NS])+\b.*')
_NULLS = frozenset(
    ["", "-", "--", "---", "?", "...", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "indef"]
)
_GROUPING = re.compile(r"(?<=\d)['\u2019\u202f\u2009 ](?=\d{3}(\D|$))")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_PLAIN = re.compile(r"[-+.0-9eEna]*")
_ANGLE = re.compile(
    r"[-+]?\d{1,3}[ :hd\u00b0] ?\d\d?[ :m'\u2032] ?\d\d?([.,]\d*)?[s\"\u2033']*"
    r"|[-+]\d\d \d\d([.,]\d*)?|[0-2]\d [0-5]\d[.,]\d+"
)
_LIMIT = re.compile(r"[<\u2264]=? ?[-+.\d].*")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d\d?[-/.]\d+|\d{{1,4}}[- ]{_MONTH}[- ]\d+|{_MONTH} \d\d?,? \d+)"
    r"([ T][\d:.,]+ ?[-+:\w]*)?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"s|d|yr|days?|sec|deg(rees?)?|h|hours?|hms|dms|m?crab|-+|.*[/^:].*|.*s-1", re.I)
# A mark that may as well group thousands as start the decimals: 1,234 or 1.234.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}


def read_text(
    path: str | os.PathLike[str],
    *,
    limit: str = "bytes of text",
    line_limit: str = "lines of a text table",
) -> str:
    """The text of a file, gzipped or not, in UTF-8, UTF-16 or a Western code page.

    Lines end in a line feed, and no-break spaces are plain. The limits are keys of ``LIMITS``.
    """
    with open_bytes(path) as stream:
        check_limit(limit, os.fstat(stream.fileno()).st_size, path)
        chunk = stream.read(4096)
        encoding = _encoding(chunk, path)
        # Measure first and keep nothing: a small gzip file can unpack to any size.
        size = lines = 0
        while chunk:
            size += len(chunk)
            lines += max(chunk.count(b"\n"), chunk.count(b"\r"))
            check_limit(limit, size, path)
            check_limit(line_limit, lines, path)
            chunk = stream.read(_CHUNK)
        stream.seek(0)
        content = stream.read()
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise ValueError(f"{path}: truncated or damaged {encoding.upper()} text") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = _UNSEEN.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _encoding(head: bytes, path: object) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path}: is a workbook or a zip archive; save the table as CSV")
    # UTF-16 without a mark: every other byte of plain text is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.01 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(b"[\0-\x08\x0e-\x19]", head)) > 2 + 0.02 * len(head):
        raise ValueError(f"{path}: not a text file")
    return "utf-8"


@dataclass(frozen=True)
class TextTable:
    """A table split into cells, none of them interpreted yet.

    Attributes
    ----------
    where : str
        The file, for messages.
    names, units : list of str, or None
        The header, commented out or not, and the row of units below it.
    rows : list of list of str
        The cells of each data row. Rows split at blanks may differ in length.
    lines : list of int
        The line number of each row, from 1.
    comments : list of str
        Comments, titles and footers, without the comment sign.
    separator : str or None
        None if cells are separated by blanks.
    has_header_row : bool
        Whether ``names`` come from a row of the table, and not from a comment.
    """

    where: str
    names: list[str] | None
    units: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    comments: list[str]
    separator: str | None
    has_header_row: bool = False

    @cached_property
    def n_columns(self) -> int:
        """The usual number of cells in a row."""
        return _usual_width(self.rows)

    def cells(self, column: int) -> list[str]:
        """One column as text. A row whose cells may have shifted is refused."""
        width = self.n_columns
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) != width and (self.separator is None or any(row[width:])):
                raise ValueError(
                    f"{self.where}, line {line}: {len(row)} cells, where other rows have {width}"
                )
        return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, column: int) -> np.ndarray:
        """One column as floats, NaN where a cell has no value ("", "--", "N/A") or a limit."""
        cells = self.cells(column)
        if self._decimal != "," and _PLAIN.fullmatch("".join(cells)):
            # Ten times as quick, for the long tables that programs write.
            with contextlib.suppress(ValueError):
                return np.array(cells, dtype=float)
        cells = [_GROUPING.sub("", cell) for cell in cells]
        decimal = _decimal_mark(cells)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = (
                    np.nan
                    if is_null(cell) or _LIMIT.fullmatch(cell)
                    else self._number(cell, decimal)
                )
            except ValueError as error:
                raise ValueError(f"{self.where}, line {self.lines[row]}: {error}") from None
        return values

    @cached_property
    def _decimal(self) -> str | None:
        return _decimal_mark([cell for row in self.rows[:_SAMPLE] for cell in row])

    def _number(self, cell: str, decimal: str | None) -> float:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"{cell!r} is not a number")
        if decimal is None and ("," in cell or "." in cell):
            # The column does not settle it, so the rest of the table must.
            decimal = self._decimal or "."
            if decimal not in cell and cell.count(".") + cell.count(",") == 1:
                raise ValueError(
                    f"{cell!r} may hold decimals or thousands; "
                    "write numbers with a decimal point and no thousands mark"
                )
        group = "." if decimal == "," else ","
        whole = cell.split(decimal or ".")[0]
        if group in cell and not _GROUPED[group].fullmatch(whole):
            raise ValueError(f"{cell!r} has another decimal mark than the rest of its column")
        try:
            return float(cell.replace(group, "").replace(",", ".").lower().replace("d", "e"))
        except ValueError:
            raise ValueError(f"{cell!r} is not a number") from None


def is_null(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in _NULLS


def split_table(text: str, where: object) -> TextTable:
    """Split a table of mostly numbers, as people and spreadsheets write them.

    Cells may be separated by commas, semicolons, tabs, bars or blanks, and quoted. Titles, empty
    rows and columns, ruled lines, comments, repeated headers and footers are set aside.
    """
    if '"' in text:
        # A quoted cell may hold line breaks. They move to the row's end, to keep line numbers.
        text = _BROKEN_CELL.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)
    body: list[tuple[int, str]] = []
    remarks: list[tuple[int, str]] = []
    text = re.sub(r"(?<=[<\u2264]) (?=[.\d])", "", text.replace("\u2212", "-"))
    for number, line in enumerate(text.split("\n"), start=1):
        if sign := _COMMENT.match(line):
            remarks.append((number, line[sign.end() :]))
        elif not _RULE.fullmatch(line):
            body.append((number, line))
    separator = _separator([line for _, line in body[:_SAMPLE]])
    rows = [(number, _split(line, separator)) for number, line in body]
    first, last = _data_span([row for _, row in rows], separator)
    while first < last and not any(map(_is_value, rows[first][1])):
        # The units, or perhaps a source whose position was left out.
        name, *others = ("" if is_null(cell) else cell for cell in rows[first][1])
        if (name or any(others)) and not any(map(_is_unit, others)):
            _ignore(body[first], where, "above")
        first += 1
    if first >= last:
        raise ValueError(f"{where}: no rows of numbers")
    for footer in body[last:][:3]:
        _ignore(footer, where, "below")
    above = [row for _, row in rows[:first]]
    data = [(number, row) for number, row in rows[first:last] if row not in above]
    width = _usual_width([row for _, row in data[:_SAMPLE]])
    titles = [line for _, line in body[:first]]
    remarked = [line for number, line in remarks if number < data[0][0]]
    if separator == "\t" and _is_aligned([row for _, row in data], titles + remarked):
        closed = re.sub(r"\t[ \t]*", "\t", re.sub(r"(?m)^[ \t]+", "", text))
        if closed != text:
            return split_table(closed, where)
    above, commented = (
        [_split_header(line, separator, width) for line in lines] for lines in (titles, remarked)
    )
    names, units = _header(above, width, separator, commented=False)
    has_header_row = names is not None
    if not has_header_row:
        names, units = _header(commented, width, separator, commented=True)
    cells = [row for _, row in data]
    # Empty columns at the left: a table drawn with bars, or set off from a sheet's corner.
    while separator and not any(row[0] for row in [*cells, names or [""]] if row):
        cells = [row[1:] for row in cells]
        names, units = names and names[1:], units and units[1:]
    comments = [line.strip(' \t,;"') for _, line in sorted(remarks + body[:first] + body[last:])]
    lines = [number for number, _ in data]
    return TextTable(str(where), names, units, cells, lines, comments, separator, has_header_row)


def _ignore(line: tuple[int, str], where: object, side: str) -> None:
    log.warning(f"{where}, line {line[0]}: ignored {line[1].strip()[:60]!r}, {side} the table")


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        if '"' not in line:
            return line.split()
        return [a or b for a, b in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)]
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        cells = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in cells]
    return [cell.strip() for cell in cells]


def _split_header(line: str, separator: str | None, width: int) -> list[str]:
    """A header's names, which may be separated otherwise than the rows below it."""
    own = _split(line, separator)
    others = [re.split(rf"\s*{mark}\s*(?![^(\[]*[)\]])", line.strip()) for mark in ",;\t"]
    # Any sentence splits at blanks, so a title of as many words must not pass for names.
    words = [join_brackets(line.split())] if separator == "\t" and "\t" in line else []
    if separator is None and len(own) == width:
        return next((names for names in others if len(names) == width), own)
    return next((names for names in (own, *others, *words) if len(names) == width), own)


def _is_aligned(rows: list[list[str]], titles: list[str]) -> bool:
    """Whether runs of tabs only line up the columns: each row has a value for each name."""
    filled = {tuple(i for i, cell in enumerate(row) if cell) for row in rows}
    for title in titles if len({len(places) for places in filled}) == 1 else []:
        places = tuple(i for i, cell in enumerate(_split(title, "\t")) if cell)
        has_runs = any(each[-1] >= len(each) for each in (*filled, places) if each)
        fits = len(places) > 1 and len(next(iter(filled))) in (len(places), len(title.split()))
        if has_runs and fits and filled != {places}:
            return True
    return False


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, an angle, a date or a limit."""
    plain = _GROUPING.sub("", cell)
    return bool(_NUMBER.fullmatch(plain) or any(k.fullmatch(cell) for k in (_ANGLE, _DATE, _LIMIT)))


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip("[]()")))


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _separator(lines: list[str]) -> str | None:
    """The first separator that splits most rows of numbers and leaves none of them joined."""
    lines = [line for line in lines if re.search(r"\d", line)]
    for separator in "|;\t,":
        rows = [_split(line, separator) for line in lines]
        rows = [row for row in rows if len(row) > 1 and any(map(_is_value, row))]
        joined = [row for row in rows if any(map(_holds_several_numbers, row))]
        plain = [line for line in lines if separator not in line and _holds_several_numbers(line)]
        if len(rows) > 2 * len(joined) and len(rows) >= len(plain):
            return separator
    return None


def _holds_several_numbers(cell: str) -> bool:
    words = cell.split()
    return sum(map(_is_value, words)) > 1 and _is_value(words[-1]) and not _is_value(cell)


def _data_span(rows: list[list[str]], separator: str | None) -> tuple[int, int]:
    """The first row of data or below a header, and the row after the last."""

    def n_values(row: list[str]) -> int:
        return sum(map(_is_value, row))

    counts = [n_values(row) for row in rows[:_SAMPLE]]
    if not any(counts):
        return 0, 0
    usual = int(np.median([count for count in counts if count]) + 0.5)
    sample = [row for row, count in zip(rows, counts, strict=False) if count >= usual]
    words = max(sum(not _is_value(c) and not is_null(c) for c in row) for row in sample[-5:])

    def is_data(row: list[str]) -> bool:
        filled = sum(not is_null(cell) for cell in row)
        # Names split at blanks vary in their number of words.
        spare = 3 if separator is None and words else 1
        wordy = filled - n_values(row) > words + spare
        precise = sum(_is_value(cell) and not cell.isdigit() for cell in row) >= max(2, usual - 1)
        return precise or (n_values(row) >= min(2, usual) and not wordy)

    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    width = _usual_width(sample)
    for i in range(min(first + 10, len(rows) - 1)):
        # All that follows a full header is data, however faulty; all before it is not.
        filled = sum(not is_null(cell) for cell in rows[i])
        full = not n_values(rows[i]) and filled >= min(width, usual + words)
        if full and (i <= first or not any(count >= usual for count in counts[:i])):
            first = i + 1
    last = len(rows)
    while last > first and not is_data(rows[last - 1]) and not _is_value(rows[last - 1][0]):
        if len(rows[last - 1]) >= width and n_values(rows[last - 1]) and (separator or words):
            break
        last -= 1
    return first, last


def _header(
    rows: list[list[str]], width: int, separator: str | None, *, commented: bool
) -> tuple[list[str] | None, list[str] | None]:
    """The names and the units among the ``rows`` above the data."""
    rows = [row for row in rows if not any(map(_is_value, row))]
    if separator is None:
        rows = [row if len(row) == width else join_brackets(row) for row in rows]

    def is_units(row: list[str]) -> bool:
        return sum(map(_is_unit, row)) > sum(map(bool, row)) / 2

    for i in reversed(range(len(rows))):
        row = rows[i]
        filled = sum(map(bool, row))
        if separator is None:
            fits = len(row) == width or (not commented and i == len(rows) - 1 and len(row) > 1)
        else:
            fits = filled >= min(2, width) and (len(row) >= width or not commented)
        if fits and not is_units(row):
            below = rows[i + 1] if i + 1 < len(rows) else []
            return row, below if len(below) == len(row) and is_units(below) else None
    return None, None


def join_brackets(words: list[str]) -> list[str]:
    """Put "RA (deg)" back together after a split at blanks."""
    return re.findall(r"\S+(?: (?:\([^)]*\)|\[[^]]*\]))?", " ".join(words))


def _decimal_mark(cells: list[str]) -> str | None:
    """The decimal mark that most of the cells which settle it use; None if none does."""
    votes: Counter[str] = Counter()
    for cell in cells:
        mark = "." if cell.rfind(".") > cell.rfind(",") else ","
        if cell.count(mark) == 1 and _NUMBER.fullmatch(cell) and not _GROUPED[mark].fullmatch(cell):
            votes[mark] += 1
    return votes.most_common(1)[0][0] if votes else None
