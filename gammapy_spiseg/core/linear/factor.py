"""The Cholesky factor of the normal equations, from one sweep through time.

Two bins are coupled only where they overlap. Eliminated in the order in which they end, they
leave no fill in the factor, so time and memory are linear in the exposures.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jit.kernels import add_scaled, compiled, dot
from .block_products import BLOCK, BlockProducts, add_block
from .front import Arrays, add_exposures, add_to_row, empty_front, end_bin, own_products

__all__ = [
    "Factor",
    "apply_inverse",
    "factorise",
    "gram_row",
    "in_order",
    "invert",
    "substitute_back",
]


class Factor(NamedTuple):
    """Each bin's row against the bins that are open when it ends, and its pivot."""

    rows: np.ndarray  # (bin, size of the front)
    pivots: np.ndarray
    order: np.ndarray  # of elimination
    component: np.ndarray


@compiled
def factorise(
    arrays: Arrays,
    blocks: BlockProducts,
    n_components: int,
    component: np.ndarray,
    stop: np.ndarray,
    ridge: np.ndarray,
    link: np.ndarray,
) -> Factor:
    """Factor the bins of a `TimeBins`, which have this ``component`` and ``stop``.

    ``ridge`` is the inverse variance of a prior on each bin, and ``link`` on the step at its end.
    The data's ``blocks`` save most of the time, unless they are `NO_BLOCKS`. But a bin then has
    the rounding error of its whole block, which matters if it holds a tiny share of that.
    """
    front = empty_front(n_components)
    order = in_order(stop)
    rows, pivots = np.empty((len(order), len(front))), np.empty(len(order))
    done, own = np.int64(0), np.empty(n_components + 1)
    for b in order:
        if not len(blocks.sums):
            add_exposures(front, arrays, n_components, done, stop[b])
            done = stop[b]
        while done + BLOCK <= stop[b]:
            add_block(front, blocks, np.int64(0), done // BLOCK)
            done += BLOCK
        # Ending a bin reads only its own row, so only this is lent the part of a block before it.
        j = component[b]
        own_products(arrays, j, done, stop[b], own)
        add_to_row(front, j, 1.0, own)
        pivots[b] = max(front[j, j], 0.0) + ridge[b] + link[b]
        end_bin(front, j, pivots[b], link[b], rows[b])
        rows[b, j] = -link[b] / pivots[b]
        add_to_row(front, j, -1.0, own)
    return Factor(rows, pivots, order, component)


@compiled
def in_order(stop: np.ndarray) -> np.ndarray:
    """A stable ``argsort`` of exposures' numbers, by counting: Numba's is slow to compile."""
    last = 0
    for value in stop:
        last = max(last, value)
    place, order = np.zeros(last + 2, np.int64), np.empty(len(stop), np.int64)
    for value in stop:
        place[value + 1] += 1
    for value in range(last):
        place[value + 1] += place[value]
    for b in range(len(stop)):
        order[place[stop[b]]] = b
        place[stop[b]] += 1
    return order


@compiled
def apply_inverse(factor: Factor, x: np.ndarray) -> None:
    """Multiply ``x``, in place, by the covariance matrix."""
    rows, pivots, order, component = factor
    pending = np.zeros(rows.shape[1])
    for b in order:
        value = x[b] + pending[component[b]]
        pending[component[b]] = 0.0
        x[b] = value / pivots[b]
        if value != 0.0:
            add_scaled(pending, -value, rows[b])
    substitute_back(factor, x)


@compiled
def substitute_back(factor: Factor, x: np.ndarray) -> None:
    """The second half of a solve, in place."""
    level = np.zeros(factor.rows.shape[1])
    for b in factor.order[::-1]:
        x[b] -= dot(factor.rows[b], level)
        level[factor.component[b]] = x[b]


@compiled
def invert(factor: Factor, keep: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Takahashi's recursion: the variances and, if kept, covariances with their partner bins."""
    rows, pivots, order, component = factor
    n_bins, size = rows.shape
    variance = np.empty(n_bins)
    values = np.empty((n_bins if keep else 1, size))
    partner = np.empty((n_bins if keep else 1, size), np.int32)
    covariance, open_bin = np.zeros((size, size)), np.full(size, -1, np.int32)
    for b in order[::-1]:
        j, out = component[b], b if keep else 0
        open_bin[j] = -1
        for i in range(size):
            values[out, i] = -dot(covariance[i], rows[b])
            partner[out, i] = open_bin[i]
        variance[b] = 1.0 / pivots[b] - dot(rows[b], values[out])
        for i in range(size):
            covariance[i, j] = covariance[j, i] = values[out, i]
        covariance[j, j], open_bin[j] = variance[b], b
    return variance, values, partner


@compiled
def gram_row(arrays: Arrays, j: int, lo: int, hi: int) -> np.ndarray:
    """Each entry of exposures ``lo:hi`` times component ``j``'s entry of the same exposure."""
    pointer, component, values, _ = arrays
    row = np.zeros(pointer[hi] - pointer[lo])
    for p in range(lo, hi):
        for own in range(pointer[p], pointer[p + 1]):
            if component[own] == j:
                for i in range(pointer[p], pointer[p + 1]):
                    total = 0.0
                    for d in range(values.shape[1]):
                        total += values[i, d] * values[own, d]
                    row[i - pointer[lo]] = total
    return row


@compiled
def step_products(
    arrays: Arrays, gram: np.ndarray, in_force: np.ndarray, x: np.ndarray, lo: int, hi: int
) -> np.ndarray:
    """The counts of bin fluxes ``x`` times a step from each exposure to ``hi``, by `gram_row`."""
    pointer, component = arrays[0], arrays[1]
    products, total = np.empty(hi - lo), 0.0
    for p in range(hi - 1, lo - 1, -1):
        for i in range(pointer[p], pointer[p + 1]):
            total += gram[i - pointer[lo]] * x[in_force[p, component[i]]]
        products[p - lo] = total
    return products
