"""Factors of one design on ever new bins, without multiplying the design out each time.

The front at a moment is the design's products up to it, less what the ended bins took out. Ending
a bin reads only that bin's row of the front. So only what was taken out is carried along, and the
one row of the products is made from the nearest moment at which they are all stored.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jit.kernels import compiled, compiled_inner
from .factor import Factor, in_order
from .front import Arrays, add_exposures, add_to_row, empty_front, end_bin, own_products
from .problem import Problem

__all__ = ["RunningProducts", "factorise_again", "running_products"]

# The products are stored so many exposures apart, or further if they would pass this size.
_SPACING, _MOST_BYTES = 8, 100e6


class RunningProducts(NamedTuple):
    """The normal matrix of the exposures before each multiple of ``spacing``, and last of all."""

    arrays: Arrays
    spacing: int
    sums: np.ndarray  # (moment, component, component)


def running_products(problem: Problem) -> RunningProducts:
    """Those of a problem's design."""
    n_exposures, _, n = problem.design.shape
    spacing = max(_SPACING, int(8 * n * n * n_exposures / _MOST_BYTES))
    front, is_upper = empty_front(n), np.tri(n, dtype=bool).T
    sums = np.zeros((-(-n_exposures // spacing) + 1, n, n))
    for k, lo in enumerate(range(0, n_exposures, spacing), 1):
        add_exposures(front, problem.arrays, n, lo, min(lo + spacing, n_exposures))
        sums[k] = np.where(is_upper, front[:n, :n], front[:n, :n].T)
    return RunningProducts(problem.arrays, spacing, sums)


@compiled
def factorise_again(
    products: RunningProducts,
    component: np.ndarray,
    stop: np.ndarray,
    ridge: np.ndarray,
    link: np.ndarray,
    score: np.ndarray,
) -> Factor:
    """As `~.factor.factorise`, for data whose product with each bin is its ``score``."""
    n = products.sums.shape[1]
    taken, order, own = empty_front(n), in_order(stop), np.empty(n + 1)
    rows, pivots = np.empty((len(order), len(taken))), np.empty(len(order))
    for b in order:
        j = component[b]
        _row_before(products, j, stop[b], own)
        add_to_row(taken, j, 1.0, own)
        taken[j, n] += score[b]
        taken[j, j] = max(taken[j, j], 0.0) + ridge[b]
        pivots[b] = taken[j, j] + link[b]
        end_bin(taken, j, pivots[b], link[b], rows[b])
        rows[b, j] = -link[b] / pivots[b]
        add_to_row(taken, j, -1.0, own)
    return Factor(rows, pivots, order, component)


@compiled_inner
def _row_before(products: RunningProducts, j: int, stop: int, out: np.ndarray) -> None:
    """Component ``j``'s products with every component, in the exposures before ``stop``."""
    (_, _, _, data), spacing, sums = products
    nearest = len(sums) - 1 if stop == len(data) else (stop + spacing // 2) // spacing
    stored = min(nearest * spacing, len(data))
    own_products(products.arrays, j, min(stored, stop), max(stored, stop), out)
    sign = 1.0 if stored < stop else -1.0
    for k in range(len(out) - 1):
        out[k] = sums[nearest, j, k] + sign * out[k]
    out[-1] = 0.0
