"""A light curve as its file holds it, before any column is given a meaning."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.time import Time, TimeDelta

from ...data.names import from_fits_text
from ..files.tables import data_kind
from ..files.text import TextTable

__all__ = ["Sheet", "column_key"]

_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
# OSA leaves the type of a keyword where it has no value for it.
_UNFILLED = {"", "String", "Real", "Integer", "UNKNOWN", "None"}


@functools.lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """A column's name without its case, punctuation and unit: "Rate Err. (c/s)" is rate_err."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", name.replace("+/-", " err "))
    name = re.sub(r"\+ve\b|(?<=[a-zA-Z_ ])\+$|^\+", " plus ", name)
    name = re.sub(r"-ve\b|(?<=[a-zA-Z_ ])-$|^-(?=[a-zA-Z])", " minus ", name)
    name = name.casefold().replace("\u00b1", " err ").replace("\u03c3", " sigma ")
    bare = _BRACKETS.sub(" ", name)
    words = re.findall(r"\d+\.\d+|[^\W_]+", bare) or re.findall(r"[^\W_]+", name)
    return "_".join(words)


@dataclass
class Sheet:
    """One table of a file, with the header that goes with it.

    Columns are known by their index: names in users' files repeat, or are missing. ``roles``
    gives the column of each role, and ``lower`` that of the lower error for one of upper errors.
    """

    where: str
    data: Table | TextTable
    names: list[str]
    units: list[str]
    keywords: dict[str, Any] = field(default_factory=dict)
    rows: np.ndarray | slice = field(default_factory=lambda: slice(None))
    notes: list[str] = field(default_factory=list)
    roles: dict[str, int] = field(default_factory=dict)
    lower: dict[int, int] = field(default_factory=dict)

    @classmethod
    def from_table(cls, table: Table, where: str, keywords: dict | None = None) -> Sheet:
        """Wrap an astropy table; ``keywords`` adds to its ``meta``."""
        merged = {str(k).upper(): v for k, v in {**(keywords or {}), **table.meta}.items()}
        own = (
            "d" if isinstance(c, TimeDelta) else getattr(c, "unit", "") for c in table.itercols()
        )
        units = [str(unit or "") for unit in own]
        return cls(where, table, list(table.colnames), units, merged)

    @property
    def keys(self) -> list[str]:
        """`column_key` of each name."""
        return [column_key(name) for name in self.names]

    def find(self, *keys: str) -> int | None:
        """The column with the first of ``keys`` that any has."""
        own = self.keys
        return next((own.index(key) for key in keys if key in own), None)

    def unit(self, column: int) -> str:
        """A column's unit, from the file or from brackets in its name; empty if there is none."""
        if stated := self.units[column].strip():
            return stated[1:-1] if _BRACKETS.fullmatch(stated) else stated
        # Brackets may also hold the band, and astropy would read "10-20 keV" as 1e-20 keV.
        found = [text.strip() for text in _BRACKETS.findall(self.names[column])]
        return next((text for text in found if not re.match(r"[\d.]+ ?-", text)), "")

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, NaN where it has no value. Durations are in days."""
        if isinstance(self.data, TextTable):
            return self.data.numbers(column)[self.rows]
        values = self.data.columns[column]
        if isinstance(values, TimeDelta):
            return np.asarray(values.to_value("d"))[self.rows]
        if not self.is_text(column) and self.times(column) is None:
            plain = np.array(getattr(values, "unmasked", values), dtype=float)
            return np.where(getattr(values, "mask", False), np.nan, plain)[self.rows]
        cells = [[cell] for cell in self.text(column)]
        where, lines = f"{self.where}, {self.names[column]}", list(range(1, len(cells) + 1))
        return TextTable(where, None, None, cells, lines, [], ",").numbers(0)

    def both_sides(self, column: int) -> np.ndarray:
        """A column of errors; the mean size of the upper and the lower one if it has both."""
        if column not in self.lower:
            return self.numbers(column)
        return (np.abs(self.numbers(column)) + np.abs(self.numbers(self.lower[column]))) / 2

    def text(self, column: int) -> list[str]:
        """A column as text, empty where it has no value."""
        if isinstance(self.data, TextTable):
            cells = np.array(self.data.cells(column), dtype=object)
        else:
            values = self.data.columns[column]
            cells = np.char.strip(np.asarray(values).astype(str)).astype(object)
            cells[np.broadcast_to(getattr(values, "mask", False), cells.shape)] = ""
        return list(cells[self.rows])

    def limits(self, column: int) -> np.ndarray | bool:
        """The rows marked "<", in the column itself or, as journals do, in a column beside it."""
        beside = self.find(f"l_{self.keys[column]}")
        if not self.is_text(column := column if beside is None else beside):
            return False
        return np.array([cell.startswith(("<", "\u2264")) for cell in self.text(column)], bool)

    def booleans(self, column: int) -> np.ndarray:
        """A column of yes and no, however it is spelled."""
        if not self.is_text(column):
            return np.nan_to_num(self.numbers(column)) != 0
        yes = {"true", "t", "yes", "y", "1", "1.0"}
        return np.array([cell.lower() in yes for cell in self.text(column)], dtype=bool)

    def times(self, column: int) -> Time | None:
        """A column that already holds times, or None."""
        if isinstance(self.data, TextTable):
            return None
        values = self.data.columns[column]
        if data_kind(values) == "M":
            values = Time(np.asarray(values), scale="utc")
        return values[self.rows] if isinstance(values, Time) else None

    def is_text(self, column: int) -> bool:
        """Whether a column is stored as text, as all of a text file's are."""
        if isinstance(self.data, TextTable):
            return True
        return data_kind(self.data.columns[column]) in "SUO"

    def size(self, column: int) -> int | None:
        """How many values a vector column has in a row; None for a plain column."""
        shape = () if isinstance(self.data, TextTable) else self.data.columns[column].shape[1:]
        return int(np.prod(shape)) if shape else None

    def place(self, row: int) -> str:
        """Where a row is, for messages."""
        if isinstance(self.data, TextTable):
            return f"{self.where}, line {np.array(self.data.lines)[self.rows][row]}"
        return f"{self.where}, row {np.arange(len(self.data))[self.rows][row] + 1}"

    def number(self, *keywords: str) -> float | None:
        """The first of ``keywords`` that holds a finite number."""
        for keyword in keywords:
            try:
                value = float(self.keywords.get(keyword))  # type: ignore[arg-type]
            except (TypeError, ValueError):
                continue
            if np.isfinite(value):
                return value
        return None

    def word(self, *keywords: str) -> str | None:
        """The first of ``keywords`` that holds text."""
        for keyword in keywords:
            value = self.keywords.get(keyword)
            if isinstance(value, str) and value.strip() not in _UNFILLED:
                return from_fits_text(value) if "SPISEGV" in self.keywords else value.strip()
        return None

    @property
    def source(self) -> str | None:
        """The source's name, if the file gives it."""
        return self.word("SRC_NAME", "OBJECT", "NAME", "SOURCE", "SOURCE_NAME")

    @property
    def position(self) -> tuple[float, float] | None:
        """The source's RA and Dec in degrees, if the file gives them."""
        ra, dec = self.number("RA_OBJ", "RA"), self.number("DEC_OBJ", "DEC")
        return None if ra is None or dec is None or abs(dec) > 90 else (ra, dec)

    @property
    def instrument(self) -> str | None:
        """The instrument's name, if the file gives it or its layout tells."""
        telescope, detector = self.word("TELESCOP"), self.word("DETNAM")
        name = detector if detector == "ISGRI" else self.word("INSTRUME", "INSTRUMENT")
        if name and telescope and telescope.upper() not in name.upper():
            name = f"{telescope}/{name}"
        return (name and name.replace("SWIFT", "Swift")) or telescope
