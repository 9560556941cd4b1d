"""The small dense operations under the solver and the searches.

They are compiled here rather than called from BLAS: the matrices are too small to repay a
call, and BLAS threads would fight ours and change the rounding with their number.
"""

from __future__ import annotations

import numpy as np

from .caching import cached_njit
from .tile import add_tile
from .vector import LANES, load, store

__all__ = [
    "add_gram",
    "add_product",
    "add_scaled",
    "aligned_empty",
    "aligned_zeros",
    "compiled",
    "compiled_inline",
    "compiled_inner",
    "copy_into",
    "dot",
    "falling_exp",
    "padded",
    "staggered",
]

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise, but infinities and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
# Unless it is set, a function takes ``_nrt`` from whichever caller is compiled first.
compiled = cached_njit(**_OPTIONS, _nrt=True)
# For functions that make no array and that only compiled code calls. They skip the counting
# of references, which for a tuple of a dozen arrays costs more than the arithmetic.
compiled_inner = cached_njit(**_OPTIONS, _nrt=False)
# For arithmetic on tuples of floats or vectors, which stay in registers only if it is inlined.
compiled_inline = cached_njit(**_OPTIONS, _nrt=False, forceinline=True)


@compiled_inner
def padded(n: int) -> int:
    """``n`` rounded up to whole vectors."""
    return (n + LANES - 1) // LANES * LANES


@compiled_inner
def staggered(n: int) -> int:
    """``n`` rounded up to an odd number of vectors, so that a column spreads over the cache."""
    return padded(n) | LANES


@compiled
def aligned_empty(n: int) -> np.ndarray:
    """An array that begins on a vector's boundary: a vector across two cache lines loads slowly."""
    spare = np.empty(n + LANES)
    first = -(np.int64(spare.ctypes.data) // spare.itemsize) % LANES
    return spare[first : first + n]


@compiled
def aligned_zeros(n_rows: int, n_columns: int) -> np.ndarray:
    """A matrix of zeros that begins as `aligned_empty` does."""
    flat = aligned_empty(n_rows * n_columns)
    for i in range(len(flat)):
        flat[i] = 0.0
    return flat.reshape(n_rows, n_columns)


@compiled_inner
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The scalar product of two vectors."""
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@compiled_inline
def falling_exp(x: float) -> float:
    """``exp(max(x, -300))`` for x <= 0, to 1e-9 of itself, in a form that vectorises."""
    # Smaller results would soon make subnormal products, which are slow.
    x = x if x > -300.0 else -300.0
    power = np.int32(x * (1 / np.log(2.0)) - 0.5)
    rest, series = x - power * np.log(2.0), 1.0
    for order in range(8, 0, -1):
        series = 1.0 + series * rest * (1.0 / order)
    return series * np.int64((np.int64(power) + 1023) << 52).view(np.float64)


@compiled_inner
def add_scaled(out: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """``out += factor * vector``, without a temporary; both are contiguous."""
    # Left to itself, the compiler takes half a vector at a time on many processors.
    whole = len(out) // LANES * LANES
    for i in range(0, whole, LANES):
        store(out, i, load(out, i) + factor * load(vector, i))
    for i in range(np.uint64(whole), np.uint64(len(out))):
        out[i] += factor * vector[i]


@compiled_inner
def add_product(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """``out += a.T @ b[: len(a)]``, for `padded` widths; ``out`` and ``b`` are C-contiguous."""
    for row in range(0, out.shape[0], LANES):
        for column in range(0, out.shape[1], LANES):
            add_tile(out, out, a, b, 0, len(a), row, column, 1.0)


@compiled_inner
def add_gram(out: np.ndarray, start: np.ndarray, a: np.ndarray) -> None:
    """``out = start + a.T @ a`` in the upper triangle, for matrices as in `add_product`."""
    for row in range(0, len(out), LANES):
        for column in range(row, len(out), LANES):
            add_tile(out, start, a, a, 0, len(a), row, column, 1.0)


@compiled_inner
def copy_into(out: np.ndarray, source: np.ndarray) -> None:
    """``out[:] = source`` for matrices, which Numba would do an element at a time."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[row, i] = source[row, i]
