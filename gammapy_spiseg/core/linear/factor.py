"""The Cholesky factor of the normal equations, from one sweep through time.

Two bins are coupled only where they overlap. Eliminated in the order in which they end, they
leave no fill in the factor, so time and memory are linear in the exposures.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jit.kernels import add_scaled, compiled, dot
from .front import Arrays, add_exposures, empty_front, end_bin

__all__ = ["apply_inverse", "factorise", "invert", "number_bins", "substitute_back"]


class Bins(NamedTuple):
    """Time bins, numbered by component, then by time: see `Solution`."""

    component: np.ndarray
    first: np.ndarray
    offsets: np.ndarray
    in_force: np.ndarray  # (exposure, component)
    end: np.ndarray  # where the next bin begins


class Factor(NamedTuple):
    """Each bin's row against the bins that are open when it ends, and its pivot."""

    rows: np.ndarray  # (bin, size of the front)
    pivots: np.ndarray
    order: np.ndarray  # of elimination
    component: np.ndarray


def number_bins(starts: np.ndarray) -> Bins:
    """The bins of ``starts``: bool, shape (exposure, component)."""
    component, first = (np.ascontiguousarray(a) for a in np.nonzero(starts.T))
    offsets = np.searchsorted(component, np.arange(starts.shape[1] + 1))
    end = np.where(np.diff(component, append=-1) == 0, np.roll(first, -1), len(starts))
    return Bins(component, first, offsets, _bin_index(starts, offsets), end)


@compiled
def _bin_index(starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    index = np.empty(starts.shape, np.int32)
    count = np.zeros(starts.shape[1], np.int64)
    for p in range(starts.shape[0]):
        for j in range(starts.shape[1]):
            count[j] += starts[p, j]
            index[p, j] = offsets[j] + max(count[j] - 1, 0) if offsets[j + 1] > offsets[j] else -1
    return index


@compiled
def factorise(arrays: Arrays, bins: Bins, ridge: np.ndarray, link: np.ndarray) -> Factor:
    """Factor, with priors of inverse variance ``ridge`` on each bin and ``link`` on its end."""
    n_components = len(bins.offsets) - 1
    front = empty_front(n_components)
    order = np.argsort(bins.end, kind="mergesort")
    rows, pivots = np.empty((len(order), len(front))), np.empty(len(order))
    done = np.int64(0)
    for b in order:
        add_exposures(front, arrays, n_components, done, bins.end[b])
        done, j = bins.end[b], bins.component[b]
        pivots[b] = max(front[j, j], 0.0) + ridge[b] + link[b]
        end_bin(front, j, pivots[b], link[b], rows[b])
        rows[b, j] = -link[b] / pivots[b]
    return Factor(rows, pivots, order, bins.component)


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
