"""A pass over the places where the telescope leaves a field and comes back to it.

In an archive, a source's next exposure may be hundreds of exposures away. No window of adjacent
exposures can then move a change point from one visit to the next, or add a flare that fills a
visit. These windows take their candidates from the visits to one field, and skip what is between.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..linear.scattered_window import open_scattered_window
from .objective import TOLERANCE, Fronts, advance, total_cost
from .running_search import Search
from .window_passes import keeps_lengths, piece_edges
from .window_search import search_window

__all__ = ["Revisit", "run_revisits"]

_PIECE_LENGTH = 5000
_REACH = 2000  # exposures from a window's first to its last, at most
_MAX_CHANGES = 400  # and change points between them, whose number cubed is its set-up time
_ABSENCE = 64  # a source that is back sooner is left to the windows of adjacent exposures
_IN_VIEW = 0.1  # of a source's information in the window's first exposure
_LEAST_SHARE = 0.3  # of the exposures, that must be in such windows
_FRONT_SPACING = 64


class Revisit(NamedTuple):
    """The shape of a pass's windows, and how hard they are tried."""

    length: int  # exposures of the field in a window
    n_slots: int  # components in a window
    width: int  # candidates of each component, in whole vectors
    trials: float
    heat: float


class _Edit(NamedTuple):
    lo: int
    hi: int
    toggles: tuple[np.ndarray, ...]


class _Cursor:
    """A copy of the change points, and its fronts around stretches in order of their starts."""

    def __init__(self, search: Search, lo: int, hi: int, before: Fronts, after: Fronts) -> None:
        self.objective, self.changes = search.objective, search.changes.copy()
        self.done, self.before = lo, before
        self.afters = [(hi, after)]

    def before_at(self, lo: int) -> Fronts:
        self.before = advance(self.objective, self.changes, self.before, self.done, lo, True)
        self.done = lo
        return self.before

    def after_at(self, hi: int) -> Fronts:
        end, after = next(kept for kept in reversed(self.afters) if kept[0] >= hi)
        while end - _FRONT_SPACING >= hi:
            after = advance(self.objective, self.changes, after, end - _FRONT_SPACING, end, False)
            end -= _FRONT_SPACING
            self.afters.append((end, after))
        return advance(self.objective, self.changes, after, hi, end, False)

    def forget(self, edit: _Edit) -> None:
        """Drop the backward fronts that an edit has outdated."""
        last = edit.toggles[0].max()
        self.afters = [kept for kept in self.afters if kept[0] > last]


