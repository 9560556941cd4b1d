"""Tables in the standard formats, which are recognised here and read by astropy."""

from __future__ import annotations

import io
import re
import warnings

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

__all__ = ["data_kind", "fits_table", "standard_table"]

# How each format begins.
_SIGNS = {
    "ascii.ecsv": r"\A# %ECSV",
    "votable": r"\A<(\?xml|VOTABLE)",
    "ascii.tdat": r"^<HEADER>",
    "ascii.cds": r"^Byte-by-byte Description",  # the journals' MRT too
    "ascii.ipac": r"\A(\\.*\n)*\|.*\|\s*\n\|\s*(char|int|long|double|float|real)\s*\|",
    "ascii.rdb": r"\A(#.*\n)*[^#\n].*\n\d*[NS](\t\d*[NS])+$",
}
# Astropy would pass over such a row as a comment.
_FAULTY_ROW = re.compile(r"^#(N/A|(VALUE|REF|NUM|NULL|DIV/0)!|NAME\?)", re.MULTILINE)


def standard_table(text: str, where: object) -> Table | None:
    """The table in a text of ECSV, VOTable, tdat, CDS, MRT, IPAC or RDB; None for any other."""
    text = text.lstrip()
    signs = (name for name, sign in _SIGNS.items() if re.search(sign, text[:200_000], re.M))
    if (format := next(signs, None)) is None:
        return None
    content: object = [line for line in text.split("\n") if line.strip()]
    if format == "ascii.ecsv":  # a quoted cell may hold an empty line
        content = text.strip().split("\n")
    if fault := _FAULTY_ROW.search(text):
        raise ValueError(f"{where}: a row begins with the spreadsheet's error {fault[0]}")
    options = {"guess": False}
    if format == "votable":
        if re.search(r"<(\w+:)?STREAM[^>]*\shref", text):
            raise ValueError(f"{where}: its rows are in another file, which is not followed")
        # The text is decoded already, whatever encoding it declares.
        content = io.BytesIO(re.sub(r"\A<\?xml[^>]*>", '<?xml version="1.0"?>', text).encode())
        options = {"use_names_over_ids": True}
    try:
        with warnings.catch_warnings(action="ignore"):
            return Table.read(content, format=format, **options)
    except Exception as error:  # astropy's parsers raise errors of many kinds
        name, cause = format.removeprefix("ascii.").upper(), " ".join(str(error).split())[:200]
        raise ValueError(f"{where}: damaged {name} file ({cause})") from error


def data_kind(column: object) -> str:
    """NumPy's letter for a column's type; "f" for those that have none, such as times."""
    return getattr(getattr(column, "dtype", None), "kind", "f")


def fits_table(hdu: fits.BinTableHDU | fits.TableHDU) -> Table:
    """The columns of anyone's FITS table, with nulls as NaN, and without their units."""
    table = Table(meta={"EXTNAME": hdu.name})
    for column in hdu.columns:
        values, scale = np.asarray(hdu.data[column.name]), str(column.coord_type).lower()
        if re.match(r"\d*[PQ]A", str(column.format)):
            # Text of variable length comes as arrays of letters, whose blanks numpy would strip.
            values = np.array(["".join(np.asarray(row).tolist()) for row in values], dtype=str)
        elif scale in Time.SCALES and values.shape[1:] == (2,):
            # Astropy writes a Time as the two halves of a JD, whatever the time keywords say.
            values = Time(*values.astype(float).T, format="jd", scale=scale)
        elif column.null is not None and values.dtype.kind == "i":
            values = np.where(values == column.null, np.nan, values)
        table[column.name] = values
    return table
