"""The kinds of file that hold a list of sources: FITS, text tables, JSON and ds9 regions."""

from __future__ import annotations

import json
import logging
import re
import warnings
from pathlib import Path

from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from regions import Regions, SkyRegion

from ...data.limits import LIMITS, check_limit
from ..files.fitsfile import check_rows, is_fits, open_fits
from ..files.tables import fits_table, standard_table
from ..files.text import TextTable, join_brackets, read_text, split_table
from .columns import find_columns, has_position, source_table, split_position

__all__ = ["read_source_table"]

log = logging.getLogger(__name__)

_DS9 = re.compile(
    r"^# Region file format: DS9|(^|;)\s*[-+]?(point|circle|ellipse|box|annulus|polygon)\s*\(\s*\d"
    r"|^(fk[45]|icrs|j2000|b1950|galactic)\s*(;|$)",
    re.IGNORECASE | re.MULTILINE,
)
_DS9_SHAPE = re.compile(r"(?:^|;)\s*[-+]?[a-z]+[ (]+[-+]?\d", re.IGNORECASE | re.MULTILINE)
# A row of a VOTable, or a line with a digit that is no comment.
_ROW = re.compile(r"<TR>|^(?![ \t]*[#<])[^\d\n]*\d", re.MULTILINE)
_PROSE = frozenset(["and", "are", "in", "of", "the", "with"])  # a remark, not a header
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d+")
_ANGLE = re.compile(r"[-+]?[\d.][\d.,:hdms\u00b0'\"\u2032\u2033 ]*")


def read_source_table(path: Path) -> Table:
    """The sources in a file, in the columns of `source_table`."""
    if is_fits(path):
        return source_table(_from_fits(path), path)
    text = read_text(path, line_limit="lines of a catalogue")
    if not text.strip():
        raise ValueError(f"{path}: the file is empty")
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        return source_table(_from_json(text, path), path)
    # Refused before any row is parsed; the margin is for titles, and the exact count comes later.
    if (n_rows := sum(1 for _ in _ROW.finditer(text))) > 1.1 * LIMITS["sources"] + 1000:
        check_limit("sources", n_rows, path)
    if (table := standard_table(text, path)) is not None:
        return source_table(table, path)
    if _DS9.search(text):
        return source_table(_from_ds9(text, path), path)
    # A spreadsheet that did not split at bars saves each line as one quoted cell.
    text = re.sub(r'(?m)^"([^",;\t\n]*\|(?:[^"\n]|"")*)"$', lambda m: m[1].replace('""', '"'), text)
    loose = split_table(text, path)
    return source_table(_from_text(loose, text.split("\n")), path, loose.lines)


def _from_fits(path: Path) -> Table:
    check_rows(path, "sources")
    with open_fits(path) as hdus:
        for hdu in (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)):
            if has_position(hdu.columns.names):
                table = fits_table(hdu)
                for column in hdu.columns:
                    if (column.unit or "").lower().startswith(("rad", "h")):
                        table.rename_column(column.name, f"{column.name} ({column.unit})")
                return table
    raise ValueError(f"{path}: not a catalogue, none of its tables has columns of RA and Dec")


def _from_json(text: str, path: Path) -> Table:
    """MMODA's catalogue, a list of rows, or a mapping of columns."""
    check_limit("JSON values", text.count(",") + 1, path)
    try:
        data = json.loads(text)
        if "cat_column_list" not in data:
            return Table(data)
        table = Table(data["cat_column_list"], names=data["cat_column_names"])
        frame, unit = data.get("cat_frame", "fk5"), data.get("cat_coord_units", "deg")
        angles = (table[data.get(f"cat_{a}_name", b)] for a, b in (("lon", "ra"), ("lat", "dec")))
        table["position"] = SkyCoord(*angles, unit=unit, frame=frame)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"{path}: not a table of sources in JSON ({cause})") from error
    return table


