"""The search inside one window: descend, then break and rebuild small groups of bins.

A trial kicks the bins out of their local optimum, descends with the kick's reversal barred, and
descends again without the bar. It is kept if the cost falls, or rises by little early on. Trials
see only a `shortlist` of the candidates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.kernels import compiled, compiled_inner
from ...linear.edit_table import MAX_DEPTH, N_CHOSEN, EditTable, commit, is_full, open_table
from ...linear.windows.stored import narrow_window
from ...linear.windows.window import Window
from ..objective import TOLERANCE, Objective
from .moves import (
    Moves,
    apply,
    descend,
    excursion_gains,
    gains,
    give_up,
    highest,
    lift_bars,
    open_moves,
    uniform,
)
from .shortlist import shortlist

__all__ = ["Trials", "search_window"]

# These share out the time, and are choices, not measured optima: every trial is costed exactly.
# A trial that raises the cost by x is kept with the chance exp(-x / heat). The heat falls from
# this to zero in the course of a window's trials.
_HEAT = 3.0
_SPARE_TRIALS = 3  # a window is tried as if it had this many change points more
_HOPELESS = 10.0  # a trial that has raised the cost by this much with its bars on is given up
# The shares of kicks that add a flare or dip, and that add one step; the rest remove steps.
_EXCURSIONS, _ADDITIONS = 0.4, 0.15
_SAMPLE = 0.05  # an added step is the best of a random sample of up to this share of candidates
_MAX_REMOVALS = 3  # steps in one kick
# The shares of removals that bar all the first step's component, and that bar every step removed
# rather than only the first.
_BAR_COMPONENT, _BAR_ALL = 0.3, 0.6
_HASH_SIZE = 4093  # a prime: the slots that remember which kicks were tried


class Trials(NamedTuple):
    """How hard a window is searched once it has descended."""

    rate: float = 0.0  # trials for each change point
    n_listed: int = 0  # the other candidates that they choose among


@compiled
def search_window(
    objective: Objective,
    window: Window,
    changes: np.ndarray,
    trials: float,
    n_listed: int,
    seed: int,
    stop: np.ndarray,
) -> np.ndarray:
    """Improve ``changes`` in place, with ``trials`` for each change point of the window.

    They choose among the change points and ``n_listed`` other steps. Returns the exposures and
    components of the steps that were added or removed, shape (2, toggle).
    """
    whole, given = window, np.empty(len(window.slot), np.bool_)
    for c in range(len(given)):
        given[c] = changes[window.exposure[c], window.components[window.slot[c]]]
    for is_narrow in range(2):
        if len(window.slot) == 0:
            break
        table = open_table(window, changes)
        best = np.zeros(len(table.chosen), np.bool_)
        _write(window, best, changes)
        moves = open_moves(objective, window, table, changes, seed + is_narrow)
        _settle(window, table, moves, stop)
        _remember(table, best)
        if is_narrow:
            room = np.zeros(_MAX_REMOVALS + _HASH_SIZE, np.int64)
            _run_trials(window, table, moves, best, room, trials, stop)
        _write(window, best, changes)
        if is_narrow or trials == 0:
            break
        window = narrow_window(window, shortlist(window, table, moves, n_listed))
    toggles, n = np.empty((2, len(given)), np.int64), 0
    for c in range(len(given)):
        p, j = whole.exposure[c], whole.components[whole.slot[c]]
        toggles[0, n], toggles[1, n] = p, j
        n += changes[p, j] != given[c]
    return toggles[:, :n]


@compiled_inner
def _write(window: Window, chosen: np.ndarray, changes: np.ndarray) -> None:
    for c in range(len(chosen)):
        changes[window.exposure[c], window.components[window.slot[c]]] = chosen[c]


@compiled_inner
def _settle(window: Window, table: EditTable, moves: Moves, stop: np.ndarray) -> None:
    while not (is_full(table) or stop[0]) and descend(window, table, moves, MAX_DEPTH // 6) < 0:
        commit(table)
    give_up(window, table, moves)


@compiled_inner
def _run_trials(
    window: Window,
    table: EditTable,
    moves: Moves,
    best: np.ndarray,
    room: np.ndarray,
    trials: float,
    stop: np.ndarray,
) -> None:
    steps, tried = room[:_MAX_REMOVALS], room[_MAX_REMOVALS:]
    n_free = 0
    for row in range(table.tally[N_CHOSEN]):
        n_free += moves.free[table.owner[row]]
    n_trials = int(trials * (n_free + _SPARE_TRIALS))
    above_best, n_commits = 0.0, 1
    for trial in range(n_trials):
        if is_full(table) or stop[0]:
            break
        n_steps, whole = _choose_kick(window, table, moves, steps)
        # The same kick from the same base would end the same way.
        code = whole * 1
        for c in steps[:n_steps]:
            code += (c + 2) ** 3
        if n_steps == 0 or tried[code % _HASH_SIZE] == n_commits:
            continue
        tried[code % _HASH_SIZE] = n_commits

        change = _kick(window, table, moves, steps, n_steps, whole)
        change += descend(window, table, moves, MAX_DEPTH // 2)
        lift_bars(window, table, moves, n_steps)
        if change < _HOPELESS:
            change += descend(window, table, moves, MAX_DEPTH - 1)
        if change < -_HEAT * (1 - trial / n_trials) * np.log(uniform(moves)) - TOLERANCE:
            commit(table)
            above_best, n_commits = above_best + change, n_commits + 1
            if above_best < -TOLERANCE:
                above_best = 0.0
                _remember(table, best)
        else:
            give_up(window, table, moves)


@compiled_inner
def _remember(table: EditTable, best: np.ndarray) -> None:
    for c in range(len(best)):
        best[c] = table.chosen[c]


@compiled_inner
def _kick(
    window: Window, table: EditTable, moves: Moves, steps: np.ndarray, n_steps: int, whole: bool
) -> float:
    change = 0.0
    if whole:
        s = window.slot[steps[0]]
        for c in range(window.edges[s], window.edges[s + 1]):
            moves.barred[c] = True
    bar_all = not table.chosen[steps[0]] or uniform(moves) < _BAR_ALL
    for i in range(n_steps):
        moves.barred[steps[i]] |= i == 0 or bar_all
        change += apply(window, table, moves, steps[i])
    return change


@compiled_inner
def _choose_kick(
    window: Window, table: EditTable, moves: Moves, steps: np.ndarray
) -> tuple[int, bool]:
    """Fill ``steps``; return their number, and whether to bar the first one's whole component."""
    kind = uniform(moves)
    if kind < _EXCURSIONS:
        return _choose_excursion(window, table, moves, steps), False
    if kind < _EXCURSIONS + _ADDITIONS or table.tally[N_CHOSEN] == 0:
        return _choose_addition(table, moves, steps), False
    return _choose_removals(table, moves, steps), uniform(moves) < _BAR_COMPONENT


