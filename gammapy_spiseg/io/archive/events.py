"""A window's events and good times, from ``spi_oper.fits``."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...data.times import DAY
from ...instrument.detectors import N_DETECTORS, N_RESPONSE_DETECTORS, PITCH, POSITIONS
from .tables import StreamedTable, UnknownLayout, Unusable, on_board_seconds, open_tables

__all__ = ["MEMBERS", "N_ROWS", "Events", "read_events"]

_SINGLES, _PULSE_SHAPE, _GOOD_TIME = "SPI.-OSGL-ALL", "SPI.-OPSD-ALL", "SPI.-GNRL-GTI"
# The number of detectors hit in an event of each table. The last holds six or more.
_BINNED = {_SINGLES: 1, _PULSE_SHAPE: 1, "SPI.-OME2-ALL": 2, "SPI.-OME3-ALL": 3}
_COUNTED = {"SPI.-OME4-ALL": 4, "SPI.-OME5-ALL": 5, "SPI.-OMEH-ALL": 6}
_NORMAL_MODE = "41"
_MISSION = (1000.0, 9300.0)  # IJD, with some weeks to spare
_CLOCK_TOLERANCE = 1.0  # s; the clock drifts by 2 ms in a window

# The rows of a window's counts: 0-18 singles without a pulse-shape trigger, 19-60 pairs,
# 61-84 triples, and then the singles with one.
N_ROWS = N_RESPONSE_DETECTORS + N_DETECTORS


def _members() -> list[tuple[int, ...]]:
    """The detectors of OSA's pseudo-detectors 0-84: alone, and mutual neighbours."""
    near = np.linalg.norm(POSITIONS[:, None] - POSITIONS, axis=2) < 1.1 * PITCH
    singles, pairs, triples = (
        [
            group
            for group in combinations(range(N_DETECTORS), size)
            if all(near[pair] for pair in combinations(group, 2))
        ]
        for size in (1, 2, 3)
    )
    # OSA goes once round the central detector, so (0, 1, 6) is the sixth and not the second.
    triples.insert(5, triples.pop(1))
    return [*singles, *pairs, *triples]


MEMBERS = _members()


def _row_table(size: int) -> np.ndarray:
    """The row of each tuple of detectors; `N_ROWS` for those that are not neighbours."""
    table = np.full((N_DETECTORS,) * size, N_ROWS, dtype=np.int32)
    for row, group in enumerate(MEMBERS):
        for order in permutations(group) if len(group) == size else ():
            table[order] = row
    return table


_ROWS = {size: _row_table(size) for size in (1, 2, 3)}


class _Run(NamedTuple):
    """Consecutive events of one table, in 13 to 15 bytes each."""

    time: np.ndarray  # IJD
    cell: np.ndarray  # in the flattened histogram, whose first and last columns are overflows
    detectors: np.ndarray  # (n, hits)


