"""One pass over all exposures, in windows of adjacent ones."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..linear.bands import sweep
from ..linear.window import open_window
from .replay import Cursor, Edit, piece_edges, search_pieces
from .running_search import RunningSearch

__all__ = ["run_pass"]

# Exposures for one thread. Shorter pieces share out better, but more of their edits clash.
_PIECE_LENGTH = 1200


def run_pass(search: RunningSearch, width: int, trials: float, rng: np.random.Generator) -> float:
    """Improve ``search.changes`` in windows of at most ``width``, and return their cost."""
    edges = piece_edges(len(search.changes), _PIECE_LENGTH, width, rng)
    seeds = rng.integers(2**62, size=len(edges) - 1)
    n_windows = -(-np.diff(edges) // width)
    search.meter.expect(n_windows.sum())

    def search_piece(i: int, cursor: Cursor) -> Iterator[Edit]:
        cuts = np.linspace(edges[i], edges[i + 1], n_windows[i] + 1).round().astype(np.int64)
        last, check = cursor.after_at(cuts[-1]), search.interruption.check
        afters = sweep(search.bands, cursor.changes, last, cuts, False, check)
        for (lo, hi), after in zip(pairwise(cuts), afters, strict=True):
            window = open_window(search.bands, cursor.before_at(lo), after, lo, hi)
            if edit := cursor.search_window(window, lo, hi, trials, seeds[i] + lo):
                yield edit._replace(after=after)

    return search_pieces(search, edges, np.diff(edges).tolist(), search_piece)
