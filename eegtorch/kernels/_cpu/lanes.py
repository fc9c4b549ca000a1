"""A Numba type for one register of floats, so that a kernel can work on many problems at once.

It has + - * / and abs. The right operand may also be a number.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from eegtorch.kernels._cpu.registers import REGISTERS
from eegtorch.kernels._cpu.vectors import Pointer, Vector, intrinsic, register_of, spread

LANES = REGISTERS.bits // 32  # of float32


class _Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        super().__init__(f"Lanes({dtype})")
        self.dtype = dtype


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, register_of(manager.lookup(kind.dtype).get_value_type()))


def _vector(context: Any, builder: Any, kind: Any, value: Any, dtype: types.Float) -> Vector:
    if isinstance(kind, _Lanes):
        return Vector(builder, value)
    return spread(builder, context.cast(builder, value, kind, dtype))


def _define(function: Any, operands: int) -> None:
    def result(first: Any, second: Any = None, third: Any = None, fourth: Any = None) -> Any:
        return first if isinstance(first, _Lanes) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given, dtype = zip(signature.args, args, strict=True), signature.return_type.dtype
        return function(*(_vector(context, builder, *one, dtype) for one in given)).value

    type_callable(function)(lambda _: result)
    lower_builtin(function, _Lanes, *[types.Any] * (operands - 1))(lower)


def root(lanes: Any) -> Any:
    """The square root."""
    return lanes.sqrt()


def if_above(lanes: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where ``lanes > limit``, and elsewhere ``otherwise``."""
    return lanes.if_above(limit, then, otherwise)


for _operator in (operator.add, operator.sub, operator.mul, operator.truediv):
    _define(_operator, 2)
_define(abs, 1)
_define(root, 1)
_define(if_above, 4)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Pointer.to(context, builder, array, args[0]).moved(args[1]).load().value

    return _Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``value`` is lanes, or a number for all."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _vector(context, builder, value, args[2], array.dtype)
        Pointer.to(context, builder, array, args[0]).moved(args[1]).store(vector)

    return types.void(array, types.intp, value), emit


def _shuffle(method: Callable[[Vector, Vector], list[Vector]]) -> Any:
    def shuffled(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            parts = method(Vector(builder, args[0]), Vector(builder, args[1]))
            return context.make_tuple(builder, signature.return_type, [p.value for p in parts])

        return types.UniTuple(a, 2)(a, b), emit

    return intrinsic(shuffled)


# From real and imaginary lanes to complex numbers as memory holds them, and back.
zipped, unzipped = _shuffle(Vector.zipped), _shuffle(Vector.unzipped)


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, stride: Any) -> Any:
    """Copy a square block, whose rows start at ``at + k * step``, to ``to + k * stride``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = Pointer.to(context, builder, source, args[0]).moved(args[1])
        rows, half = [first.moved(args[2], k).load() for k in range(first.lanes)], first.lanes // 2
        # Each perfect shuffle rotates the bits of (row, column) by one.
        for _ in range(half.bit_length()):
            rows = [row for k in range(half) for row in rows[k].zipped(rows[half + k])]
        first = Pointer.to(context, builder, target, args[3]).moved(args[4])
        for k, row in enumerate(rows):
            first.moved(args[5], k).store(row)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit
