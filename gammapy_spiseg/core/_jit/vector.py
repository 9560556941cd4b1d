"""A vector of eight floats for compiled code, held in registers.

Numba vectorises long loops well. Ours are short and nested, and keep their sums in memory
unless the vectors are spelled out. LLVM splits them to fit processors with narrower registers.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

__all__ = ["LANES", "load", "prefetch", "spread", "store", "summed", "zeros"]

LANES = 8
LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)

Values = Sequence[Value]
# What Numba asks of an intrinsic: its signature and its code's generator, or None for wrong types.
Overload = tuple[Signature, Callable[..., Value]] | None


class _VectorType(Type):
    def __init__(self) -> None:
        super().__init__(name="spiseg_vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, LLVM_VECTOR)


def _address(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
    data = context.make_array(sig.args[0])(context, builder, args[0]).data
    return builder.bitcast(cgutils.gep(builder, data, args[1]), LLVM_VECTOR.as_pointer())


def in_every_lane(builder: IRBuilder, value: Value) -> Value:
    """A vector of one float."""
    one = builder.insert_element(LLVM_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def holds_floats(array: Type) -> bool:
    """Whether vectors can be loaded from an array of this type."""
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _load(_: object, array: Type, offset: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        return builder.load(_address(context, builder, sig, args), align=8)

    return (_vector(array, types.intp), generate) if holds_floats(array) else None


def _store(_: object, array: Type, offset: Type, value: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        builder.store(args[2], _address(context, builder, sig, args), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _vector), generate) if holds_floats(array) else None


def _spread(_: object, array: Type, offset: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        address = _address(context, builder, sig, args)
        value = builder.load(builder.bitcast(address, ir.DoubleType().as_pointer()))
        return in_every_lane(builder, value)

    return (_vector(array, types.intp), generate) if holds_floats(array) else None


def _prefetch(_: object, array: Type, offset: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        address, word = _address(context, builder, sig, args), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To be read, kept in every cache, and data rather than code.
        builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), *map(word, (0, 3, 1))])
        return context.get_dummy_value()

    return (types.void(array, types.intp), generate) if holds_floats(array) else None


def _zeros(_: object) -> Overload:
    return _vector(), lambda *_: LLVM_VECTOR(None)


def _summed(_: object, vector: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        total, lane = args[0], ir.IntType(32)
        for half in (4, 2, 1):
            partners = ir.VectorType(lane, LANES)([k ^ half for k in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, lane(0))

    return types.float64(_vector), generate


#: ``load(array, offset)``: the vector at a flat offset of a C-contiguous array, unchecked.
load: Any = intrinsic(_load)
#: ``store(array, offset, vector)``: its inverse.
store: Any = intrinsic(_store)
#: ``spread(array, offset)``: the one element at that offset, in every lane.
spread: Any = intrinsic(_spread)
#: ``prefetch(array, offset)``: have that vector brought to the cache; it may lie beyond the array.
prefetch: Any = intrinsic(_prefetch)
#: ``zeros()``: zero in every lane.
zeros: Any = intrinsic(_zeros)
#: ``summed(vector)``: the sum of its lanes.
summed: Any = intrinsic(_summed)


def _define(function: Callable[..., object], instruction: str) -> None:
    """Let an operator take two vectors, or a vector and a float that counts in every lane."""
    forms = [(_vector, _vector), (_vector, types.float64), (types.float64, _vector)]

    @type_callable(function)
    def infer(_: object) -> Callable[[Type, Type], Type | None]:
        return lambda a, b: _vector if (a, b) in forms else None

    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        vectors = [a if a.type == LLVM_VECTOR else in_every_lane(builder, a) for a in args]
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for form in forms:
        lower_builtin(function, *form)(generate)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
