"""Each component's flux in every exposure, with the other sources held at a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._jit.kernels import compiled
from .solver import Solution

__all__ = ["Series", "flux_series", "held_gains"]

#: For each component: the exposures that measure it, their weights, and flux times weight.
Series = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


def held_gains(solution: Solution) -> np.ndarray:
    """The fall in chi2 for each further step, with all other bins held: (exposure, component).

    Refitting those would gain more, so this is a lower limit.
    """
    problem = solution.problem
    # A bin's residuals add up to nothing, so the later bins add nothing to a step's score.
    score = np.cumsum(problem.design.correlate(solution.residuals)[::-1], axis=0)[::-1]
    own = problem.information_by_exposure()
    earlier = np.cumsum(own, axis=0) - own
    before = earlier - np.maximum.accumulate(earlier * solution.starts, axis=0)
    whole = np.append(solution.information, 1.0)[solution.index]
    return score**2 / (np.maximum(before * (1 - before / whole), 0.0) + 1e-9 * whole)


def flux_series(solutions: Sequence[Solution], background: np.ndarray) -> Series:
    """The components' `Series`.

    The components flagged in ``background`` are free in every exposure. Bands add up as they
    would for a source that is equally significant in each, so the flux has no unit.
    """
    weight = np.zeros(solutions[0].index.shape[::-1])
    weighted = np.zeros_like(weight)
    for solution in solutions:
        design = solution.problem.design
        direction = design.predict(background.astype(float))
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        direction /= np.where(length > 0, length, 1.0)
        own, score = _beside_background(
            design.exposure,
            design.component,
            design.values,
            solution.residuals,
            direction,
            background,
        )
        scale = 1 / np.sqrt(np.maximum(own.sum(axis=1, keepdims=True), 1e-300))
        weight += scale**2 * own
        weighted += scale * (score + own * solution.levels.T)
    measured = [np.flatnonzero(row > 1e-9 * row.max()) for row in weight]
    return [(rows, weight[j, rows], weighted[j, rows]) for j, rows in enumerate(measured)]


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
