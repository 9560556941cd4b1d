"""Edits too long for a window, such as a faint flare that lasts for hundreds of exposures.

Each component is partitioned anew with the other sources held and the background free in every
exposure. That is only a guess, so each difference from the present bins is costed exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .kernels import compiled
from .local import TOLERANCE
from .objective import advance, total_cost
from .partition import partition_chi2
from .passes import keeps_lengths
from .solver import solve
from .state import Search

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

    present = total_cost(objective, before[1], after[0]) if len(before) > 1 else search.cost()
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
    bands = [_flux_by_exposure(search, band) for band in range(len(search.problems))]
    for j in np.flatnonzero(objective.free.any(axis=0)):
        # The bands add up as for a source that is equally significant in each.
        scales = [np.sqrt(1 / max(weight[j].sum(), 1e-300)) for weight, _ in bands]
        weight = sum(a * a * band[0][j] for a, band in zip(scales, bands, strict=True))
        weighted = sum(a * band[1][j] for a, band in zip(scales, bands, strict=True))
        rows = np.flatnonzero(weight > 1e-9 * np.max(weight))
        if len(rows) < 2:
            continue
        price = objective.penalty[j] + objective.log_det * np.log1p(
            _SPAN * bands[0][0][j].max() / objective.link[0, j]
        )
        price = _OPTIMISM * max(price - (len(bands) - 1), price / len(bands))
        starts = partition_chi2(weight[rows], weighted[rows], price, objective.min_length[j])
        guess = np.zeros(len(changes), dtype=bool)
        guess[rows[starts][1:]] = True
        toggles = np.flatnonzero((guess != changes[:, j]) & objective.free[:, j])
        cuts = np.unique(np.searchsorted(toggles, np.flatnonzero(guess & changes[:, j])))
        for a, b in pairwise([0, *cuts, len(toggles)]):
            if 1 < b - a <= 6 and toggles[b - 1] - toggles[a] > _SPAN:
                yield j, toggles[a:b]


def _flux_by_exposure(search: Search, band: int) -> tuple[np.ndarray, np.ndarray]:
    """Each exposure's weight, and flux times weight: shape (component, exposure)."""
    problem = search.problems[band]
    solution, design = solve(problem, search.changes), problem.design
    background = design.predict(search.background.astype(float))
    length = np.linalg.norm(background, axis=1, keepdims=True)
    background /= np.where(length > 0, length, 1.0)
    weight, score = _beside_background(
        design.exposure,
        design.component,
        design.values,
        solution.residuals,
        background,
        search.background,
    )
    return weight, score + weight * solution.levels.T


@compiled
def _beside_background(
    exposure: np.ndarray,
    component: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    direction: np.ndarray,
    is_background: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(is_background), len(residuals))
    weight, score = np.zeros(shape), np.zeros(shape)
    for i in range(len(exposure)):
        p, j, along = exposure[i], component[i], 0.0
        if not is_background[j]:
            for d in range(values.shape[1]):
                along += values[i, d] * direction[p, d]
        norm = product = 0.0
        for d in range(values.shape[1]):
            value = values[i, d] - along * direction[p, d]
            norm += value * value
            product += value * residuals[p, d]
        weight[j, p], score[j, p] = norm, product
    return weight, score
