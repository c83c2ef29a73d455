"""Vectors of doubles for Numba. LLVM maps them to whatever registers the processor has.

Left to vectorise the sweep itself, the compiler must test its pointers for overlap in every row.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from parhalf.spaces.native.cache import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_Lowered = tuple[Any, Any]


class _Lanes(types.Type):
    pass


lanes = _Lanes("lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> _Lowered:
    """pointer[index : index + WIDTH]"""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(builder, *arguments), align=8)

    return lanes(pointer, types.int64), lower


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> _Lowered:
    """pointer[index : index + WIDTH] = value"""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(builder, *arguments[:2]), align=8)

    return types.void(pointer, types.int64, lanes), lower


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> _Lowered:
    """Ask for pointer[index] to be brought near. Any address will do."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])  # Read, L2, data.

    return types.void(pointer, types.int64), lower


@intrinsic
def splat(_: Any, value: Any) -> _Lowered:
    """One number in every lane."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return lanes(types.float64), lower


@intrinsic(prefer_literal=True)
def stack_array(_: Any, size: Any, like: Any) -> _Lowered:
    """Room for `size` items like those of a pointer. A short one ends up in registers."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_data_type(like.dtype)
        return cgutils.alloca_once(builder, item, size=size.literal_value)

    return like(size, like), lower


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> _Lowered:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # Fused multiply-adds, but no reordering: every mode rounds alike on any mesh.
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return lanes(lanes, lanes), lower

    @overload(operation)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's signature.
        return (lambda a, b: apply(a, b)) if a == b == lanes else None  # type: ignore[call-arg]


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
