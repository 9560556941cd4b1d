"""The few candidates of a window that its trials could end by choosing.

After a descent no single step pays. Of the thousands in a crowded window, most fall so far short
that no kick would change that. A candidate's *promise* is the greatest fall in cost, below zero,
by any of three edits that add it: alone, in place of a present step, or as an edge of a flare.
"""

from __future__ import annotations

import numpy as np

from ..._jit.kernels import compiled, compiled_inner
from ...linear.edit_table import N_CHOSEN, EditTable
from ...linear.windows.window import Window
from .moves import Moves, excursion_gains, gains, uniform

__all__ = ["shortlist"]

# Flares are tried at lengths that grow by this factor.
_LENGTH_STEP = 1.5
# A random number up to this is taken from each promise, so that every pass tries other candidates.
_JITTER = 2.0
# Taken from a step whose neighbour in time promises more: a faint source's next steps are alike.
_BESIDE_BETTER = 2.0
# Halvings of the interval in which the least promise that is kept lies.
_N_HALVINGS = 12
_LEAST_PROMISE = -1e3
# The list is filled up to a multiple of this, so that no loop over it ends in single numbers.
_WHOLE = 32


@compiled
def shortlist(window: Window, table: EditTable, moves: Moves, n_wanted: int) -> np.ndarray:
    """The chosen candidates and about ``n_wanted`` others, in order. The stack must be empty."""
    n, gain = len(table.chosen), moves.gain
    promise = np.empty(n)
    gains(table, moves)
    for c in range(n):
        promise[c] = max(gain[c], _LEAST_PROMISE)
    for row in range(table.tally[N_CHOSEN]):
        if moves.free[table.owner[row]]:
            _promise_of_swaps(window, table, moves, row, promise)
    length = 1
    while length < moves.longest:
        excursion_gains(window, table, moves, length)
        for c in range(n - length):
            # By edge, as the other edits have one.
            gain[c] = (gain[c] - moves.price[c] - moves.price[np.uint64(c + length)]) / 2
            promise[c] = max(promise[c], gain[c])
        for c in range(n - length):
            promise[np.uint64(c + length)] = max(promise[np.uint64(c + length)], gain[c])
        length = int(length * _LENGTH_STEP + 0.7)

    for c in range(n):
        is_outdone = max(promise[max(c - 1, 0)], promise[min(c + 1, n - 1)]) > promise[c]
        value = promise[c] - _JITTER * uniform(moves) - _BESIDE_BETTER * is_outdone
        gain[c] = np.inf if table.chosen[c] else value if moves.free[c] else -np.inf
    n_kept = (n_wanted + table.tally[N_CHOSEN]) // _WHOLE * _WHOLE + _WHOLE
    return _highest(gain, n_kept)


@compiled_inner
def _promise_of_swaps(
    window: Window, table: EditTable, moves: Moves, row: int, promise: np.ndarray
) -> None:
    """Raise each promise to the gain of that step in place of the chosen one of this ``row``."""
    k, gain = table.owner[row], moves.gain
    for c in range(len(gain)):
        gain[c] = moves.unit_price[window.slot[k]] - moves.unit_price[np.uint64(window.slot[c])]
    for band in range(len(table.score)):
        score, norm, shared = table.score[band], table.norm[band], table.rows[row, band]
        inverse = -1 / norm[k]
        step, worth = score[k] * inverse, score[k] ** 2 * inverse
        for c in range(len(gain)):
            freed = abs(norm[c]) + inverse * shared[c] * shared[c]
            gain[c] += (score[c] + step * shared[c]) ** 2 / freed - worth
    for c in range(len(gain)):
        promise[c] = max(promise[c], gain[c])


@compiled
def _highest(values: np.ndarray, n_wanted: int) -> np.ndarray:
    """Where about the highest ``n_wanted`` values are, in order, with all that are infinite."""
    # Their depth below zero is halved in its logarithm, as penalties have any size.
    shallow, deep, n_sure = 0.1, -2 * _LEAST_PROMISE, n_wanted
    for _ in range(_N_HALVINGS):
        middle, count = np.sqrt(shallow * deep), 0
        for c in range(len(values)):
            count += values[c] > -middle
        if count <= n_wanted:
            shallow, n_sure = middle, count
        else:
            deep = middle
    kept, n, n_spare = np.empty(len(values), np.int64), 0, n_wanted - n_sure
    for c in range(len(values)):
        is_spare = n_spare > 0 and -deep < values[c] <= -shallow
        kept[n] = c
        n, n_spare = n + (is_spare or values[c] > -shallow), n_spare - is_spare
    return kept[:n]
