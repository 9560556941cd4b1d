"""The search inside one window: descend, then break and rebuild small groups of bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .kernels import compiled
from .objective import Fronts, Objective, has_room
from .table import (
    DEPTH,
    MAX_DEPTH,
    N_CHOSEN,
    WORK,
    Table,
    commit,
    is_full,
    open_table,
    revert,
    toggle,
    toggle_cost,
)
from .window import Window, open_window

__all__ = ["search_window"]

TOLERANCE = 1e-4
_INDEX_BITS = (1 << 26) - 1


class Moves(NamedTuple):
    """Which toggles are open to the search, and at what price."""

    free: np.ndarray  # (candidate,)
    rank: np.ndarray  # (candidate,)
    unit_price: np.ndarray  # (slot,): of an addition, but for chi2 and the log of the norm
    min_length: np.ndarray  # (slot,)
    price: np.ndarray  # (candidate,): infinite where barred
    barred: np.ndarray  # (candidate,): for the present trial
    gain: np.ndarray  # (candidate,): scratch
    random: np.ndarray  # (1,): the generator's state


@compiled
def search_window(
    objective: Objective,
    changes: np.ndarray,
    before: Fronts,
    after: Fronts,
    lo: int,
    hi: int,
    trials: float,
    seed: int,
    P: np.ndarray,
    stats: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Better change points for exposures ``lo:hi``, and the fall in cost that they bring."""
    window = open_window(objective, before, after, lo, hi)
    proposal = changes[lo:hi].copy()
    if len(window.components) == 0:
        return proposal, 0.0
    table = open_table(window, changes, lo, hi)
    moves = _open_moves(objective, window, table, changes, lo, hi, seed)
    cost = 0.0
    while not is_full(table):
        change = _descend(objective, window, table, moves, 4)
        if change > -TOLERANCE:
            break
        cost += change
        commit(table)
    _give_up(window, table, moves)

    best, best_cost = table.chosen.copy(), cost
    n_trials = int(trials * (table.count[N_CHOSEN] + P[9]))
    for trial in range(n_trials):
        if is_full(table):
            break
        w0 = table.count[WORK]
        kind, change = _kick(objective, window, table, moves, P)
        change += _descend(objective, window, table, moves, MAX_DEPTH // 2)
        _unbar(window, table, moves)
        change += _descend(objective, window, table, moves, MAX_DEPTH)
        heat = P[0] * (1 - trial / n_trials)
        stats[kind, 0] += 1
        if change < -heat * np.log(_uniform(moves)) - TOLERANCE and abs(change) > TOLERANCE:
            commit(table)
            cost += change
            stats[kind, 1] += 1
            if cost < best_cost - TOLERANCE:
                stats[kind, 2] += best_cost - cost
                best, best_cost = table.chosen.copy(), cost
        else:
            _give_up(window, table, moves)
        stats[kind, 3] += table.count[WORK] - w0
    for s, j in enumerate(window.components):
        for t in range(hi - lo):
            proposal[t, j] = best[s * window.width + t]
    return proposal, -best_cost


@compiled
def _open_moves(
    objective: Objective,
    window: Window,
    table: Table,
    changes: np.ndarray,
    lo: int,
    hi: int,
    seed: int,
) -> Moves:
    n, n_slots = len(table.chosen), len(window.components)
    moves = Moves(
        np.zeros(n, np.bool_),
        np.zeros(n, np.int64),
        np.empty(n_slots),
        np.empty(n_slots, np.int64),
        np.empty(n),
        np.zeros(n, np.bool_),
        np.empty(n),
        np.full(1, seed, np.uint64),
    )
    for s, j in enumerate(window.components):
        moves.unit_price[s], moves.min_length[s] = objective.penalty[j], objective.min_length[j]
        for band in range(len(window.link)):
            moves.unit_price[s] -= objective.log_det * np.log(window.link[band, s])
        for p in range(lo, hi):
            c = s * window.width + p - lo
            moves.rank[c] = objective.rank[p, j]
            moves.free[c] = objective.free[p, j] and (
                moves.min_length[s] == 1
                or changes[p, j]
                or has_room(objective, changes, p, j, lo, hi)
            )
        _reprice(window.width, table.chosen, moves, s)
    return moves


@compiled
def _reprice(width: int, chosen: np.ndarray, moves: Moves, s: int) -> None:
    free, barred, price, rank = moves.free, moves.barred, moves.price, moves.rank
    lo, hi, unit = np.uint64(s * width), np.uint64((s + 1) * width), moves.unit_price[s]
    for c in range(lo, hi):
        price[c] = (-unit if chosen[c] else unit) if free[c] & (not barred[c]) else np.inf
    if moves.min_length[s] > 1:
        for c in range(lo, hi):
            if chosen[c]:
                for k in range(lo, hi):
                    if not chosen[k] and abs(rank[k] - rank[c]) < moves.min_length[s]:
                        price[k] = np.inf


@compiled
def _uniform(moves: Moves) -> float:
    """SplitMix64 (Steele et al. 2014): each window has its own stream, on any thread."""
    moves.random[0] += np.uint64(0x9E3779B97F4A7C15)
    z = moves.random[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float(z >> np.uint64(12)) + 0.5) / 2.0**52


@compiled
def _gains(log_det: bool, table: Table, moves: Moves) -> np.ndarray:
    """The fall in cost for each toggle."""
    gain, price = moves.gain, moves.price
    for band in range(len(table.score)):
        score, norm = table.score[band], table.norm[band]
        if band == 0:
            for c in range(len(gain)):
                gain[c] = score[c] * score[c] / norm[c] - price[c]
        else:
            for c in range(len(gain)):
                gain[c] += score[c] * score[c] / norm[c]
        if log_det:
            for c in range(len(gain)):
                gain[c] -= _rough_log(abs(norm[c]))
    return gain


@compiled
def _rough_log(x: float) -> float:
    """ln x to 0.001 from the float's bits, which vectorises; it only ranks the toggles."""
    bits = np.float64(x).view(np.int64)
    m = np.int64(bits & (2**52 - 1) | 1023 << 52).view(np.float64) - 1.0
    return np.log(2.0) * (np.int32(bits >> 52) - 1023) + m * (0.9874 + m * (-0.4084 + m * 0.1146))


@compiled
def _best(gain: np.ndarray) -> int:
    """Where ``gain`` is highest, or -1 if it is nowhere positive."""
    # Positive floats sort as their bits do, and the lowest bits can carry the index.
    bits, best = gain.view(np.int64), -1
    for c in range(len(bits)):
        best = max(best, bits[c] & ~_INDEX_BITS | c)
    return best & _INDEX_BITS if best >= 0 else -1


@compiled
def _apply(objective: Objective, window: Window, table: Table, moves: Moves, c: int) -> float:
    change = toggle_cost(objective, window, table, c)
    toggle(window, table, c)
    _reprice(window.width, table.chosen, moves, c // window.width)
    return change


@compiled
def _descend(objective: Objective, window: Window, table: Table, moves: Moves, depth: int) -> float:
    """Take the best toggle while it lowers the cost, and the stack is below ``depth``."""
    change = 0.0
    while table.count[DEPTH] < depth:
        c = _best(_gains(objective.log_det, table, moves))
        if c < 0 or not toggle_cost(objective, window, table, c) < -TOLERANCE:
            break
        change += _apply(objective, window, table, moves, c)
    return change


@compiled
def _unbar(window: Window, table: Table, moves: Moves) -> None:
    for level in range(table.count[DEPTH]):
        s = table.toggled[level] // window.width
        moves.barred[s * window.width : (s + 1) * window.width] = False
        _reprice(window.width, table.chosen, moves, s)


@compiled
def _give_up(window: Window, table: Table, moves: Moves) -> None:
    depth = table.count[DEPTH]
    revert(table)
    for level in range(depth):
        _reprice(window.width, table.chosen, moves, table.toggled[level] // window.width)


@compiled
def _kick(objective: Objective, window: Window, table: Table, moves: Moves, P: np.ndarray):
    u, width, change = _uniform(moves), window.width, 0.0
    n_chosen = table.count[N_CHOSEN]
    if u < P[1] or n_chosen == 0:
        # forced add
        gain = _gains(objective.log_det, table, moves)
        c, top = -1, -np.inf
        for _ in range(int(1 + len(gain) * P[2] * _uniform(moves))):
            k = int(_uniform(moves) * len(gain))
            if gain[k] > top and not table.chosen[k]:
                c, top = k, gain[k]
        if c >= 0:
            moves.barred[c] = True
            change = _apply(objective, window, table, moves, c)
        return 0, change
    if u < P[1] + P[3]:
        # box
        top, a, b = 0.0, -1, -1
        length = int(np.exp(_uniform(moves) * np.log(width * 0.7)))
        score, price = table.score[0], moves.price
        for _ in range(int(P[4])):
            s = int(_uniform(moves) * len(window.components))
            for c in range(s * width, (s + 1) * width - length):
                if price[c] + price[c + length] < np.inf and not (
                    table.chosen[c] or table.chosen[c + length]
                ):
                    g = (score[c] - score[c + length]) ** 2 / (
                        window.spread[c] - window.spread[c + length] + 1e-300
                    )
                    if g > top:
                        top, a, b = g, c, c + length
        if a >= 0 and top > P[5] * objective.penalty[window.components[a // width]]:
            moves.barred[a] = moves.barred[b] = True
            change = _apply(objective, window, table, moves, a)
            change += _apply(objective, window, table, moves, b)
        return 1, change
    first = table.owner[int(_uniform(moves) * n_chosen)]
    if not moves.free[first]:
        return 2, 0.0
    r = 1 + int(_uniform(moves) * P[6])
    mode = _uniform(moves)
    c = first
    for i in range(r):
        if i > 0:
            top, k = -1.0, -1
            for m in range(n_chosen):
                o = table.owner[m]
                if table.chosen[o] and moves.free[o]:
                    w = (
                        abs(table.rows[m, 0, c])
                        / np.sqrt(abs(table.base_norm[0, o]))
                        * _uniform(moves) ** P[8]
                    )
                    if w > top:
                        top, k = w, o
            if k < 0:
                break
            c = k
        if mode < P[7] and i == 0:
            s = c // width
            moves.barred[s * width : (s + 1) * width] = True
        elif i == 0 or mode < P[10]:
            moves.barred[c] = True
        change += _apply(objective, window, table, moves, c)
    return 1 + r + (8 if mode < P[7] else 0), change
