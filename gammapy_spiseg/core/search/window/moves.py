"""Which toggles of a window are open to the search, and the descent over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.kernels import aligned_empty, compiled, compiled_inner
from ...linear.edit_table import DEPTH, EditTable, revert, toggle
from ...linear.windows.window import Window
from ..objective import TOLERANCE, Objective, has_room

__all__ = [
    "Moves",
    "apply",
    "descend",
    "excursion_gains",
    "gains",
    "give_up",
    "lift_bars",
    "open_moves",
    "uniform",
]

# The lower half of a float's 52-bit mantissa: `highest` overwrites it with an index.
_INDEX_BITS = (1 << 26) - 1


class Moves(NamedTuple):
    """The constraints and prices of a window's candidates."""

    edges: np.ndarray  # (slot + 1,): the window's
    longest: int  # the most candidates in one slot
    free: np.ndarray  # (candidate,)
    rank: np.ndarray  # (candidate,): how many earlier exposures saw its component
    min_length: np.ndarray  # (slot,)
    log_det: bool
    unit_price: np.ndarray  # (slot,): the penalty, and the prior's part of the log det
    price: np.ndarray  # (candidate,): that with the toggle's sign; infinite where not allowed
    barred: np.ndarray  # (candidate,): for the present trial
    gain: np.ndarray  # (candidate,): scratch
    random: np.ndarray  # (1,): the generator's state


@compiled
def open_moves(
    objective: Objective, window: Window, table: EditTable, others: np.ndarray, seed: int
) -> Moves:
    """The window's moves, given ``others``: the change points that are not its candidates."""
    n, n_slots, longest = len(table.chosen), len(window.components), 0
    for s in range(n_slots):
        longest = max(longest, window.edges[s + 1] - window.edges[s])
    moves = Moves(
        window.edges,
        longest,
        np.zeros(n, np.bool_),
        np.zeros(n, np.int64),
        np.empty(n_slots, np.int64),
        objective.log_det,
        np.empty(n_slots),
        aligned_empty(n),
        np.zeros(n, np.bool_),
        aligned_empty(n),
        np.full(1, seed, np.uint64),
    )
    for s, j in enumerate(window.components):
        moves.unit_price[s], moves.min_length[s] = objective.penalty[j], objective.min_length[j]
        for band in range(len(window.link)):
            moves.unit_price[s] -= objective.log_det * np.log(window.link[band, s])
        for c in range(window.edges[s], window.edges[s + 1]):
            p = window.exposure[c]
            moves.rank[c], moves.free[c] = objective.rank[p, j], objective.free[p, j]
            if moves.free[c] and moves.min_length[s] > 1 and not table.chosen[c]:
                moves.free[c] = has_room(objective, others, p, j)
        _reprice(table.chosen, moves, s)
    return moves


@compiled_inner
def _reprice(chosen: np.ndarray, moves: Moves, s: int) -> None:
    free, barred, price, rank = moves.free, moves.barred, moves.price, moves.rank
    lo, hi, unit = np.uint64(moves.edges[s]), np.uint64(moves.edges[s + 1]), moves.unit_price[s]
    for c in range(lo, hi):
        signed = -unit if chosen[c] else unit
        price[c] = signed if free[c] & (not barred[c]) else np.inf
    if moves.min_length[s] > 1:
        for c in range(lo, hi):
            if chosen[c]:
                for k in range(lo, hi):
                    if not chosen[k] and abs(rank[k] - rank[c]) < moves.min_length[s]:
                        price[k] = np.inf


@compiled_inner
def uniform(moves: Moves) -> float:
    """SplitMix64 (Steele et al. 2014): each window has its own stream, on any thread."""
    moves.random[0] += np.uint64(0x9E3779B97F4A7C15)
    z = moves.random[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float(z >> np.uint64(12)) + 0.5) / 2.0**52


@compiled_inner
def gains(table: EditTable, moves: Moves) -> None:
    """Put the fall in cost for each toggle in ``moves.gain``, exact but for `_rough_log`."""
    gain, price = moves.gain, moves.price
    for band in range(len(table.score)):
        score, norm = table.score[band], table.norm[band]
        if band == 0:
            for c in range(len(gain)):
                gain[c] = score[c] * score[c] / norm[c] - price[c]
        else:
            for c in range(len(gain)):
                gain[c] += score[c] * score[c] / norm[c]
        if moves.log_det:
            for c in range(len(gain)):
                gain[c] -= _rough_log(abs(norm[c]))


