"""The innermost loops over pairs and times, unrolled to fill this CPU's registers.

They read planes, in which a channel's row holds a vector of real parts, then one of imaginary
parts, and so on through time.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

from numba import types
from numba.core import cgutils

from eegtorch.kernels._cpu.registers import REGISTERS
from eegtorch.kernels._cpu.vectors import Pointer, Vector, carried, intrinsic, spread, totals
from eegtorch.kernels._terms import LAG, PRODUCT, SIGN, SOFT_SIGN

ROWS, COLUMNS = REGISTERS.tile
STRIPE = REGISTERS.stripe
Point = Sequence[Vector]  # the real and the imaginary parts


def _width(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return builder.extract_value(context.make_array(kind)(context, builder, array).shape, 1)


def _point(place: Pointer) -> list[Vector]:
    return [place.load(), place.moved(place.lanes).load()]


def _put(place: Pointer, point: Point) -> None:
    place.store(point[0])
    place.moved(place.lanes).store(point[1])


def _added(term: int, sums: Sequence[Vector], a: Point, b: Point, soft: Vector) -> list[Vector]:
    if term == PRODUCT:
        return [sums[0] + a[1] * b[0] - a[0] * b[1], sums[1] + a[0] * b[0] + a[1] * b[1]]
    lag = a[1] * b[0] - a[0] * b[1]
    if term == LAG:
        value = lag
    elif term == SIGN:
        zero = lag.filled(0)
        value = abs(lag).if_above(zero, lag.filled(1).times_sign(lag), zero)
    elif term == SOFT_SIGN:
        value = lag / (soft + abs(lag))
    else:
        value = lag * lag
    return [sums[0] + value, sums[1] + abs(lag)]


@intrinsic(prefer_literal=True)
def add_tile(
    _: Any, term: Any, planes: Any, i: Any, j: Any, steps: Any, soft: Any, sums: Any, at: Any
) -> Any:
    """Add the tile from row i and column j on to ``sums[at:]``, as (2, ROWS, COLUMNS)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = Pointer.to(context, builder, planes, args[1])
        width, softness = _width(context, builder, planes, args[1]), spread(builder, args[5])
        rows = [first.moved(width, args[2]).moved(width, k) for k in range(ROWS)]
        columns = [first.moved(width, args[3]).moved(width, k) for k in range(COLUMNS)]

        def step(t: Any, state: list[Vector]) -> list[Vector]:
            a, b = ([_point(p.moved(t, 2 * p.lanes)) for p in side] for side in (rows, columns))
            for column, row in product(range(COLUMNS), range(ROWS)):
                slots = slice(row * COLUMNS + column, None, ROWS * COLUMNS)
                state[slots] = _added(term.literal_value, state[slots], a[row], b[column], softness)
            return state

        final_state = carried(None, args[4], [softness.filled(0)] * (2 * ROWS * COLUMNS), step)
        target = Pointer.to(context, builder, sums, args[6]).moved(args[7])
        for k, part in enumerate(totals(final_state)):
            target.moved(k * len(part)).add(part)

    index = types.intp
    return types.void(term, planes, index, index, index, planes.dtype, sums, index), emit


def _pulled(
    term: int, grads: Sequence[Point], a: Point, b: Point, weights: Sequence[Vector], soft: Vector
) -> tuple[Point, Point]:
    """The gradients of a and b, with their pair's share added."""
    (of_a, of_b), slope = grads, weights[0]
    if term == PRODUCT:
        of_a = [of_a[k] + weights[1] * b[k] for k in range(2)]
        of_b = [of_b[k] + weights[1] * a[k] for k in range(2)]
    else:
        lag = a[1] * b[0] - a[0] * b[1]
        # Exactly zero lag is the kink of abs; either slope is a valid subgradient there.
        slope = weights[1].times_sign(lag)
        if term == LAG:
            slope += weights[0]
        elif term == SOFT_SIGN:
            slope += weights[0] * soft / ((soft + abs(lag)) * (soft + abs(lag)))
        elif term != SIGN:
            slope += weights[0] * (lag + lag)
    return (
        [of_a[0] - slope * b[1], of_a[1] + slope * b[0]],
        [of_b[0] + slope * a[1], of_b[1] - slope * a[0]],
    )


@intrinsic(prefer_literal=True)
def pull_stripe(
    _: Any, term: Any, planes: Any, grad: Any, weights: Any, i: Any, stop: Any, t: Any, soft: Any
) -> Any:
    """For vector t, add to ``grad`` the pairs of STRIPE rows from i with the rows up to ``stop``.

    ``grad`` is laid out as ``planes``, and ``weights`` is (2, rows, rows).
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, top, softness = term.literal_value, args[4], spread(builder, args[7])
        width = _width(context, builder, planes, args[1])
        size = _width(context, builder, weights, args[3])
        points, grads = (
            Pointer.to(context, builder, planes, array).moved(args[6], 2 * len(softness))
            for array in args[1:3]
        )
        table = Pointer.to(context, builder, weights, args[3]).moved(size, top)
        rows = [builder.add(top, cgutils.intp_t(k)) for k in range(STRIPE + 1)]

        def weights_of(k: int, j: Any) -> list[Vector]:
            place = table.moved(size, k).moved(j)
            return [place.spread(), place.moved(size, size).spread()]

        a = [_point(points.moved(width, row)) for row in rows[:-1]]
        of_a: list[Point] = [_point(grads.moved(width, row)) for row in rows[:-1]]
        for k in range(STRIPE) if kind == PRODUCT else ():
            of_a[k] = [of_a[k][part] + weights_of(k, rows[k])[1] * a[k][part] for part in range(2)]
        for k, m in combinations(range(STRIPE), 2):
            pair_weights = weights_of(k, rows[m])
            of_a[k], of_a[m] = _pulled(kind, (of_a[k], of_a[m]), a[k], a[m], pair_weights, softness)

        def step(j: Any, state: list[Vector]) -> list[Vector]:
            b, place = _point(points.moved(width, j)), grads.moved(width, j)
            of_b: Point = _point(place)
            for k in range(STRIPE):
                slots = slice(2 * k, 2 * k + 2)
                state[slots], of_b = _pulled(
                    kind, (state[slots], of_b), a[k], b, weights_of(k, j), softness
                )
            _put(place, of_b)
            return state

        final_state = carried(rows[-1], args[5], [part for point in of_a for part in point], step)
        for k in range(STRIPE):
            _put(grads.moved(width, rows[k]), final_state[2 * k : 2 * k + 2])

    index = types.intp
    return types.void(term, planes, grad, weights, index, index, index, planes.dtype), emit
