"""One pass of the window search over all exposures, on any number of threads.

Time is cut into pieces. Each is searched window by window, seeing its own edits but not the
other pieces'. The edits are then replayed in order, and kept only where the exact cost falls.
The pieces depend on the data's length alone, so the threads cannot change the result.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..linear.window import open_window
from .objective import TOLERANCE, Fronts, advance, has_room, total_cost
from .running_search import Search
from .window_search import search_window

__all__ = ["Pass", "keeps_lengths", "piece_edges", "run_pass"]

_PIECE_LENGTH = 1200
_MAX_PIECES = 32


class Pass(NamedTuple):
    """How hard one pass tries."""

    width: int  # exposures in a window, at most
    trials: float  # rebuilds for each change point
    heat: float  # the rise in cost that a rebuild may bring, at first


class _Edit(NamedTuple):
    lo: int
    hi: int
    changes: np.ndarray
    after: Fronts


def run_pass(search: Search, settings: Pass, rng: np.random.Generator) -> float:
    """Improve ``search.changes``, and return their cost."""
    edges = piece_edges(len(search.changes), _PIECE_LENGTH, settings.width, rng)
    before, after = search.fronts(edges)
    seeds = rng.integers(2**62, size=len(before))

    def search_piece(i: int) -> list[_Edit]:
        windows = _window_edges(edges[i], edges[i + 1], settings.width)
        return _search_piece(search, settings, windows, before[i], after[i], seeds[i])

    pieces = search.map_pieces(search_piece, np.diff(edges).tolist())
    edits = [edit for piece in pieces for edit in piece]
    return _replay(search, edits, before[0], search.cost_from(before, after))


def piece_edges(n_exposures: int, length: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Equal pieces, shifted at random so that no edge stays; the two ends make up one."""
    if n_exposures <= width:
        return np.array([0, n_exposures])
    n_pieces = min(2 * -(-n_exposures // (2 * length)), _MAX_PIECES)
    inner = ((np.arange(n_pieces) + rng.random()) * n_exposures / n_pieces).astype(int)
    inner = inner[(inner > width // 4) & (inner < n_exposures - width // 4)]
    return np.concatenate([[0], inner, [n_exposures]])


def _window_edges(lo: int, hi: int, width: int) -> np.ndarray:
    n_windows = -(-(hi - lo) // width)
    return np.linspace(lo, hi, n_windows + 1).round().astype(np.int64)


def _search_piece(
    search: Search, settings: Pass, edges: np.ndarray, before: Fronts, last: Fronts, seed: int
) -> list[_Edit]:
    objective, changes = search.objective, search.changes.copy()
    edits = []
    afters = search.sweep(changes, last, edges, forward=False)
    for (lo, hi), after in zip(pairwise(edges), afters, strict=True):
        if search.stop[0]:
            raise KeyboardInterrupt
        window = open_window(objective, before, after, lo, hi)
        search_window(objective, window, changes, *settings[1:], seed + lo, search.stop)
        edits.append(_Edit(lo, hi, changes[lo:hi].copy(), after))
        if hi < edges[-1]:
            before = advance(objective, changes, before, lo, hi, True)
    return edits


def _replay(search: Search, edits: list[_Edit], before: Fronts, cost: float) -> float:
    objective, old = search.objective, search.changes
    new = old.copy()
    edited = [i for i, e in enumerate(edits) if not np.array_equal(e.changes, old[e.lo : e.hi])]
    done = 0
    for lo, hi, changes, after in (edits[i] for i in edited):
        if done < lo:
            before = advance(objective, new, before, done, lo, True)
        new[lo:hi], done = changes, lo
        moved = advance(objective, new, before, lo, hi, True)
        new_cost = total_cost(objective, moved, after)
        if new_cost < cost - TOLERANCE / 2 and keeps_lengths(search, new, lo, hi):
            before, cost, done = moved, new_cost, hi
        else:
            new[lo:hi] = old[lo:hi]
    search.changes = new
    return cost


def keeps_lengths(search: Search, new: np.ndarray, lo: int, hi: int) -> bool:
    """Whether the change points that ``new[lo:hi]`` adds leave no bin too short."""
    objective = search.objective
    added = new[lo:hi] & ~search.changes[lo:hi] & (objective.min_length > 1)
    return all(has_room(objective, new, lo + t, j) for t, j in np.argwhere(added))