def _from_ds9(text: str, path: Path) -> Table:
    check_limit("sources", n_shapes := sum(1 for _ in _DS9_SHAPE.finditer(text)), path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            regions = Regions.parse(text, format="ds9")
        except (ValueError, KeyError, TypeError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise ValueError(f"{path}: not a valid ds9 region file: {cause}") from error
    # The parser skips what it cannot read, and a missing source spoils its neighbours' fluxes.
    if caught and len(regions) < n_shapes:
        raise ValueError(f"{path}: not all regions can be read: {caught[0].message}")
    rows = []
    for number, region in enumerate(regions, start=1):
        if not isinstance(region, SkyRegion):
            raise ValueError(f"{path}: region {number} is in pixels; save it in fk5 or icrs")
        if not region.meta.get("include", True) or not hasattr(region, "center"):
            log.warning(f"{path}: skipped region {number}, which is excluded or has no centre")
            continue
        centre = region.center.icrs
        name = getattr(region, "text", None) or region.meta.get("text", "")
        rows.append((str(name), centre.ra.deg, centre.dec.deg))
    return Table(rows=rows or None, names=["name", "ra", "dec"], dtype=[str, float, float])


def _from_text(loose: TextTable, lines: list[str]) -> Table:
    headers = _stated_headers(loose)
    if headers is None:
        headers = _assumed_headers(loose)
        log.info(f"{loose.where}: has no header; took its columns as {', '.join(headers)} (J2000)")
    roles = find_columns(headers)
    if loose.units and len(loose.units) == len(headers):
        headers = [f"{h} ({unit})" for h, unit in zip(headers, loose.units, strict=True)]
    if loose.separator is None:
        name = roles.get("name")
        rows = [
            _regroup(row, lines[line - 1], len(headers), name, f"{loose.where}, line {line}")
            for row, line in zip(loose.rows, loose.lines, strict=True)
        ]
        columns = [list(column) for column in zip(*rows, strict=True)]
    else:
        for row, line in zip(loose.rows, loose.lines, strict=True):
            if any(row[len(headers) :]):
                raise ValueError(
                    f"{loose.where}, line {line}: more cells than the {len(headers)} "
                    f"columns; quote any cell that holds a {loose.separator!r}"
                )
        columns = [loose.cells(i) for i in range(len(headers))]
    table = Table()
    for header, column in zip(headers, columns, strict=True):
        if header and header not in table.colnames:
            table[header] = column
    return table


def _stated_headers(loose: TextTable) -> list[str] | None:
    if loose.names and loose.has_header_row:
        if has_position(loose.names):
            return loose.names
        if len(loose.names) == loose.n_columns:
            found = ", ".join(loose.names[:12])
            raise ValueError(f"{loose.where}: no columns of RA and Dec (J2000) among {found}")
    for comment in reversed(loose.comments):
        if loose.separator and loose.separator in comment:
            words = [word.strip(' "') for word in comment.split(loose.separator)]
        else:
            words = join_brackets(comment.split())
        if has_position(words) and not _PROSE & {word.lower() for word in words}:
            return words
    return None


def _assumed_headers(loose: TextTable) -> list[str]:
    """Without a header, a row is a name, RA and Dec; or RA, Dec and perhaps a name."""
    rows = loose.rows
    if loose.separator is None:
        rows = [split_position(" ".join(row)) for row in rows]
    elif max(sum(map(bool, row)) for row in rows) > 3:
        raise ValueError(f"{loose.where}: add a header that names the columns name, ra and dec")
    if not all(len(row) > 1 and _ANGLE.fullmatch(row[0]) for row in rows):
        return ["name", "ra", "dec"]
    if all(sum(map(bool, row)) == 2 for row in rows):
        return ["ra", "dec"]
    if all(_ANGLE.fullmatch(row[1]) for row in rows) and not all(
        _ANGLE.fullmatch(row[min(2, len(row) - 1)]) for row in rows
    ):
        return ["ra", "dec", "name"]
    if any(_ANGLE.fullmatch(row[1]) and not row[0].isdigit() for row in rows):
        raise ValueError(f"{loose.where}: add a header that names the columns name, ra and dec")
    return ["name", "ra", "dec"]


def _regroup(row: list[str], line: str, width: int, name: int | None, label: str) -> list[str]:
    """Undo the split at blanks inside a name and inside angles."""
    if len(row) == width:
        return row
    if len(aligned := re.split(r"\s{2,}|\t", line.strip())) == width:
        return [cell.strip('"') for cell in aligned]
    words = split_position(" ".join(row))
    extra = len(words) - width
    if extra == 0:
        return words
    if extra > 0 and name is not None:
        inside = words[name : name + extra + 1]
        # Numbers inside the name are more likely a position, pushed left by other columns.
        numbers = sum(word.lstrip("+-").isdigit() for word in inside[1:])
        angles = any(_DECIMAL.fullmatch(word) or ":" in word for word in inside[1:])
        if numbers < 2 and not angles:
            return [*words[:name], " ".join(inside), *words[name + extra + 1 :]]
    raise ValueError(
        f"{label}: {len(words)} words for {width} columns; separate the cells with commas, "
        "under a header that names each column"
    )
