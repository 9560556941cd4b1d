"""Searching pieces of time on several threads, and replaying their edits on the exact cost.

Each piece is searched window by window, seeing its own edits but not the other pieces'. The
edits are then replayed in order, and kept only where the cost falls. The pieces depend on the
data alone, so neither the threads nor the turns that they take can change the result.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..linear.bands import Fronts, advance
from ..linear.windows.window import Window
from .objective import TOLERANCE, keeps_lengths
from .running_search import RunningSearch
from .window.trials import Trials

__all__ = ["Cursor", "Edit", "Step", "n_pieces", "piece_edges", "search_pieces"]

# Backward fronts are kept this many exposures apart: closer costs memory, wider costs sweeps.
FRONT_SPACING = 64
# Each piece holds a copy of the change points while it runs, and each edge two fronts.
_MAX_PIECES = 32
# The time of an edit's replay, as a share of that of its window's search. It sets only the order.
_REPLAY_TIME = 0.05


class Edit(NamedTuple):
    """The change points that the search of exposures ``lo:hi`` added or removed."""

    lo: int
    hi: int
    toggles: tuple[np.ndarray, np.ndarray]  # exposures and components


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
        self, window: Window, lo: int, hi: int, trials: Trials, seed: int
    ) -> Edit | None:
        """Improve the change points of a window on ``lo:hi``; None if they stay as they are."""
        exposures, components = self.search.improve(window, self.changes, trials, seed)
        self.search.meter.count()
        if not len(exposures):
            return None
        self._forget_before(exposures)
        return Edit(lo, hi, (exposures, components))

    def replay(self, edit: Edit, cost: float) -> float:
        """Make an edit if it lowers ``cost`` and leaves no bin too short; return the cost."""
        lo, hi, toggles = edit
        before, after = self.before_at(lo), self.after_at(hi)
        self.changes[toggles] ^= True
        moved = self._advance(before, lo, hi, True)
        new_cost = self.search.cost_between(moved, after)
        objective = self.search.objective
        if new_cost < cost - TOLERANCE / 2 and keeps_lengths(objective, self.changes, *toggles):
            self._forget_before(toggles[0])
            self._befores[hi] = moved
            return new_cost
        self.changes[toggles] ^= True
        return cost

    def _advance(self, fronts: Fronts, lo: int, hi: int, forward: bool) -> Fronts:
        bands = self.search.bands
        return advance(bands, self.changes, fronts, lo, hi, forward) if lo < hi else fronts

    def _forget_before(self, edited: np.ndarray) -> None:
        last = max(edited.tolist())
        self.afters = {p: fronts for p, fronts in self.afters.items() if p > last}


#: The search of one window, with the cursor of its piece.
Step = Callable[[Cursor], Edit | None]


def piece_edges(n_exposures: int, length: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """An even number of pieces of about ``length``, shifted at random so that no edge stays.

    The two ends make up one piece, and neither is shorter than a quarter of a window's ``width``.
    """
    if n_exposures <= width:
        return np.array([0, n_exposures])
    n = n_pieces(n_exposures, length)
    inner = ((np.arange(n) + rng.random()) * n_exposures / n).astype(int)
    inner = inner[(inner > width // 4) & (inner < n_exposures - width // 4)]
    return np.concatenate([[0], inner, [n_exposures]])


def n_pieces(n_exposures: int, length: int) -> int:
    """An even number of pieces, which are at most of this ``length`` unless they are many."""
    return min(2 * -(-n_exposures // (2 * length)), _MAX_PIECES)


def search_pieces(
    search: RunningSearch, edges: np.ndarray, cuts: np.ndarray, pieces: Sequence[Sequence[Step]]
) -> float:
    """Improve ``search.changes`` by the edits of the pieces between ``edges``; return their cost.

    A piece's cursor has the backward fronts at its ``cuts``, among which all edges must be.
    """
    befores, afters = search.sweep(edges, True), search.sweep(cuts, False)
    search.meter.expect(sum(map(len, pieces)))
    # The first piece has one step more, in which the judge and the cost are set up.
    counts = [len(steps) + (i == 0) for i, steps in enumerate(pieces)]
    ends = np.cumsum(counts).tolist()
    waiting: dict[int, Edit | None] = {}  # by the step's number among all
    n_replayed, judging, cost = 0, threading.Lock(), np.nan
    judge = Cursor(search, edges[0], befores.at(edges[0]), {})

    def replay_waiting() -> None:
        nonlocal cost, n_replayed
        while n_replayed in waiting:
            search.interruption.check()
            if edit := waiting.pop(n_replayed):
                cost = judge.replay(edit, cost)
            n_replayed += 1

    def search_first() -> Iterator[None]:
        # Its edits are judged as they come, which takes no sweep of its own.
        nonlocal cost
        judge.afters = {p: afters.at(p) for p in cuts[1:].tolist()}
        cost = search.cost_between(befores.at(edges[1]), afters.at(edges[1]))
        yield None
        for step in pieces[0]:
            if edit := step(judge):
                judge.changes[edit.toggles] ^= True
                cost = judge.replay(edit, cost)
            yield None

    def search_later(i: int) -> Iterator[Edit | None]:
        before = befores.at(edges[i])
        own = {p: afters.at(p) for p in cuts[(edges[i] < cuts) & (cuts <= edges[i + 1])].tolist()}
        cursor = Cursor(search, edges[i], before, own)
        for step in pieces[i]:
            yield step(cursor)

    def task(i: int) -> Iterator[float]:
        edits, first = search_later(i) if i else search_first(), ends[i] - counts[i]
        for n in range(first, ends[i]):
            # The outer pieces begin, as each takes one of the sweeps. Then the urgency is all that
            # must wait for a step: the piece's rest, and the later pieces' replays.
            is_sweep = n == first and i in (0, len(pieces) - 1)
            yield np.inf if is_sweep else ends[i] - n + _REPLAY_TIME * (ends[-1] - ends[i])
            waiting[n] = next(edits)
            # One thread replays what it can while the others go on searching.
            if judging.acquire(blocking=False):
                try:
                    replay_waiting()
                finally:
                    judging.release()

    search.crew.take_turns([task(i) for i in range(len(pieces))])
    replay_waiting()
    search.changes = judge.changes
    return cost
