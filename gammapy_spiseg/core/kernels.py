"""The small dense operations under the solver and the searches.

They are compiled here rather than called from BLAS: the matrices are too small to repay a
call, and BLAS threads would fight ours and change the rounding with their number.
"""

from __future__ import annotations

import numpy as np

from .caching import cached_njit
from .simd import LANES, load, spread, store

__all__ = ["add_product", "add_scaled", "compiled", "dot", "padded"]

# Sums may be reordered, so that they vectorise, but infinities and NaN keep their meaning.
compiled = cached_njit(
    nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"}
)


@compiled
def padded(n: int) -> int:
    """``n`` rounded up to whole vectors."""
    return (n + LANES - 1) // LANES * LANES


@compiled
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The scalar product of two vectors."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def add_scaled(out: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """``out += factor * vector``, without a temporary."""
    for i in range(len(out)):
        out[i] += factor * vector[i]


@compiled
def add_product(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, depth: int, n_rows: int, n_columns: int
) -> None:
    """``out[:n_rows, :n_columns] += a[:depth, :n_rows].T @ b[:depth, :n_columns]``.

    Whole tiles are computed, so the arrays must be C-contiguous and reach to
    ``padded(n_rows)`` and ``padded(n_columns)``.
    """
    out_width, a_width, b_width = out.shape[1], a.shape[1], b.shape[1]
    for row in range(0, n_rows, 4):
        for column in range(0, n_columns, LANES):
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