def run_revisits(search: Search, settings: Revisit, rng: np.random.Generator) -> bool:
    """Improve ``search.changes`` across gaps; or return False if the data are of one field."""
    view = _view(search)
    edges = piece_edges(len(view), _PIECE_LENGTH, _PIECE_LENGTH // 5, rng)
    generators = rng.spawn(len(edges) - 1)
    runs = [
        list(_runs(search, view, edges[i], edges[i + 1], settings.length, generator))
        for i, generator in enumerate(generators)
    ]
    # At the edges of one field, sources come and go too, but there these windows gain nothing.
    if len(set(chain(*chain(*runs)))) < _LEAST_SHARE * len(view):
        return False
    before, after = search.fronts(edges)

    def search_piece(i: int) -> list[_Edit]:
        cursor = _Cursor(search, edges[i], edges[i + 1], before[i], after[i])
        return list(_search_piece(search, settings, view, runs[i], cursor, generators[i]))

    pieces = search.map_pieces(search_piece, [len(piece) for piece in runs])
    front, cost = before[0], search.cost_from(before, after)
    for i, edits in enumerate(pieces):
        cursor = _Cursor(search, edges[i], edges[i + 1], front, after[i])
        cost = _replay(search, edits, cursor, cost)
        front = cursor.before_at(edges[i + 1])
    return True


def _view(search: Search) -> np.ndarray:
    """Each component's information in every exposure, as a share of that in its best."""
    view, best = np.zeros(search.changes.shape, np.float32), search.objective.best.sum(axis=0)
    for problem in search.problems:
        view[problem.seen] += problem.information / best[problem.design.component]
    return view


def _runs(
    search: Search, view: np.ndarray, lo: int, hi: int, length: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Runs of the exposures that see one source, with an absence in each, in order of starts."""
    searched = search.objective.free[lo:hi].any(axis=0) & ~search.background
    n_changes = np.cumsum(search.changes[lo:hi].sum(axis=1))
    reach = lo + np.searchsorted(n_changes, n_changes + _MAX_CHANGES, "right")
    covered = np.zeros(len(view), bool)
    for p in range(lo, hi):
        if covered[p] or not view[p, searched].any():
            continue
        # A source near the axis stands for the field.
        j = np.argmax(view[p] * searched * rng.uniform(0.5, 1, len(searched)))
        in_view = view[p : min(p + _REACH, reach[p - lo]), j] > _IN_VIEW * view[p, j]
        run = p + np.flatnonzero(in_view)[:length]
        # The next window on this field overlaps with this one.
        covered[run[: int(length * rng.uniform(0.4, 0.7))]] = True
        seen = np.flatnonzero(view[p : run[-1] + 1, j])
        if np.diff(seen).max(initial=0) > _ABSENCE:
            yield run


def _search_piece(
    search: Search,
    settings: Revisit,
    view: np.ndarray,
    runs: list[np.ndarray],
    cursor: _Cursor,
    rng: np.random.Generator,
) -> Iterator[_Edit]:
    objective, changes = search.objective, cursor.changes
    for run in runs:
        if search.stop[0]:
            raise KeyboardInterrupt
        lo, hi = run[0], run[-1] + 1
        components, exposure = _sample_steps(search, settings, view, changes, run, rng)
        fronts = cursor.before_at(lo), cursor.after_at(hi)
        window = open_scattered_window(objective, changes, *fronts, lo, hi, components, exposure)
        old = changes[lo:hi].copy()
        seed = rng.integers(2**62)
        search_window(objective, window, changes, settings.trials, settings.heat, seed, search.stop)
        rows, columns = np.nonzero(changes[lo:hi] != old)
        if len(rows):
            edit = _Edit(lo, hi, (lo + rows, columns))
            cursor.forget(edit)
            yield edit


def _sample_steps(
    search: Search,
    settings: Revisit,
    view: np.ndarray,
    changes: np.ndarray,
    run: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The components and exposures of a window's candidates: see `Window`."""
    lo, hi, free = run[0], run[-1] + 1, search.objective.free
    interest = view[run].sum(axis=0) * (1 + 3 * (changes[run] & free[run]).sum(axis=0))
    interest *= free[run].any(axis=0) * rng.uniform(0.3, 1, len(interest))
    components = np.argsort(-interest, kind="stable")[: settings.n_slots]
    components = components[interest[components] > 0]
    in_run = np.isin(np.arange(lo, hi), run)
    exposure = np.full((len(components), settings.width), -1)
    for row, j in zip(exposure, components, strict=True):
        times = np.flatnonzero(free[lo:hi, j] & (in_run | ~search.background[j]))
        # Present change points come first, then the starts of visits.
        priority = rng.random(len(times)) * np.where(in_run[times], 1, 0.5)
        priority += 2 * changes[lo + times, j] + (np.diff(times, prepend=-99) > 8)
        times = np.sort(times[np.argsort(-priority, kind="stable")[: len(row)]])
        row[: len(times)] = lo + times
    return components, exposure


def _replay(search: Search, edits: list[_Edit], cursor: _Cursor, cost: float) -> float:
    """Keep the edits that lower the cost beside those of earlier pieces."""
    objective, changes = search.objective, cursor.changes
    for edit in edits:
        lo, hi, toggles = edit
        before, after = cursor.before_at(lo), cursor.after_at(hi)
        changes[toggles] ^= True
        new_cost = total_cost(objective, advance(objective, changes, before, lo, hi, True), after)
        if new_cost < cost - TOLERANCE / 2 and keeps_lengths(search, changes, lo, hi):
            cursor.forget(edit)
            search.changes, cost = changes.copy(), new_cost
        else:
            changes[toggles] ^= True
    return cost
