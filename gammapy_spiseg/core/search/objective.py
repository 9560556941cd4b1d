"""What a search minimises, and where it may put change points.

The cost is chi2 plus a penalty for each bin. The flat-prior cost adds ln det(normal matrix /
link), which makes it -2 ln of the evidence under the Gaussian prior of `Bands`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._jit.kernels import compiled
from ..linear.bands import WEAKEST_LINK, Bands
from ..linear.problem import Problem

__all__ = ["TOLERANCE", "Objective", "has_room", "keeps_lengths", "with_flat_prior"]

# A smaller fall in cost may be rounding: the chi2 of zero flux, from which the fronts subtract,
# reaches 1e10 in a large field, and a double holds 16 digits.
TOLERANCE = 1e-4


class Objective(NamedTuple):
    """The price of bins, and where they may begin."""

    log_det: bool  # whether the determinant counts
    penalty: np.ndarray  # (component,)
    free: np.ndarray  # (exposure, component): a search may add or remove a change point here
    rank: np.ndarray  # that of `Bands`
    min_length: np.ndarray  # (component,), in exposures that see it


def with_flat_prior(bands: Bands, problems: Sequence[Problem], width: np.ndarray) -> Bands:
    """Give the steps a Gaussian of variance ``width**2 / (2 pi)``, which peaks at ``1 / width``.

    Where ``width`` is NaN, it is the flux that would give all the counts of the component's best
    exposure, or one sigma in each detector if that is more.
    """
    rows = [problem.data[problem.information_by_exposure().argmax(axis=0)] for problem in problems]
    counts = np.maximum(np.sum(np.square(rows), axis=2), bands.data.shape[2])
    default = bands.best * np.maximum(2 * np.pi / counts, WEAKEST_LINK)
    # A given width is followed down to a link of 1e-12, which rounding still leaves 4 digits.
    given = np.maximum(2 * np.pi / width**2, 1e-3 * WEAKEST_LINK * bands.best)
    return bands._replace(link=np.where(np.isnan(width), default, given))


def keeps_lengths(
    objective: Objective, changes: np.ndarray, exposures: np.ndarray, components: np.ndarray
) -> bool:
    """Whether the change points just toggled at these places leave no bin too short."""
    return all(
        has_room(objective, changes, p, j)
        for p, j in zip(exposures.tolist(), components.tolist(), strict=True)
        if objective.min_length[j] > 1 and changes[p, j]
    )


@compiled
def has_room(objective: Objective, changes: np.ndarray, p: int, j: int) -> bool:
    """Whether a change point keeps the least length from all the others."""
    rank, length = objective.rank, objective.min_length[j]
    if rank[p, j] < length or rank[-1, j] - rank[p, j] < length:
        return False
    for q in range(p - 1, -1, -1):
        if rank[p, j] - rank[q, j] >= length:
            break
        if changes[q, j]:
            return False
    for q in range(p + 1, len(changes)):
        if rank[q, j] - rank[p, j] >= length:
            break
        if changes[q, j]:
            return False
    return True
