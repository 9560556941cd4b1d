"""Folders of raw or fetched science windows as one observation."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from tqdm.auto import tqdm

from ..._cores import usable_cores
from ...data.energy import matching_edges
from ...data.limits import check_limit
from ...data.observation import POINTING_COLUMNS, Observation, dropped_table
from ...data.selection import cuts_by_id
from ...instrument.detectors import (
    N_DETECTORS,
    N_RESPONSE_DETECTORS,
    PULSE_SHAPE_DETECTORS,
    live_detectors,
)
from .channels import (
    EVENT_KINDS,
    PULSE_SHAPE_EFFICIENCY,
    channels_for,
    pulse_shape_channels,
)
from .events import MEMBERS
from .names import FILES, find_file, holds_windows, not_a_pointing, window_folders
from .store import LIST, FetchedFolder
from .tables import UnknownLayout, Unusable
from .window import Window, read_window

__all__ = ["is_archive_data", "read_windows", "tally", "window_files"]

log = logging.getLogger(__name__)

_MOST_THREADS = 4  # each holds one window's events, about 40 MB


class _Source(NamedTuple):
    """How to get a window in given channels, and its start (IJD) if that is known already."""

    read: Callable[[np.ndarray], Window]
    tstart: float = np.nan


def is_archive_data(path: Path) -> bool:
    """Whether `read_windows` takes this path. An OSA group may have a ``scw`` folder too."""
    return FetchedFolder.is_at(path) or (holds_windows(path) and not any(path.glob("og_*.fits*")))


def window_files(path: Path) -> list[Path]:
    """Every file that `read_windows` takes data from."""
    if FetchedFolder.is_at(path):
        folder = FetchedFolder.open(path)
        return [path / LIST, *(folder.file(w) for w in sorted(folder.entries) if folder.has(w))]
    folders = [each for window, each in window_folders(path).items() if not not_a_pointing(window)]
    return [file for each in folders for name in FILES if (file := find_file(each, name))]


def read_windows(
    paths: Sequence[Path],
    edges: np.ndarray | None = None,
    events: str = "auto",
    selection: Mapping[str, Any] | None = None,
) -> Observation:
    """Read folders of science windows, raw or fetched, in time order.

    Parameters
    ----------
    paths : list of Path
    edges : ndarray, optional
        The channels' edges in keV.
    events : {"auto", "singles", "multiples"}, optional
        See ``SPIDataset.read``.
    selection : dict, optional
        Options of ``select``. Windows that their id alone rules out are not opened.
    """
    edges = channels_for() if edges is None else np.asarray(edges, dtype=float)
    label = str(paths[0])
    if events not in EVENT_KINDS:
        raise ValueError(f"events must be one of {', '.join(EVENT_KINDS)}, not {events!r}")
    if edges.ndim != 1 or edges.size < 2 or not (np.diff([0, *edges, 1e5]) > 0).all():
        raise ValueError(f"{label}: the energy edges must be two or more rising energies in keV")
    check_limit("bands", edges.size - 1, label)
    sources = _sources(paths)
    unwanted = cuts_by_id(list(sources), selection or {})
    wanted = {window: source for window, source in sources.items() if window not in unwanted}
    rows = _Rows(edges, events)
    check_limit("unpacked bytes", 8 * len(wanted) * rows.valid.size, label)

    pointings: list[tuple[object, ...]] = []
    lost, switched_off = {}, []
    counts = np.zeros((len(wanted), *rows.valid.shape))
    livetime, tracer = np.zeros((2, *counts.shape[:2]))
    for window, result in zip(wanted, _in_parallel(list(wanted.values()), edges), strict=True):
        if isinstance(result, str):
            lost[window] = result
            continue
        n = len(pointings)
        counts[n], livetime[n], tracer[n] = rows.of(result)
        pointings.append((window, int(window[:4]), result.tstart, result.tstop, *result.axes))
        if (live_detectors(result.tstop)[0] & (result.livetime[:N_DETECTORS] == 0)).any():
            switched_off.append(window)
    if not pointings:
        raise ValueError(f"{label}: no science window can be used: {tally(lost | unwanted)}")

    n, gone = len(pointings), dict(sorted((lost | unwanted).items()))
    data = Observation(
        Table(rows=pointings, names=POINTING_COLUMNS),
        counts[:n],
        np.broadcast_to(rows.valid, counts[:n].shape),
        livetime[:n],
        rows.detectors,
        edges,
        tracer=tracer[:n],
        dropped=dropped_table(list(gone), [sources[w].tstart for w in gone], list(gone.values())),
        origin=tuple(map(str, paths)),
    )
    log.info(f"{data.label}: {n} science windows read, {len(gone)} dropped")
    if lost:
        level = logging.INFO if all(map(not_a_pointing, lost)) else logging.WARNING
        data = data.noted(f"{data.label}: dropped {len(lost)} window(s): {tally(lost)}", level)
    if unwanted:
        data = data.noted(f"the selection left out {tally(unwanted)}", logging.INFO)
    if switched_off:
        data = data.noted(
            f"{data.label}: left out detectors that were off for all or part of "
            f"{len(switched_off)} window(s), such as {switched_off[0]}"
        )
    if rows.pulse_shape.any():
        low, high = edges[:-1][rows.pulse_shape][0], edges[1:][rows.pulse_shape][-1]
        data = data.noted(
            f"{low:g}-{high:g} keV: took only the single events with a pulse-shape trigger "
            f"(detectors 200-218), and assumed its efficiency to be {PULSE_SHAPE_EFFICIENCY}",
            logging.INFO,
        )
    return Observation.join([data])


def tally(reasons: Mapping[str, str], most: int = 3) -> str:
    """The commonest reasons in one line, each with its first windows."""
    groups: dict[str, list[str]] = {}
    for window, reason in reasons.items():
        groups.setdefault(reason, []).append(window)
    parts = []
    for reason, windows in sorted(groups.items(), key=lambda item: -len(item[1]))[: most + 2]:
        more = f" and {len(windows) - most} more" if len(windows) > most else ""
        parts.append(f"{', '.join(windows[:most])}{more} ({reason})")
    return "; ".join(parts) + ("; and others" if len(groups) > len(parts) else "")


class _Rows:
    """The dataset's detectors for a kind of events, and the channels in which each is valid."""

    def __init__(self, edges: np.ndarray, events: str) -> None:
        self.pulse_shape = pulse_shape_channels(edges) & (events != "singles")
        valid = np.ones((N_RESPONSE_DETECTORS + N_DETECTORS, edges.size - 1), dtype=bool)
        valid[:N_DETECTORS] = ~self.pulse_shape
        valid[N_DETECTORS:N_RESPONSE_DETECTORS] = events == "multiples"
        valid[N_RESPONSE_DETECTORS:] = self.pulse_shape
        self.used = valid.any(axis=1)
        self.valid = valid[self.used]
        self.detectors = np.append(range(N_RESPONSE_DETECTORS), PULSE_SHAPE_DETECTORS)[self.used]
        groups = [*MEMBERS, *MEMBERS[:N_DETECTORS]]
        self._first_member = np.array([group[0] for group in groups])[self.used]

    def of(self, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A window's counts, live times and tracer on these detectors."""
        counts = window.counts.copy()
        counts[:N_DETECTORS] += counts[N_RESPONSE_DETECTORS:]  # as OSA's detectors 0-18
        livetime = np.append(
            window.livetime, PULSE_SHAPE_EFFICIENCY * window.livetime[:N_DETECTORS]
        )
        return counts[self.used], livetime[self.used], window.tracer[self._first_member]


def _sources(paths: Sequence[Path]) -> dict[str, _Source]:
    """Each window once, however many folders have it."""
    present, absent = {}, {}
    for path in paths:
        if not FetchedFolder.is_at(path):
            for window, raw in window_folders(path).items():
                present[window] = _Source(partial(read_window, window, raw))
            continue
        folder = FetchedFolder.open(path)
        for window, entry in folder.entries.items():
            if folder.has(window):
                present[window] = _Source(partial(_stored, folder, window), entry.tstart)
            else:
                reason = entry.reason or "its binned file is gone; fetch again"
                absent[window] = _Source(partial(_absent, reason), entry.tstart)
    return dict(sorted((absent | present).items()))


def _absent(reason: str, edges: np.ndarray) -> Window:
    raise Unusable(reason)


def _stored(folder: FetchedFolder, name: str, edges: np.ndarray) -> Window:
    try:
        window = folder.read(name)
    except ValueError as error:
        raise ValueError(f"{error}; if it is damaged, remove it and fetch again") from None
    own, found = window.edges, matching_edges(edges, window.edges)
    if (found < 0).any() or (np.diff(found) == 0).any():
        edge = edges[found.argmin() if found.min() < 0 else np.diff(found).argmin()]
        above = np.searchsorted(own, edge).clip(1, own.size - 1)
        raise ValueError(
            f"{folder.path}: {edge:g} keV is not a channel edge; the nearest are "
            f"{own[above - 1]:g} and {own[above]:g} keV"
        )
    counts = np.add.reduceat(window.counts[:, : found[-1]], found[:-1], axis=1)
    return Window(**{**vars(window), "edges": edges, "counts": counts})


def _in_parallel(sources: list[_Source], edges: np.ndarray) -> Iterator[Window | str]:
    """Each window, or the reason for dropping it. Unzipping lets other threads run."""

    def attempt(source: _Source) -> Window | str:
        try:
            return source.read(edges)
        except Unusable as reason:
            return str(reason)
        except UnknownLayout as error:
            raise ValueError(f"{error}; exclude this window to read the others") from None

    n_threads = min(usable_cores(), _MOST_THREADS)
    quiet = None if log.isEnabledFor(logging.INFO) else True
    pending: deque[Future[Window | str]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for source in tqdm(sources, "Reading windows", delay=2, leave=False, disable=quiet):
            pending.append(pool.submit(attempt, source))
            if len(pending) > n_threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
