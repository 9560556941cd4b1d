"""One pass over all exposures, in windows of adjacent ones."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from ..linear.windows.window import open_window
from .replay import Cursor, Edit, n_pieces, search_pieces
from .running_search import RunningSearch
from .window.trials import Trials

__all__ = ["pieces_in_pass", "run_pass"]

# Exposures for one thread. Shorter pieces share out better, but more of their edits clash.
_PIECE_LENGTH = 600
# Of two pieces, one thread waits for the other's; three can take turns until all end together.
# A third is made if that leaves them this long.
_LEAST_LENGTH = 300


def run_pass(search: RunningSearch, width: int, trials: Trials, rng: np.random.Generator) -> float:
    """Improve ``search.changes`` in windows of at most ``width``, and return their cost."""
    cuts, seed = _cuts(len(search.changes), width, rng), int(rng.integers(2**61))
    # A window's time grows with its entries, and with the components that those are of.
    in_view = np.diff(search.bands.rank[cuts], axis=0) > 0
    work = np.append(0, np.cumsum(np.diff(cuts) * in_view.sum(axis=1)))
    shares = np.linspace(0, work[-1], pieces_in_pass(cuts[-1]) + 1)[1:-1]
    ends = np.unique([0, *np.abs(work - shares[:, None]).argmin(axis=1), len(cuts) - 1])

    def step(lo: int, hi: int, cursor: Cursor) -> Edit | None:
        fronts = cursor.before_at(lo), cursor.after_at(hi)
        window = open_window(search.bands, *fronts, lo, hi, search.room)
        return cursor.search_window(window, lo, hi, trials, seed + 2 * lo)

    steps = [partial(step, lo, hi) for lo, hi in pairwise(cuts.tolist())]
    return search_pieces(search, cuts[ends], cuts, [steps[a:b] for a, b in pairwise(ends)])


def pieces_in_pass(n_exposures: int) -> int:
    """How many threads a pass can use."""
    return max(n_pieces(n_exposures, _PIECE_LENGTH), min(n_exposures // _LEAST_LENGTH, 3))


def _cuts(n_exposures: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """The windows' edges, shifted at random so that none stays from pass to pass."""
    if n_exposures <= width:
        return np.array([0, n_exposures])
    first = rng.integers(width // 4, width + 1)
    rest = np.linspace(first, n_exposures, -(-(n_exposures - first) // width) + 1)
    return np.append(0, rest.round().astype(np.int64))
