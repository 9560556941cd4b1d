"""Costing the guesses exactly, and making those that pay."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from operator import call
from typing import Any

import numpy as np

from ...linear.bands import advance
from ...linear.solver import Solution
from ...linear.sweeps import Sweep
from ...linear.windows.window import open_window
from ...time_bins import places
from ..objective import TOLERANCE, keeps_lengths
from ..replay import FRONT_SPACING
from ..running_search import RunningSearch
from ..window.trials import Trials
from .guess import Guess

__all__ = ["try_guesses"]

#: Makes guesses from the fit of each band on the present bins.
Guesser = Callable[[RunningSearch, Sequence[Solution]], list[Guess]]


def try_guesses(search: RunningSearch, guessers: Sequence[Guesser], trials: Trials) -> None:
    """Make the guessed edits that lower the cost; their windows are searched with ``trials``."""
    n_exposures = len(search.changes)
    edges = np.append(np.arange(0, n_exposures, FRONT_SPACING), n_exposures)
    before, after = search.sweep(edges, True), search.sweep(edges, False)
    jobs: list[Callable[[], Any]] = [
        partial(_guesses, search, guessers),
        partial(before.at, edges[-2]),
        partial(after.at, edges[1]),
    ]
    guesses, middle = search.crew.map(call, jobs)[0], edges[len(edges) // 2]
    present = search.cost_between(before.at(middle), after.at(middle))
    judged = search.crew.map(partial(_judge, search, before, after, trials), guesses)
    judged.sort(key=lambda pair: pair[0])
    better = [edit for cost, edit in judged if cost < present - TOLERANCE]
    # Two edits may explain the same counts: then keep only the better half, and so on.
    while better:
        changes = _edited(search.changes, better)
        if len(better) == 1 or (
            search.cost(changes) < judged[0][0]
            and keeps_lengths(search.objective, changes, *places(changes != search.changes))
        ):
            search.changes = changes
            return
        better = better[: len(better) // 2]


def _guesses(search: RunningSearch, guessers: Sequence[Guesser]) -> list[Guess]:
    solutions = search.crew.map(search.fit, range(len(search.problems)))
    return list(chain(*search.crew.map(lambda guesser: guesser(search, solutions), guessers)))


def _edited(changes: np.ndarray, edits: list[Guess]) -> np.ndarray:
    edited = changes.copy()
    for exposures, components, _ in edits:
        edited[exposures, components] = ~changes[exposures, components]
    return edited


def _judge(
    search: RunningSearch, before: Sweep, after: Sweep, trials: Trials, guess: Guess
) -> tuple[float, Guess]:
    """The cost with a guess made, and all that it toggles; the fronts are `FRONT_SPACING` apart."""
    search.interruption.check()
    bands, objective, changes = search.bands, search.objective, _edited(search.changes, [guess])
    if not keeps_lengths(objective, changes, guess.exposures, guess.components):
        return np.inf, guess
    reach = [*guess.exposures, *guess.window]
    first, last = min(reach) // FRONT_SPACING, max(reach) // FRONT_SPACING
    lo, hi = first * FRONT_SPACING, min((last + 1) * FRONT_SPACING, len(changes))
    if not guess.window:
        moved = advance(bands, changes, before.at(lo), lo, hi, True)
        return search.cost_between(moved, after.at(hi)), guess

    start, stop = guess.window.start, guess.window.stop
    earlier = advance(bands, changes, before.at(lo), lo, start, True)
    later = advance(bands, changes, after.at(hi), stop, hi, False)
    window = open_window(bands, earlier, later, start, stop, search.room)
    search.improve(window, changes, trials, start)
    exposures, components = places(changes[lo:hi] != search.changes[lo:hi])
    moved = advance(bands, changes, earlier, start, stop, True)
    return search.cost_between(moved, later), Guess(lo + exposures, components)
