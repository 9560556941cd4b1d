"""The tables of a science window's files, read in one pass while they are unzipped.

astropy would hold the whole unzipped file, and copy each column again to make it unsigned.
"""

from __future__ import annotations

import gzip
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits

from ..files.fitsfile import next_header, open_bytes

__all__ = [
    "Damaged",
    "StreamedTable",
    "UnknownLayout",
    "Unusable",
    "on_board_seconds",
    "open_tables",
]

_BLOCK = 2880
_CHUNK = 1 << 20  # bytes: the rows in hand stay in the processor's cache
_TICKS_PER_SECOND = 2**20
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BITS = dict(L=8, X=1, B=8, I=16, J=32, K=64, A=8, E=32, D=64, C=64, M=128, P=64, Q=128)
_DAYS, _DEGREES = ("d", "day", "days", "ijd"), ("deg", "degree", "degrees")
_UNITS = {"ENERGY": ("kev",), "TIME": _DAYS, "START": _DAYS, "STOP": _DAYS, "RA_SCX": _DEGREES}

# For each column: the FITS types that it may have, and its number of values in a row.
Layout = Mapping[str, tuple[str, int]]


class Unusable(ValueError):
    """A window that must be dropped. Its text is the reason."""


class Damaged(Unusable):
    """A file that is cut short or corrupt: another copy of it may be sound."""


class UnknownLayout(ValueError):
    """A sound file whose tables are not those that we know."""

    def __init__(self, path: Path, cause: str) -> None:
        self.path, self.cause = path, f"unknown layout, {cause}"
        super().__init__(f"{path}: {self.cause}")


class StreamedTable:
    """An extension whose rows are next in a stream, and can be read once."""

    def __init__(self, header: fits.Header, size: int, stream: IO[bytes], path: Path) -> None:
        self.header, self.path, self._stream = header, path, stream
        self.name = str(header.get("EXTNAME", "")).strip()
        self._left, self._padding = size, -size % _BLOCK

    def __len__(self) -> int:
        return int(self.header.get("NAXIS2", 0))

    def keyword(self, name: str) -> str:
        """A keyword as text; empty if there is none."""
        return str(self.header.get(name, "")).strip()

    def chunks(self, layout: Layout) -> Iterator[np.ndarray]:
        """Runs of rows with these columns, as stored: see `values`."""
        dtype = self._dtype(layout)
        step = max(1, _CHUNK // dtype.itemsize)
        for first in range(0, len(self), step):
            yield np.frombuffer(self._take(min(step, len(self) - first) * dtype.itemsize), dtype)

    def read(self, layout: Layout) -> dict[str, np.ndarray]:
        """The `values` of whole columns."""
        dtype = self._dtype(layout)
        rows = np.frombuffer(self._take(len(self) * dtype.itemsize), dtype)
        return {name: self.values(rows, name) for name in layout}

    def values(self, rows: np.ndarray, name: str) -> np.ndarray:
        """A column of ``rows`` in native byte order, with its offset: unsigned ones have one."""
        stored, zero = rows[name], self.header.get(f"TZERO{self._numbers[name]}", 0)
        if not zero:
            return stored.astype(stored.dtype.newbyteorder("="))
        return stored + np.float64(zero)

    def unknown(self, cause: str) -> UnknownLayout:
        """The error for a table that is not as expected."""
        return UnknownLayout(self.path, f"{self.name} {cause}")

    def finish(self) -> None:
        """Pass over the rows that were not read."""
        while self._left:
            self._take(min(self._left, _CHUNK))
        self._stream.read(self._padding)

    def _take(self, size: int) -> bytes:
        data = self._stream.read(size)
        if len(data) < size:
            raise Damaged(f"{self.path.name} is cut short")
        self._left -= size
        return data

    def _dtype(self, layout: Layout) -> np.dtype:
        header, offset, fields = self.header, 0, {}
        self._numbers: dict[str, int] = {}
        for number in range(1, header.get("TFIELDS", 0) + 1):
            name, form = self.keyword(f"TTYPE{number}").upper(), self.keyword(f"TFORM{number}")
            if not (match := re.match(rf"(\d*)([{''.join(_BITS)}])", form)):
                raise self.unknown(f"has the column {name} in the format {form!r}")
            width, code = int(match[1] or 1), match[2]
            if name in layout:
                codes, wanted = layout[name]
                if code not in codes or width != wanted or header.get(f"TSCAL{number}", 1) != 1:
                    raise self.unknown(f"has {name} as {form}, not as a plain {wanted}{codes[0]}")
                unit = self.keyword(f"TUNIT{number}").lower()
                if unit and unit not in _UNITS.get(name, (unit,)):
                    raise self.unknown(f"has {name} in {unit!r}, not in {_UNITS[name][0]!r}")
                fields[name] = ((_NUMBERS[code], (width,)) if width > 1 else _NUMBERS[code], offset)
                self._numbers[name] = number
            offset += -(-width * _BITS[code] // 8)
        if lacking := [name for name in layout if name not in fields]:
            raise self.unknown(f"has no column {lacking[0]}")
        if offset != header["NAXIS1"]:
            raise self.unknown("has columns that do not fill its rows")
        formats, offsets = zip(*fields.values(), strict=True)
        return np.dtype(
            {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": offset}
        )


@contextmanager
def open_tables(path: Path) -> Iterator[Iterator[StreamedTable]]:
    """Give the binary tables of a file in turn. Go on to the end, where gzip checks its sum.

    Raises
    ------
    Damaged
        If it is not a whole FITS file.
    """
    with open_bytes(path) as stream:
        try:
            try:
                yield _tables(stream, path)
            except ValueError:
                # A wrong bit unpacks to nonsense long before the sum at the end gives it away.
                while stream.read(_CHUNK):
                    pass
                raise
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise Damaged(f"{path.name} is cut short or corrupt") from None


def _tables(stream: IO[bytes], path: Path) -> Iterator[StreamedTable]:
    first = b"SIMPLE  ="
    while (block := stream.read(_BLOCK)).startswith(first):
        table = _next_table(block, stream, path)
        if table.keyword("XTENSION") == "BINTABLE":
            yield table
        table.finish()
        first = b"XTENSION="
    if first == b"SIMPLE  =":
        raise Damaged(f"{path.name} is not a FITS file")
    if block.strip(b"\0 ") or stream.read(1):
        raise Damaged(f"{path.name} has stray bytes after its last table")


def _next_table(block: bytes, stream: IO[bytes], path: Path) -> StreamedTable:
    try:
        text, size, _ = next_header(block, stream, path)
        return StreamedTable(fits.Header.fromstring(text), size, stream, path)
    except (ValueError, fits.VerifyError):
        fault = "has a damaged header" if stream.read(1) else "is cut short"
        raise Damaged(f"{path.name} {fault}") from None


def on_board_seconds(words: np.ndarray) -> np.ndarray:
    """``OB_TIME``, four 16-bit words with the most significant first, in seconds."""
    return (words.astype(np.int64) % 2**16) @ (2 ** np.array([48, 32, 16, 0])) / _TICKS_PER_SECOND
