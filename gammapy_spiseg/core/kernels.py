"""The small dense operations under the solver and the searches.

They are compiled here rather than called from BLAS: the matrices are too small to repay a
call, and BLAS threads would fight ours and change the rounding with their number.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

__all__ = ["LANES", "add_product", "add_scaled", "compiled", "dot", "padded"]

LANES = 8
_TILE_ROWS = 4

# Sums may be reordered, so that they vectorise, but infinities and NaN keep their meaning.
compiled = njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"}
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
    for row in range(0, n_rows, _TILE_ROWS):
        for column in range(0, n_columns, LANES):
            _add_tile(out, a, b, depth, row, column)  # type: ignore[call-arg]


@intrinsic
def _add_tile(_: Any, out: Any, a: Any, b: Any, depth: Any, row: Any, column: Any) -> Any:
    """One tile of `add_product`, summed in vector registers: plain loops go through memory."""
    signature = types.void(out, a, b, types.intp, types.intp, types.intp)
    vector = ir.VectorType(ir.DoubleType(), LANES)
    lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], arguments[:3], strict=True)
        ]
        depth, row, column = arguments[3:]
        rows = [builder.add(row, row.type(i)) for i in range(_TILE_ROWS)]

        def scalar_at(which: int, i: Any, j: Any) -> Any:
            kind = signature.args[which]
            return cgutils.get_item_pointer(context, builder, kind, arrays[which], [i, j])

        def vector_at(which: int, i: Any) -> Any:
            return builder.bitcast(scalar_at(which, i, column), vector.as_pointer())

        sums = [
            cgutils.alloca_once_value(builder, builder.load(vector_at(0, i), align=8)) for i in rows
        ]
        with cgutils.for_range(builder, depth) as loop:
            right = builder.load(vector_at(2, loop.index), align=8)
            for i, total in zip(rows, sums, strict=True):
                left = builder.load(scalar_at(1, loop.index, i))
                left = builder.insert_element(vector(ir.Undefined), left, ir.IntType(32)(0))
                left = builder.shuffle_vector(left, vector(ir.Undefined), lane_zero)
                product = builder.fmul(left, right, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for i, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), vector_at(0, i), align=8)
        return context.get_dummy_value()

    return signature, generate
