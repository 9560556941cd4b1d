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

__all__ = ["LANES", "load", "spread", "store", "total", "zeros"]

LANES = 8
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)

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
        super().__init__(manager, kind, _LLVM_VECTOR)


def _address(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
    data = context.make_array(sig.args[0])(context, builder, args[0]).data
    return builder.bitcast(cgutils.gep(builder, data, args[1]), _LLVM_VECTOR.as_pointer())


def _in_every_lane(builder: IRBuilder, value: Value) -> Value:
    one = builder.insert_element(_LLVM_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def _holds_floats(array: Type) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _load(_: object, array: Type, offset: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        return builder.load(_address(context, builder, sig, args), align=8)

    return (_vector(array, types.intp), generate) if _holds_floats(array) else None


def _store(_: object, array: Type, offset: Type, value: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        builder.store(args[2], _address(context, builder, sig, args), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _vector), generate) if _holds_floats(array) else None


def _spread(_: object, array: Type, offset: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        address = _address(context, builder, sig, args)
        value = builder.load(builder.bitcast(address, ir.DoubleType().as_pointer()))
        return _in_every_lane(builder, value)

    return (_vector(array, types.intp), generate) if _holds_floats(array) else None


def _total(_: object, vector: Type) -> Overload:
    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        terms = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(LANES)]
        while half := len(terms) // 2:
            terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
        return terms[0]

    return types.float64(_vector), generate


def _zeros(_: object) -> Overload:
    return _vector(), lambda *_: _LLVM_VECTOR(None)


#: ``load(array, offset)``: the vector at a flat offset of a C-contiguous array, unchecked.
load: Any = intrinsic(_load)
#: ``store(array, offset, vector)``: its inverse.
store: Any = intrinsic(_store)
#: ``spread(array, offset)``: the one element at that offset, in every lane.
spread: Any = intrinsic(_spread)
#: ``total(vector)``: the sum of the lanes.
total: Any = intrinsic(_total)
#: ``zeros()``: zero in every lane.
zeros: Any = intrinsic(_zeros)


def _define(function: Callable[..., object], instruction: str) -> None:
    """Let an operator take two vectors, or a vector and a float that counts in every lane."""
    forms = [(_vector, _vector), (_vector, types.float64), (types.float64, _vector)]

    @type_callable(function)
    def infer(_: object) -> Callable[[Type, Type], Type | None]:
        return lambda a, b: _vector if (a, b) in forms else None

    def generate(context: BaseContext, builder: IRBuilder, sig: Signature, args: Values) -> Value:
        vectors = [a if a.type == _LLVM_VECTOR else _in_every_lane(builder, a) for a in args]
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for form in forms:
        lower_builtin(function, *form)(generate)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