@compiled_inner
def _choose_addition(table: EditTable, moves: Moves, steps: np.ndarray) -> int:
    """The best of a random sample of the steps that do not pay for themselves."""
    gains(table, moves)
    n, top = len(moves.gain), -np.inf
    for _ in range(1 + int(_SAMPLE * n * uniform(moves))):
        c = int(uniform(moves) * n)
        if moves.gain[c] > top and not table.chosen[c]:
            steps[0], top = c, moves.gain[c]
    return 1 if top > -np.inf else 0


@compiled_inner
def _choose_excursion(window: Window, table: EditTable, moves: Moves, steps: np.ndarray) -> int:
    """The likeliest flare or dip of a random length: neither of its edges pays alone."""
    gain, edges = moves.gain, window.edges
    # Log-uniform from one candidate to 70 % of the longest slot.
    length = int(max(0.7 * moves.longest, 1.0) ** uniform(moves))
    excursion_gains(window, table, moves, length)
    # Leave out a random share of the components, or the same one would win every time.
    share = uniform(moves)
    for s in range(len(edges) - 1):
        if edges[s + 1] - edges[s] > length and uniform(moves) < share:
            for c in range(edges[s], edges[s + 1]):
                gain[c] = -1.0
    c = highest(gain)
    if c < 0 or moves.rank[c + length] - moves.rank[c] < moves.min_length[window.slot[c]]:
        return 0
    steps[0], steps[1] = c, c + length
    return 2


@compiled_inner
def _choose_removals(table: EditTable, moves: Moves, steps: np.ndarray) -> int:
    """A random change point, and a chain of others whose steps correlate with it."""
    n_chosen = table.tally[N_CHOSEN]
    steps[0] = table.owner[int(uniform(moves) * n_chosen)]
    if not moves.free[steps[0]]:
        return 0
    n_steps = 1 + int(uniform(moves) * _MAX_REMOVALS)
    for i in range(1, n_steps):
        top = 0.0
        for row in range(n_chosen):
            c = table.owner[row]
            taken = not moves.free[c]
            for k in range(i):
                taken |= steps[k] == c
            pull = table.rows[row, 0, steps[i - 1]] ** 2 / abs(table.norm[0, c])
            pull *= uniform(moves) ** 2
            if pull > top and not taken:
                steps[i], top = c, pull
        if top == 0.0:
            return i
    return n_steps
