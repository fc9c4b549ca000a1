"""A Numba type for 16 float32 lanes, for loops that LLVM would not vectorise by itself.

It supports + and - of two vectors, and * by a vector or a float32. LLVM maps it to any CPU's SIMD.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

# Untyped, because Numba drops each intrinsic's first parameter at the call.
intrinsic: Any = extending.intrinsic
LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_ORDER = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, stride: Any) -> Any:
    """Copy a square block, whose rows start at ``at + k * step``, to ``to + k * stride``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(k: int, kind: Any, array: Any, first: Any, gap: Any) -> Any:
            index = builder.add(first, builder.mul(gap, gap.type(k)))
            return _address(context, builder, kind, array, index)

        rows = [builder.load(row(k, source, *args[:3]), align=4) for k in range(LANES)]
        half = LANES // 2
        zips = [_ORDER([low + k // 2 + k % 2 * LANES for k in range(LANES)]) for low in (0, half)]
        # Each perfect shuffle rotates the bits of (row, column) by one.
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, order) for a, b in pairs for order in zips]
        for k, values in enumerate(rows):
            builder.store(values, row(k, target, *args[3:]), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left, right = args
            if b != _lanes:
                single = builder.insert_element(_VECTOR(None), right, ir.IntType(32)(0))
                right = builder.shuffle_vector(single, single, _ORDER(None))
            return getattr(builder, instruction)(left, right, flags=("contract",))

        return _lanes(_lanes, b if b == _lanes else types.float32), emit

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == _lanes else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
