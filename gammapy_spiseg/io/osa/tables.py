"""The columns of OSA's tables as plain arrays, and its background tracer for each pointing."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from ...data.limits import check_limit
from ...instrument.detectors import N_DETECTORS, response_detectors
from ..files.fitsfile import open_fits, read_headers

__all__ = ["MemberTable", "check_size", "mean_tracer"]

# On-board time is a 64-bit count of 2**-20 s, stored as four 16-bit words.
_OBT_SECONDS = 2.0 ** np.array([28, 12, -4, -20])
# The tracer is sampled a few times an hour; a longer step spans a gap in the data.
_LONGEST_TRACER_STEP = 3 * 3600.0


@dataclass(frozen=True)
class MemberTable:
    """One binary table of an observation group; its errors name the file."""

    path: Path
    hdu: fits.BinTableHDU

    @classmethod
    def read(cls, path: Path, kind: str) -> MemberTable:
        """The HDU named ``kind``."""
        with open_fits(path) as hdus:
            if kind not in hdus or not isinstance(hdus[kind], fits.BinTableHDU):
                raise ValueError(f"{path}: has no {kind} table")
            table = cls(path, hdus[kind])
        if not len(table):
            raise ValueError(f"{path}: its {kind} table is empty")
        return table

    def __len__(self) -> int:
        return self.hdu.header["NAXIS2"]

    def __contains__(self, name: str) -> bool:
        return name in (each.upper() for each in self.hdu.columns.names)

    @property
    def n_channels(self) -> int:
        """The length of a row's spectrum."""
        name = "RATE" if "RATE" in self and "COUNTS" not in self else "COUNTS"
        return np.size(self.hdu.data[self._column(name).name][0])

    def unit(self, name: str) -> str:
        """The unit of a column, or an empty text."""
        return (self._column(name).unit or "").strip()

    def texts(self, name: str) -> np.ndarray:
        """A column of text, shape (rows,)."""
        values = np.asarray(self.hdu.data[self._column(name).name])
        if values.dtype.kind not in "SU" or values.ndim != 1:
            raise ValueError(f"{self.path}: its {name} column does not hold text")
        return np.char.strip(
            np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values
        )

    def numbers(self, name: str, width: int | None = None) -> np.ndarray:
        """A column as floats, NaN where null: (rows, width), or (rows,) if ``width`` is 1."""
        column = self._column(name)
        try:
            values = np.array(self.hdu.data[column.name], dtype=float).reshape(len(self), -1)
        except (TypeError, ValueError):
            raise ValueError(f"{self.path}: its {name} column does not hold numbers") from None
        if width is not None and values.shape[1] != width:
            raise ValueError(f"{self.path}: {name} has {values.shape[1]} values a row, not {width}")
        if isinstance(column.null, int):
            values[values == column.null * (column.bscale or 1) + (column.bzero or 0)] = np.nan
        return values[:, 0] if width == 1 else values

    def on_board_time(self, name: str) -> np.ndarray:
        """A column of on-board times in seconds, shape (rows,)."""
        return self.numbers(name, width=4) @ _OBT_SECONDS

    def _column(self, name: str) -> fits.Column:
        if name not in self:
            raise ValueError(f"{self.path}: has no {name} column")
        return self.hdu.columns[name]


def check_size(path: Path, kind: str) -> int:
    """The rows of the table named ``kind``, by its header alone. Too many channels are refused."""
    header = next((h for h in read_headers(path) if h.get("EXTNAME") == kind), fits.Header())
    for number, name in header["TTYPE*"].items():
        width = re.match(r"\s*(\d+)", str(header.get(number.replace("TYPE", "FORM"))))
        if width and str(name).upper() in ("COUNTS", "RATE"):
            check_limit("bands", int(width[1]), path)
    return header.get("NAXIS2", 0)


def mean_tracer(tracer: MemberTable, pointing: MemberTable, detectors: np.ndarray) -> np.ndarray:
    """The tracer's mean rate over each pointing, shape (N, D); NaN where under half is covered.

    Each of its rows holds from its on-board time to that of the next.
    """
    times, rates = tracer.on_board_time("OB_TIME"), tracer.numbers("RATE")
    order = np.argsort(times)[: np.isfinite(times).sum()]
    times, rates = times[order], rates[order]
    if times.size < 2:
        raise ValueError(f"{tracer.path}: has too few rows")
    steps = np.diff(times)
    usual = np.median(steps)
    held = np.append(np.where(steps > max(_LONGEST_TRACER_STEP, 3 * usual), usual, steps), usual)
    start, stop = pointing.on_board_time("OBT_START"), pointing.on_board_time("OBT_END")

    def integral(values: np.ndarray) -> np.ndarray:
        before = np.cumsum(values * held[:, None], axis=0) - values * held[:, None]
        rows = np.clip(np.searchsorted(times, [start, stop], side="right") - 1, 0, None)
        into = np.clip([start, stop] - times[rows], 0, held[rows])
        at_start, at_stop = before[rows] + values[rows] * into[..., None]
        return at_stop - at_start

    known = np.isfinite(rates) & (rates > 0)
    covered = integral(known.astype(float))
    enough = (covered > 0) & (covered >= 0.5 * (stop - start)[:, None])
    if not enough.any():
        raise ValueError(f"{tracer.path}: does not cover the time of these pointings")
    means = np.where(enough, integral(np.where(known, rates, 0.0)), np.nan) / covered.clip(1e-30)
    # The tracer is for single detectors; events in several follow the whole camera.
    camera = np.ma.masked_invalid(means[:, :N_DETECTORS]).mean(axis=1).filled(np.nan)
    columns = np.minimum(response_detectors(detectors), means.shape[1])
    return np.column_stack([means, camera])[:, columns]
