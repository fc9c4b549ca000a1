"""Arithmetic that writes LLVM's vector instructions, for loops that it would not vectorise well.

This runs while a kernel compiles, so a Python loop over vectors is unrolled in the result.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils

from eegtorch.kernels._cpu.registers import REGISTERS

# Untyped, because Numba drops each intrinsic's first parameter at the call.
intrinsic: Any = extending.intrinsic
_INDEX = ir.IntType(32)


def _bits(number: ir.Type) -> int:
    return 32 if number == ir.FloatType() else 64


def register_of(number: ir.Type) -> ir.VectorType:
    return ir.VectorType(number, REGISTERS.bits // _bits(number))


@dataclass(frozen=True)
class Vector:
    builder: ir.IRBuilder
    value: Any

    def __len__(self) -> int:
        return int(self.value.type.count)

    def _new(self, value: Any) -> "Vector":
        return Vector(self.builder, value)

    def filled(self, number: float) -> "Vector":
        return self._new(self.value.type([float(number)] * len(self)))

    def _with(self, instruction: str, other: "Vector") -> "Vector":
        emit = getattr(self.builder, instruction)
        return self._new(emit(self.value, other.value, flags=("contract",)))

    def _call(self, name: str) -> "Vector":
        kind = self.value.type
        name = f"llvm.{name}.v{len(self)}f{_bits(kind.element)}"
        signature = ir.FunctionType(kind, [kind])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self._new(self.builder.call(function, [self.value]))

    def __add__(self, other: "Vector") -> "Vector":
        return self._with("fadd", other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self._with("fsub", other)

    def __mul__(self, other: "Vector") -> "Vector":
        return self._with("fmul", other)

    def __truediv__(self, other: "Vector") -> "Vector":
        return self._with("fdiv", other)

    def __abs__(self) -> "Vector":
        return self._call("fabs")

    def sqrt(self) -> "Vector":
        return self._call("sqrt")

    def if_above(self, limit: "Vector", then: "Vector", otherwise: "Vector") -> "Vector":
        above = self.builder.fcmp_ordered(">", self.value, limit.value)
        return self._new(self.builder.select(above, then.value, otherwise.value))

    def times_sign(self, other: "Vector") -> "Vector":
        """Negated where the sign bit of ``other`` is set."""
        builder, kind, bits = self.builder, self.value.type, _bits(self.value.type.element)
        whole = ir.VectorType(ir.IntType(bits), len(self))
        as_integers, theirs = (builder.bitcast(part.value, whole) for part in (self, other))
        sign = builder.and_(theirs, whole([1 << bits - 1] * len(self)))
        return self._new(builder.bitcast(builder.xor(as_integers, sign), kind))

    def picked(self, other: "Vector", places: Iterable[int]) -> "Vector":
        """The lanes at these places in this vector followed by ``other``."""
        order = list(places)
        mask = ir.VectorType(_INDEX, len(order))(order)
        return self._new(self.builder.shuffle_vector(self.value, other.value, mask))

    def zipped(self, other: "Vector") -> list["Vector"]:
        n = len(self)
        return [self.picked(other, (k // 2 + k % 2 * n for k in range(a, a + n))) for a in (0, n)]

    def unzipped(self, other: "Vector") -> list["Vector"]:
        return [self.picked(other, range(first, 2 * len(self), 2)) for first in (0, 1)]


def spread(builder: ir.IRBuilder, number: Any) -> Vector:
    first = builder.insert_element(register_of(number.type)(None), number, _INDEX(0))
    vector = Vector(builder, first)
    return vector.picked(vector, [0] * len(vector))


@dataclass(frozen=True)
class Pointer:
    """A place in a contiguous array. Offsets count numbers, and are Python's or LLVM's."""

    builder: ir.IRBuilder
    address: Any
    number: ir.Type

    @classmethod
    def to(cls, context: Any, builder: ir.IRBuilder, kind: Any, array: Any) -> "Pointer":
        data = context.make_array(kind)(context, builder, array).data
        return cls(builder, data, context.get_data_type(kind.dtype))

    @property
    def lanes(self) -> int:
        return int(register_of(self.number).count)

    def moved(self, offset: Any, times: Any = 1) -> "Pointer":
        factors = (cgutils.intp_t(x) if isinstance(x, int) else x for x in (offset, times))
        address = self.builder.gep(self.address, [self.builder.mul(*factors)], inbounds=True)
        return Pointer(self.builder, address, self.number)

    def _as(self, kind: ir.Type) -> Any:
        return self.builder.bitcast(self.address, kind.as_pointer())

    def load(self) -> Vector:
        return Vector(self.builder, self.builder.load(self._as(register_of(self.number)), align=4))

    def spread(self) -> Vector:
        return spread(self.builder, self.builder.load(self.address))

    def store(self, vector: Vector) -> None:
        self.builder.store(vector.value, self._as(vector.value.type), align=4)

    def add(self, vector: Vector) -> None:
        """Add a vector of any length, in this array's precision."""
        builder, kind = self.builder, ir.VectorType(self.number, len(vector))
        wide = vector.value if vector.value.type == kind else builder.fpext(vector.value, kind)
        self.store(Vector(builder, builder.load(self._as(kind), align=4)) + Vector(builder, wide))


def carried(
    start: Any, stop: Any, state: Sequence[Vector], step: Callable[..., Sequence[Vector]]
) -> list[Vector]:
    """Write the loop ``for k in range(start, stop): state = step(k, state)``."""
    builder = state[0].builder
    slots = [cgutils.alloca_once_value(builder, vector.value) for vector in state]

    def current() -> list[Vector]:
        return [Vector(builder, builder.load(slot)) for slot in slots]

    with cgutils.for_range(builder, stop, start) as loop:
        for slot, vector in zip(slots, step(loop.index, current()), strict=True):
            builder.store(vector.value, slot)
    return current()


def totals(vectors: Sequence[Vector]) -> list[Vector]:
    """The sum of each vector's lanes, side by side. Their number must be a power of two."""
    group = len(vectors[0])
    while group > 1:
        group //= 2
        alone = len(vectors) == 1
        pairs = zip(vectors[::2], vectors if alone else vectors[1::2], strict=True)
        low = [k for k in range(len(vectors[0]) * (2 - alone)) if not k & group]
        vectors = [a.picked(b, low) + a.picked(b, (k + group for k in low)) for a, b in pairs]
    return list(vectors)
