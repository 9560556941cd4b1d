"""The front: all that the exposures on one side of a moment say about the bins open at it.

For K components it is a symmetric matrix with the normal equations in ``[:K, :K]``, their
right-hand side in row and column K, and the chi2 of zero flux at ``[K, K]``. It is padded
with zeros to whole vectors. Only its lower triangle is kept right.
"""

from __future__ import annotations

import numpy as np

from .._jit.kernels import add_gram, compiled, compiled_inner, dot, padded

__all__ = ["add_exposures", "cholesky", "element", "empty_front", "end_bin"]

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def empty_front(n_components: int) -> np.ndarray:
    """A front that has seen no data."""
    return np.zeros((padded(n_components + 1), padded(n_components + 1)))


@compiled_inner
def element(matrix: np.ndarray, i: int, k: int) -> float:
    """An element of a symmetric matrix, from its lower triangle."""
    return matrix[max(i, k), min(i, k)]


@compiled
def add_exposures(front: np.ndarray, arrays: Arrays, n_components: int, lo: int, hi: int) -> None:
    """Add the data of exposures ``lo:hi``, inside which no bin may begin."""
    pointer, component, values, data = arrays
    n_detectors, size = data.shape[1], len(front)
    block = np.zeros((n_detectors, size))
    for p in range(lo, hi):
        first, n = pointer[p], pointer[p + 1] - pointer[p]
        if 5 * n > 2 * n_components:
            # With over 2/5 of the components in view, zeros cost less than a scattered sum.
            for i in range(first, first + n):
                for d in range(n_detectors):
                    block[d, component[i]] = values[i, d]
            for d in range(n_detectors):
                block[d, n_components] = data[p, d]
            add_gram(front, block, n_detectors, n_components + 1)
        else:
            slot = np.full(n + 1, n_components)
            for i in range(n):
                slot[i] = component[first + i]
                for d in range(n_detectors):
                    block[d, i] = values[first + i, d]
            for d in range(n_detectors):
                block[d, n] = data[p, d]
            gram = empty_front(n)
            add_gram(gram, block, n_detectors, n + 1)
            for i in range(n + 1):
                for k in range(i + 1):
                    front[slot[i], slot[k]] += gram[i, k]
        block.fill(0.0)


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
            for k in range(i + 1):
                front[i, k] -= factor * row[k]
    # The same as the update above, without its cancellation.
    for k in range(size):
        front[j, k] = front[k, j] = link * row[k]


@compiled_inner
def cholesky(front: np.ndarray, link: np.ndarray, n_rows: int) -> None:
    """Eliminate one flux for each ``link`` from the lower triangle of ``front[:n_rows]``.

    Their columns become the Cholesky factor, and the data's corner becomes the least chi2.
    """
    n = len(link)
    for i in range(n_rows):
        for k in range(min(i, n)):
            front[i, k] = (front[i, k] - dot(front[i, :k], front[k, :k])) / front[k, k]
        for k in range(min(i, n), i + 1):
            front[i, k] -= dot(front[i, : min(i, n)], front[k, : min(i, n)])
        if i < n:
            # The prior is in every pivot, so only rounding can take one far below it.
            front[i, i] = np.sqrt(max(front[i, i], 1e-4 * link[i]))
