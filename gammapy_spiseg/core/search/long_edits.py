"""Edits too long for a window, such as a faint flare that lasts for hundreds of exposures.

Each component is partitioned anew with the other sources held and the background free in every
exposure. That is only a guess, so each difference from the present bins is costed exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ..linear.bands import advance
from ..linear.exposure_fluxes import Series, flux_series
from ..linear.solver import solve
from .objective import TOLERANCE, keeps_lengths
from .partition import partition_chi2
from .replay import FRONT_SPACING
from .running_search import RunningSearch

__all__ = ["try_long_edits"]

# An edit that spans fewer exposures, half of the narrowest window, is left to the windows.
_SPAN = 16
# The guess pays this share of the penalty. With the background free in every exposure it
# underrates a step, and a wrong guess costs only the time to reject it.
_OPTIMISM = 0.8
# Of two to six toggles: a flare, a moved step, or a few of them. Many at once seldom all pay.
_MAX_TOGGLES = 6


def try_long_edits(search: RunningSearch) -> None:
    """Apply the long edits that lower the cost."""
    objective, n_exposures = search.objective, len(search.changes)
    edges = np.append(np.arange(0, n_exposures, FRONT_SPACING), n_exposures)
    jobs: list[Callable[[], Any]] = [partial(_series, search)]
    jobs += [partial(search.sweep, edges, forward) for forward in (True, False)]
    series, before, after = search.crew.run(jobs)
    if not (edits := list(_guess_edits(search, series))):
        return

    def edited(chosen: list[tuple[int, np.ndarray]]) -> np.ndarray:
        changes = search.changes.copy()
        for j, toggles in chosen:
            changes[toggles, j] ^= True
        return changes

    def cost_of(edit: tuple[int, np.ndarray]) -> float:
        search.interruption.check()
        first, last = edit[1][[0, -1]] // FRONT_SPACING
        lo, hi, changes = edges[first], edges[last + 1], edited([edit])
        if not keeps_lengths(objective, changes, edit[1], np.full_like(edit[1], edit[0])):
            return np.inf
        moved = advance(search.bands, changes, before[first], lo, hi, True)
        return search.cost_between(moved, after[last])

    present = search.cost_from(before, after[0])
    costs = np.array(search.crew.map(cost_of, edits))
    better = [edits[i] for i in np.argsort(costs, kind="stable") if costs[i] < present - TOLERANCE]
    # Two edits may explain the same counts: then keep only the better half, and so on.
    while better:
        changes = edited(better)
        if len(better) == 1 or (
            search.cost(changes) < costs.min()
            and keeps_lengths(objective, changes, *np.nonzero(changes != search.changes))
        ):
            search.changes = changes
            return
        better = better[: len(better) // 2]


def _series(search: RunningSearch) -> Series:
    solutions = [solve(problem, search.changes) for problem in search.problems]
    return flux_series(solutions, search.background)


def _guess_edits(search: RunningSearch, series: Series) -> Iterator[tuple[int, np.ndarray]]:
    """A component and the exposures to toggle, between two change points that stay."""
    objective, changes = search.objective, search.changes
    n_bands = len(search.problems)
    price = objective.penalty + search.prior_price(_SPAN)
    # The series merges the bands, whose other n_bands - 1 fluxes each gain 1 from noise alone.
    price = _OPTIMISM * np.maximum(price - (n_bands - 1), price / n_bands)

    def guesses(j: int) -> Iterator[tuple[int, np.ndarray]]:
        rows, weight, weighted = series[j]
        starts = partition_chi2(weight, weighted, price[j], objective.min_length[j])
        guess = np.zeros(len(changes), dtype=bool)
        guess[rows[starts][1:]] = True
        toggles = np.flatnonzero((guess != changes[:, j]) & objective.free[:, j])
        cuts = np.unique(np.searchsorted(toggles, np.flatnonzero(guess & changes[:, j])))
        for a, b in pairwise([0, *cuts, len(toggles)]):
            if 1 < b - a <= _MAX_TOGGLES and toggles[b - 1] - toggles[a] > _SPAN:
                yield j, toggles[a:b]

    searched = np.flatnonzero(objective.free.any(axis=0)).tolist()
    return chain(*search.crew.map(list, [guesses(j) for j in searched if len(series[j][0]) > 1]))