@dataclass(frozen=True)
class Events:
    """The events of a window, kept until its good time is known: that is the file's last table.

    ``good`` is (n, 2) in IJD; ``clock`` is the IJD at which the on-board time was zero;
    ``other_hits`` are the hits of events in four or more detectors, which are only counted.
    """

    window: str
    runs: list[_Run]
    n_channels: int
    good: np.ndarray
    clock: float
    other_hits: int

    def histogram(self, good: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Bin the events in these sorted, disjoint intervals (IJD).

        Returns
        -------
        counts : ndarray of int (N_ROWS, C)
        hits : ndarray of int (19,)
            In each detector at all energies, from events in up to three detectors.
        all_hits : float
            The camera's total, with the good time's share of the other events.
        """
        width = self.n_channels + 2
        counts, hits = np.zeros((N_ROWS + 1) * width, int), np.zeros(N_DETECTORS, int)
        bounds, n_good, n_all = good.ravel(), 0, 0
        for time, cell, detectors in self.runs:
            n_all += len(time)
            first, last = np.searchsorted(bounds, [time.min(), time.max()], side="right")
            if not (first == last and first % 2):
                kept = np.searchsorted(bounds, time, side="right") % 2 == 1
                cell, detectors = cell[kept], detectors[kept]
            n_good += len(cell)
            counts += np.bincount(cell, minlength=counts.size)
            hits += np.bincount(detectors.ravel(), minlength=N_DETECTORS)
        all_hits = hits.sum() + self.other_hits * n_good / n_all
        return counts.reshape(-1, width)[:-1, 1:-1], hits, float(all_hits)


class _Channels:
    """``searchsorted(edges, energy, "right")``, by a table over the leading bits of a float32."""

    _SHIFT = 13  # cells of 0.05 to 0.1 % in energy

    def __init__(self, edges: np.ndarray) -> None:
        self.edges = edges
        n_cells = int(np.float32(edges[-1]).view(np.uint32) >> self._SHIFT) + 2
        starts = (np.arange(n_cells + 1, dtype=np.uint32) << self._SHIFT).view(np.float32)
        low, high = (
            np.searchsorted(edges, starts[:-1], side="right"),
            np.searchsorted(edges, starts[1:], side="left"),
        )
        # -1 marks the cells with an edge inside, and the last, which takes negative numbers too.
        self.table = np.where(low == high, low, -1).astype(np.int32)
        self.table[-1] = -1

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        bits = energy.astype(np.float32, copy=False).view(np.uint32)
        channel = self.table.take(bits >> self._SHIFT, mode="clip")
        unsure = np.flatnonzero(channel < 0)
        channel[unsure] = np.searchsorted(self.edges, energy[unsure], side="right")
        return channel


def read_events(path: Path, edges: np.ndarray) -> Events:
    """Read the file, and give each event its channel among ``edges`` (keV)."""
    channels, runs, clocks = _Channels(edges), [], []
    seen, window, other_hits, good = set(), "", 0, np.empty((0, 2))
    with open_tables(path) as tables:
        for table in tables:
            if table.name in seen and table.name in (*_BINNED, _GOOD_TIME):
                raise table.unknown("is there twice")
            seen.add(table.name)
            if (mode := table.keyword("SPIMODE")) not in ("", _NORMAL_MODE):
                raise Unusable(f"SPI is in mode {mode}, not in its normal mode {_NORMAL_MODE}")
            if table.name in _BINNED:
                window = window or table.keyword("SWID")
                for rows in table.chunks(_layout(table.name)):
                    runs.append(_run(table, rows, channels))
                    if table.name == _SINGLES:
                        sample = rows[:: max(1, len(rows) // 8)]
                        seconds = on_board_seconds(table.values(sample, "OB_TIME"))
                        clocks.append(table.values(sample, "TIME") - seconds / DAY)
            elif table.name == _GOOD_TIME:
                columns = table.read({"START": ("D", 1), "STOP": ("D", 1)})
                good = np.column_stack([columns["START"], columns["STOP"]])
            other_hits += _COUNTED.get(table.name, 0) * len(table)
    if lacking := [name for name in (_SINGLES, _PULSE_SHAPE, _GOOD_TIME) if name not in seen]:
        raise UnknownLayout(path, f"it has no table {lacking[0]}")
    if not clocks:
        raise Unusable("no single events")
    if not len(good := good[good[:, 1] > good[:, 0]]):
        raise Unusable("no good time")
    if good.min() < _MISSION[0] or good.max() > _MISSION[1]:
        raise UnknownLayout(path, f"its good time {good[0, 0]:g} is not an IJD")
    return Events(window, runs, len(edges) - 1, good, _clock(np.concatenate(clocks)), other_hits)


def _layout(name: str) -> dict[str, tuple[str, int]]:
    hits = _BINNED[name]
    layout = {"DETE": ("BIJ", hits), "ENERGY": ("ED", hits), "TIME": ("D", 1)}
    return layout | {"OB_TIME": ("I", 4)} if name == _SINGLES else layout


def _run(table: StreamedTable, rows: np.ndarray, channels: _Channels) -> _Run:
    detectors = table.values(rows, "DETE").reshape(len(rows), -1)
    if detectors.min() < 0 or detectors.max() >= N_DETECTORS:
        odd = detectors.max() if detectors.min() >= 0 else detectors.min()
        raise table.unknown(f"has events of detector {odd:g}, which is not one of 0 to 18")
    detectors = detectors.astype(np.uint8, copy=False)
    energy = table.values(rows, "ENERGY")
    if energy.ndim == 1:
        row = detectors[:, 0].astype(np.int32)
        row += N_RESPONSE_DETECTORS * (table.name == _PULSE_SHAPE)
    else:
        row, energy = _ROWS[energy.shape[1]][tuple(detectors.T)], energy.sum(axis=1)
    cell = row * (len(channels.edges) + 1) + channels(energy)
    return _Run(table.values(rows, "TIME"), cell, detectors)


def _clock(offsets: np.ndarray) -> float:
    """The offset of IJD from on-board time, which is no mission constant."""
    known = offsets[np.isfinite(offsets)]
    clock = np.median(known) if known.size else np.nan
    if np.mean(np.abs(offsets - clock) * DAY < _CLOCK_TOLERANCE) < 0.9:
        raise Unusable("the events' TIME and OB_TIME disagree")
    return float(clock)