@compiled_inner
def excursion_gains(window: Window, table: EditTable, moves: Moves, length: int) -> None:
    """Put in ``moves.gain`` about the fall in chi2 for a flare or dip from each candidate.

    It ends ``length`` candidates later. The gain is -inf unless both edges may be added.
    """
    gain, n = moves.gain, len(moves.gain) - length
    price, later_price = moves.price, moves.price[length:]
    chosen, later_chosen, later_slot = table.chosen, table.chosen[length:], window.slot[length:]
    for c in range(n):
        is_open = (price[c] + later_price[c] < np.inf) & (not (chosen[c] | later_chosen[c]))
        gain[c] = 0.0 if is_open & (window.slot[c] == later_slot[c]) else -np.inf
    for c in range(n, len(gain)):
        gain[c] = -np.inf
    for band in range(len(table.score)):
        score, information = table.score[band], window.information[band]
        later_score, later_information = score[length:], information[length:]
        for c in range(n):
            inside = abs(information[c] - later_information[c]) + 1e-12 * information[c]
            gain[c] += (score[c] - later_score[c]) ** 2 / inside


@compiled_inner
def _rough_log(x: float) -> float:
    """ln x to 0.001 from the float's bits, which vectorises; it only ranks the toggles."""
    bits = np.float64(x).view(np.int64)
    m = np.int64(bits & (2**52 - 1) | 1023 << 52).view(np.float64) - 1.0
    return np.log(2.0) * (np.int32(bits >> 52) - 1023) + m * (0.9874 + m * (-0.4084 + m * 0.1146))


@compiled_inner
def highest(gain: np.ndarray) -> int:
    """Where ``gain`` is highest, or -1 if it is nowhere positive."""
    # Positive floats sort as their bits do, and the lowest bits can carry the index.
    best = -1
    for c in range(len(gain)):
        best = max(best, int(np.float64(gain[c]).view(np.int64) & ~_INDEX_BITS | c))
    return best & _INDEX_BITS if best >= 0 else -1


@compiled_inner
def _cost(slot: np.ndarray, table: EditTable, moves: Moves, c: int) -> float:
    change = moves.unit_price[slot[c]] * (-1.0 if table.chosen[c] else 1.0)
    for band in range(len(table.score)):
        change -= table.score[band, c] ** 2 / table.norm[band, c]
        if moves.log_det:
            change += np.log(abs(table.norm[band, c]))
    return change


@compiled_inner
def apply(window: Window, table: EditTable, moves: Moves, c: int) -> float:
    """Toggle step ``c``, and return the exact change of cost."""
    change = _cost(window.slot, table, moves, c)
    toggle(window, table, c)
    _reprice(table.chosen, moves, window.slot[c])
    return change


@compiled_inner
def descend(window: Window, table: EditTable, moves: Moves, depth: int) -> float:
    """Take the best toggle while it lowers the cost, up to ``depth``; return the change.

    That is infinite if the descent leads back to the base, which saves its last toggle.
    """
    change = 0.0
    while table.tally[DEPTH] < depth:
        gains(table, moves)
        c = highest(moves.gain)
        if c < 0 or not _cost(window.slot, table, moves, c) < -TOLERANCE:
            break
        if _restores_base(table, c):
            return np.inf
        change += apply(window, table, moves, c)
    return change


@compiled_inner
def _restores_base(table: EditTable, c: int) -> bool:
    # Toggles that cancel in pairs cancel in this hash.
    code = (c + 1) ** 5
    for level in range(table.tally[DEPTH]):
        code ^= (table.toggled[level] + 1) ** 5
    return code == 0


@compiled_inner
def lift_bars(window: Window, table: EditTable, moves: Moves, depth: int) -> None:
    """Allow again all moves of the components of the first ``depth`` toggles."""
    for level in range(depth):
        s = window.slot[table.toggled[level]]
        for c in range(window.edges[s], window.edges[s + 1]):
            moves.barred[c] = False
        _reprice(table.chosen, moves, s)


@compiled_inner
def give_up(window: Window, table: EditTable, moves: Moves) -> None:
    """Go back to the base."""
    depth = table.tally[DEPTH]
    revert(table)
    lift_bars(window, table, moves, depth)
