"""Edits too long for a window, such as a faint flare that lasts for hundreds of exposures.

Each component is partitioned anew with the other sources held and the background free in every
exposure. That is only a guess, so each difference from the present bins is costed exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..linear.exposure_fluxes import flux_series
from ..linear.solver import solve
from .objective import TOLERANCE, advance, total_cost
from .partition import partition_chi2
from .running_search import Search
from .window_passes import keeps_lengths

__all__ = ["try_distant_edits"]

_SPAN = 16  # an edit that spans fewer exposures is left to the windows
_FRONT_SPACING = 64
_OPTIMISM = 0.8  # of the penalty, for the guess


def try_distant_edits(search: Search) -> None:
    """Apply the long edits that lower the cost."""
    edits = list(_guess_edits(search))
    if not edits:
        return
    objective, n_exposures = search.objective, len(search.changes)
    edges = np.append(np.arange(0, n_exposures, _FRONT_SPACING), n_exposures)
    before, after = search.fronts(edges)

    def edited(chosen: list[tuple[int, np.ndarray]]) -> np.ndarray:
        changes = search.changes.copy()
        for j, toggles in chosen:
            changes[toggles, j] ^= True
        return changes

    def cost_of(edit: tuple[int, np.ndarray]) -> float:
        if search.stop[0]:
            raise KeyboardInterrupt
        first, last = edit[1][[0, -1]] // _FRONT_SPACING
        lo, hi, changes = edges[first], edges[last + 1], edited([edit])
        if not keeps_lengths(search, changes, lo, hi):
            return np.inf
        moved = advance(objective, changes, before[first], lo, hi, True)
        return total_cost(objective, moved, after[last])

    present = search.cost_from(before, after)
    costs = np.array(list(search.map(cost_of, edits)))
    better = [edits[i] for i in np.argsort(costs, kind="stable") if costs[i] < present - TOLERANCE]
    # Two edits may explain the same counts: then keep only the better half, and so on.
    while better:
        changes = edited(better)
        if len(better) == 1 or (
            search.cost(changes) < costs.min() and keeps_lengths(search, changes, 0, n_exposures)
        ):
            search.changes = changes
            return
        better = better[: len(better) // 2]


def _guess_edits(search: Search) -> Iterator[tuple[int, np.ndarray]]:
    """A component and the exposures to toggle, between two change points that stay."""
    objective, changes = search.objective, search.changes
    n_bands = len(search.problems)
    solutions = [solve(problem, changes) for problem in search.problems]
    series = flux_series(solutions, search.background)
    price = objective.penalty + objective.log_det * np.log1p(
        _SPAN * objective.best / objective.link
    ).sum(axis=0)
    price = _OPTIMISM * np.maximum(price - (n_bands - 1), price / n_bands)
    for j in np.flatnonzero(objective.free.any(axis=0)):
        rows, weight, weighted = series[j]
        if len(rows) < 2:
            continue
        starts = partition_chi2(weight, weighted, price[j], objective.min_length[j])
        guess = np.zeros(len(changes), dtype=bool)
        guess[rows[starts][1:]] = True
        toggles = np.flatnonzero((guess != changes[:, j]) & objective.free[:, j])
        cuts = np.unique(np.searchsorted(toggles, np.flatnonzero(guess & changes[:, j])))
        for a, b in pairwise([0, *cuts, len(toggles)]):
            if 1 < b - a <= 6 and toggles[b - 1] - toggles[a] > _SPAN:
                yield int(j), toggles[a:b]
