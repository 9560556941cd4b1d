"""Searching pieces of time on several threads, and replaying their edits on the exact cost.

Each piece is searched window by window, seeing its own edits but not the other pieces'. The
edits are then replayed in order, and kept only where the cost falls. The pieces depend on the
data's length alone, so the threads cannot change the result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..linear.bands import Fronts, advance
from ..linear.window import Window
from .objective import TOLERANCE, keeps_lengths
from .running_search import RunningSearch
from .window_search import search_window

__all__ = ["Cursor", "Edit", "piece_edges", "search_pieces"]

# Backward fronts are kept this many exposures apart: closer costs memory, wider costs sweeps.
FRONT_SPACING = 64
# Each piece holds a copy of the change points while it runs, and each edge two fronts.
_MAX_PIECES = 32


class Edit(NamedTuple):
    """The change points that the search of exposures ``lo:hi`` added or removed."""

    lo: int
    hi: int
    toggles: tuple[np.ndarray, np.ndarray]  # exposures and components
    after: Fronts | None = None  # the backward fronts at hi, if no earlier edit reaches past it


class Cursor:
    """A copy of the change points, and its fronts around stretches in order of their starts.

    ``before`` are the forward fronts at ``lo``, and ``afters`` backward fronts by exposure.
    """

    def __init__(
        self, search: RunningSearch, lo: int, before: Fronts, afters: dict[int, Fronts]
    ) -> None:
        self.search, self.changes = search, search.changes.copy()
        self.afters, self._befores = afters, {lo: before}

    def before_at(self, lo: int) -> Fronts:
        """The forward fronts at ``lo``."""
        known = max(p for p in self._befores if p <= lo)
        self._befores = {lo: self._advance(self._befores[known], known, lo, True)}
        return self._befores[lo]

    def after_at(self, hi: int) -> Fronts:
        """The backward fronts at ``hi``."""
        known = min(p for p in self.afters if p >= hi)
        while (nearer := known - FRONT_SPACING) >= hi:
            self.afters[nearer] = self._advance(self.afters[known], nearer, known, False)
            known = nearer
        return self._advance(self.afters[known], hi, known, False)

    def search_window(
        self, window: Window, lo: int, hi: int, trials: float, seed: int
    ) -> Edit | None:
        """Improve the change points of a window on ``lo:hi``; None if they stay as they are."""
        interruption, old = self.search.interruption, self.changes[lo:hi].copy()
        interruption.check()
        stop = np.frombuffer(interruption.flag, bool)
        search_window(self.search.objective, window, self.changes, trials, seed, stop)
        self.search.meter.count()
        rows, components = np.nonzero(self.changes[lo:hi] != old)
        if not len(rows):
            return None
        self._forget_before(lo + rows.max())
        return Edit(lo, hi, (lo + rows, components))

    def replay(self, edit: Edit, cost: float) -> float:
        """Make an edit if it lowers ``cost`` and leaves no bin too short; return the cost."""
        lo, hi, toggles, after = edit
        before, after = self.before_at(lo), after or self.after_at(hi)
        self.changes[toggles] ^= True
        moved = self._advance(before, lo, hi, True)
        new_cost = self.search.cost_between(moved, after)
        objective = self.search.objective
        if new_cost < cost - TOLERANCE / 2 and keeps_lengths(objective, self.changes, *toggles):
            self._forget_before(toggles[0].max())
            self._befores[hi] = moved
            return new_cost
        self.changes[toggles] ^= True
        return cost

    def _advance(self, fronts: Fronts, lo: int, hi: int, forward: bool) -> Fronts:
        bands = self.search.bands
        return advance(bands, self.changes, fronts, lo, hi, forward) if lo < hi else fronts

    def _forget_before(self, edited: int) -> None:
        self.afters = {p: fronts for p, fronts in self.afters.items() if p > edited}


def piece_edges(n_exposures: int, length: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """An even number of pieces of about ``length``, shifted at random so that no edge stays.

    The two ends make up one piece, and neither is shorter than a quarter of a window's ``width``.
    """
    if n_exposures <= width:
        return np.array([0, n_exposures])
    n_pieces = min(2 * -(-n_exposures // (2 * length)), _MAX_PIECES)
    inner = ((np.arange(n_pieces) + rng.random()) * n_exposures / n_pieces).astype(int)
    inner = inner[(inner > width // 4) & (inner < n_exposures - width // 4)]
    return np.concatenate([[0], inner, [n_exposures]])


def search_pieces(
    search: RunningSearch,
    edges: np.ndarray,
    sizes: Sequence[int],
    search_piece: Callable[[int, Cursor], Iterable[Edit]],
) -> float:
    """Improve ``search.changes`` by the edits of the pieces between ``edges``; return their cost.

    The pieces with the largest ``sizes`` go first, so that the threads finish together.
    """
    before, after = search.fronts(edges)

    def edits_of(i: int) -> list[Edit]:
        return list(search_piece(i, Cursor(search, edges[i], before[i], {edges[i + 1]: after[i]})))

    order = sorted(range(len(sizes)), key=lambda i: -sizes[i])
    pieces = dict(zip(order, search.map(edits_of, order), strict=True))
    cursor = Cursor(search, edges[0], before[0], dict(zip(edges[1:], after, strict=True)))
    cost = search.cost_from(before, after)
    for edit in chain.from_iterable(pieces[i] for i in range(len(sizes))):
        cost = cursor.replay(edit, cost)
        search.meter.pulse()
    search.changes = cursor.changes
    return cost
