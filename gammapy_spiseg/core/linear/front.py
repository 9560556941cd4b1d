"""The front: all that the exposures on one side of a moment say about the bins open at it.

For K components it is a symmetric matrix with the normal equations in ``[:K, :K]``, their
right-hand side in row and column K, and the chi2 of zero flux at ``[K, K]``. It is padded
with zeros to whole vectors. Only its upper triangle is kept right.
"""

from __future__ import annotations

import numpy as np

from .._jit.kernels import add_gram, aligned_zeros, compiled, compiled_inner, dot, padded
from .._jit.tile import add_tile
from .._jit.vector import LANES, load, store

__all__ = [
    "add_exposures",
    "add_to_row",
    "cholesky",
    "element",
    "empty_front",
    "end_bin",
    "lay_rows",
    "own_products",
]

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# Exposures that are added in one product. More would see more components between them.
_BATCH = 2
# Adding a product's element to the front by its index takes as long as so many of its terms.
_SCATTER_COST = 20


@compiled
def empty_front(n_components: int) -> np.ndarray:
    """A front that has seen no data."""
    return aligned_zeros(padded(n_components + 1), padded(n_components + 1))


@compiled_inner
def element(matrix: np.ndarray, i: int, k: int) -> float:
    """An element of a symmetric matrix, from its upper triangle."""
    return matrix[np.uint64(min(i, k)), np.uint64(max(i, k))]


@compiled_inner
def add_to_row(upper: np.ndarray, j: int, sign: float, row: np.ndarray) -> None:
    """Add ``sign * row`` to row and column ``j`` of a symmetric matrix, in its upper triangle."""
    for k in range(len(row)):
        upper[np.uint64(min(j, k)), np.uint64(max(j, k))] += sign * row[k]


@compiled_inner
def own_products(arrays: Arrays, j: int, lo: int, hi: int, out: np.ndarray) -> None:
    """What exposures ``lo:hi`` add to row ``j`` of a front; ``out`` has the shape (K + 1,)."""
    pointer, component, values, data = arrays
    for k in range(len(out)):
        out[k] = 0.0
    for p in range(lo, hi):
        first, stop = np.uint64(pointer[p]), np.uint64(pointer[p + 1])
        for own in range(first, stop):
            if component[own] == j:
                for i in range(first, stop):
                    out[np.uint64(component[i])] += dot(values[own], values[i])
                out[-1] += dot(values[own], data[p])


@compiled_inner
def lay_rows(arrays: Arrays, column: np.ndarray, lo: int, hi: int, out: np.ndarray) -> None:
    """Write the design of exposures ``lo:hi`` into the zeros of ``out``, a row for each datum.

    ``column`` has the place of each component, and last that of the data.
    """
    pointer, component, values, data = arrays
    n_detectors = data.shape[1]
    for p in range(lo, hi):
        rows = out[(p - lo) * n_detectors :]
        # Two rows at a time: stores that jump among many rows are slow. An odd last one pairs with
        # itself.
        for d in range(0, n_detectors, 2):
            one, other = np.uint64(d), np.uint64(min(d + 1, n_detectors - 1))
            for i in range(np.uint64(pointer[p]), np.uint64(pointer[p + 1])):
                k = np.uint64(column[np.uint64(component[i])])
                rows[one, k], rows[other, k] = values[i, one], values[i, other]
            rows[one, column[-1]], rows[other, column[-1]] = data[p, one], data[p, other]


@compiled
def add_exposures(front: np.ndarray, arrays: Arrays, n_components: int, lo: int, hi: int) -> None:
    """Add the data of exposures ``lo:hi``, inside which no bin may begin."""
    pointer, component, _, data = arrays
    column, in_view = np.empty(n_components + 1, np.int64), np.empty(n_components + 1, np.int64)
    for first in range(lo, hi, _BATCH):
        stop = min(first + _BATCH, hi)
        for j in range(n_components + 1):
            column[j] = j == n_components
        for i in range(pointer[first], pointer[stop]):
            column[component[i]] = 1
        n, depth = 0, (stop - first) * data.shape[1]
        for j in range(n_components + 1):
            in_view[n] = j
            n += column[j]
        # With most components in view, zeros for the others cost less than a scattered sum.
        compact = padded(n) ** 2 * (depth + _SCATTER_COST) < len(front) ** 2 * depth
        for k in range(n):
            column[in_view[k]] = k if compact else in_view[k]
        rows = aligned_zeros(depth, padded(n) if compact else len(front))
        lay_rows(arrays, column, first, stop, rows)
        gram = empty_front(n - 1) if compact else front
        add_gram(gram, gram, rows)
        for i in range(n * compact):
            target, source = front[in_view[i]], gram[i]
            for k in range(np.uint64(i), np.uint64(n)):
                target[np.uint64(in_view[k])] += source[k]


@compiled_inner
def end_bin(front: np.ndarray, j: int, pivot: float, link: float, row: np.ndarray) -> None:
    """Eliminate the open bin of component ``j``, and open the next in its place.

    ``link`` is the prior's inverse variance for the step between the two bins, zero for none.
    ``pivot`` is ``front[j, j]`` plus all priors on the bin. ``row`` receives the bin's row of
    the factor.
    """
    size = len(front)
    for k in range(size):
        row[k] = element(front, j, k) / pivot
    for i in range(size):
        factor = row[i] * pivot
        if factor != 0.0:
            for k in range(i // LANES * LANES, size, LANES):
                store(front, i * size + k, load(front, i * size + k) - factor * load(row, k))
    # The same as the update above, without its cancellation.
    for k in range(size):
        front[j, k] = front[k, j] = link * row[k]


@compiled_inner
def cholesky(upper: np.ndarray, link: np.ndarray) -> None:
    """Eliminate one flux for each ``link`` from the upper triangle of a padded matrix.

    Their rows become the Cholesky factor, and the data's corner becomes the least chi2. Columns
    beyond the square are multiplied by the inverse of the factor's transpose.
    """
    n, width = len(link), upper.shape[1]
    for top in range(0, len(upper), LANES):
        for k in range(top, width, LANES):
            add_tile(upper, upper, upper, upper, 0, min(top, n), top, k, -1.0)
        for i in range(top, min(top + LANES, n)):
            # The prior is in every pivot, so only rounding can take one far below it.
            root = np.sqrt(max(upper[i, i], 1e-4 * link[i]))
            for k in range(i * width + top, (i + 1) * width, LANES):
                store(upper, k, load(upper, k) * (1 / root))
            upper[i, i] = root
            for below in range(i + 1, top + LANES):
                factor, shift = upper[i, below], (below - i) * width
                for k in range(i * width + top, (i + 1) * width, LANES):
                    store(upper, k + shift, load(upper, k + shift) - factor * load(upper, k))
