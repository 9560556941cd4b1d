"""The small dense operations under the solver and the searches.

They are compiled here rather than called from BLAS: the matrices are too small to repay a
call, and BLAS threads would fight ours and change the rounding with their number.
"""

from __future__ import annotations

import numpy as np

from .caching import cached_njit
from .vector import LANES, load, spread, store, total, zeros

__all__ = [
    "add_gram",
    "add_product",
    "add_scaled",
    "aligned_empty",
    "compiled",
    "compiled_inline",
    "compiled_inner",
    "copy_into",
    "dot",
    "padded",
    "padded_dot",
]

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise, but infinities and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
compiled = cached_njit(**_OPTIONS)
# For functions that make no array and that only compiled code calls. They skip the counting
# of references, which for a tuple of a dozen arrays costs more than the arithmetic.
compiled_inner = cached_njit(**_OPTIONS, _nrt=False)
# For arithmetic on tuples of floats or vectors, which stay in registers only if it is inlined.
compiled_inline = cached_njit(**_OPTIONS, _nrt=False, forceinline=True)
_inlined = cached_njit(**_OPTIONS, inline="always")


@compiled_inner
def padded(n: int) -> int:
    """``n`` rounded up to whole vectors."""
    return (n + LANES - 1) // LANES * LANES


@compiled
def aligned_empty(n: int) -> np.ndarray:
    """An array that begins on a vector's boundary: a vector across two cache lines loads slowly."""
    spare = np.empty(n + LANES)
    first = -(np.int64(spare.ctypes.data) // spare.itemsize) % LANES
    return spare[first : first + n]


@compiled_inner
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The scalar product of two vectors."""
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@compiled_inner
def padded_dot(matrix: np.ndarray, row: int, vector: np.ndarray, skip: int) -> float:
    """A row of a padded matrix times a vector; the row's first ``skip`` elements must be zero."""
    result = zeros()
    for k in range(skip // LANES * LANES, len(vector), LANES):
        result += load(matrix, row * len(vector) + k) * load(vector, k)
    return total(result)


@compiled_inner
def add_scaled(out: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """``out += factor * vector``, without a temporary."""
    for i in range(len(out)):
        out[i] += factor * vector[i]


@compiled_inner
def add_product(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, depth: int, n_rows: int, n_columns: int
) -> None:
    """``out[:n_rows, :n_columns] += a[:depth, :n_rows].T @ b[:depth, :n_columns]``.

    Whole tiles are computed, so the arrays must be C-contiguous and reach to
    ``padded(n_rows)`` and ``padded(n_columns)``.
    """
    for row in range(0, n_rows, 4):
        for column in range(0, n_columns, LANES):
            _add_tile(out, a, b, depth, row, column)


@compiled_inner
def add_gram(out: np.ndarray, a: np.ndarray, depth: int, n: int) -> None:
    """`add_product` of ``a`` with itself, right in the lower triangle alone."""
    for row in range(0, n, 4):
        for column in range(0, row + 1, LANES):
            _add_tile(out, a, a, depth, row, column)


@_inlined
def _add_tile(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, depth: int, row: int, column: int
) -> None:
    out_width, a_width, b_width = out.shape[1], a.shape[1], b.shape[1]
    at = row * out_width + column
    s0, s1 = load(out, at), load(out, at + out_width)
    s2, s3 = load(out, at + 2 * out_width), load(out, at + 3 * out_width)
    for d in range(depth):
        right, i = load(b, d * b_width + column), d * a_width + row
        s0 += spread(a, i) * right
        s1 += spread(a, i + 1) * right
        s2 += spread(a, i + 2) * right
        s3 += spread(a, i + 3) * right
    store(out, at, s0)
    store(out, at + out_width, s1)
    store(out, at + 2 * out_width, s2)
    store(out, at + 3 * out_width, s3)


@compiled_inner
def copy_into(out: np.ndarray, source: np.ndarray) -> None:
    """``out[:] = source`` for matrices, which Numba would do an element at a time."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[row, i] = source[row, i]
