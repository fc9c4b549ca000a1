"""CPU kernels for the gradient of the means over time, on the tiles of the forward kernels."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, prange

from eegtorch.kernels._cpu.compiling import JIT, LEAF
from eegtorch.kernels._cpu.pair import (
    BLOCK,
    ONE,
    Array,
    Point,
    Sums,
    TileRow,
    aligned_zeros,
    four_points,
    pack,
    scratch,
)
from eegtorch.kernels._terms import LAG, PRODUCT, SIGN, SOFT_SIGN

_GRAD_ROW = BLOCK + 16


@njit(**LEAF)
def _unpack(rows: Array, scale: float, count: int, target: Array) -> None:
    for t in range(count):
        target[2 * t] = rows[t] * scale
        target[2 * t + 1] = rows[_GRAD_ROW + t] * scale


@njit(**LEAF)
def _pull(total: Point, a: Point, b: Point, weights: Sums, term: int, softness: float) -> Point:
    """Add one partner's share to the gradient of sample ``a``."""
    if term == PRODUCT:
        real = total[0] - weights[0] * b[1] + weights[1] * b[0]
        return real, total[1] + weights[0] * b[0] + weights[1] * b[1]
    lag = a[1] * b[0] - a[0] * b[1]
    # Exactly zero lag is the kink of abs; either slope is a valid subgradient there.
    slope = np.copysign(ONE, lag) * weights[1]
    if term == LAG:
        slope += weights[0]
    elif term == SOFT_SIGN:
        slope += weights[0] * softness / ((softness + abs(lag)) * (softness + abs(lag)))
    elif term != SIGN:
        slope += weights[0] * (lag + lag)
    return total[0] - slope * b[1], total[1] + slope * b[0]


@njit(**LEAF)
def _pull_row(
    total: Point, a: Point, b: tuple[Point, ...], weights: TileRow, term: int, softness: float
) -> Point:
    total = _pull(total, a, b[0], weights[0], term, softness)
    total = _pull(total, a, b[1], weights[1], term, softness)
    total = _pull(total, a, b[2], weights[2], term, softness)
    return _pull(total, a, b[3], weights[3], term, softness)


@njit(**LEAF)
def _four_weights(weights: Array, i: int, j: int) -> TileRow:
    return (
        (weights[0, i, j], weights[1, i, j]),
        (weights[0, i, j + 1], weights[1, i, j + 1]),
        (weights[0, i, j + 2], weights[1, i, j + 2]),
        (weights[0, i, j + 3], weights[1, i, j + 3]),
    )


@njit(**LEAF)
def _backward_stripe(
    planes: Array, i: int, count: int, weights: Array, term: int, softness: float, grad: Array
) -> None:
    """Write the gradients of channels i and i + 1 to the four rows of ``grad``."""
    a = planes[i : i + 2]
    for t in range(count):
        grad[t] = grad[_GRAD_ROW + t] = grad[2 * _GRAD_ROW + t] = grad[3 * _GRAD_ROW + t] = 0
    for j in range(0, planes.shape[0], 4):
        b = planes[j : j + 4]
        upper, lower = _four_weights(weights, i, j), _four_weights(weights, i + 1, j)
        for t in range(count):
            points = four_points(b, t)
            first, second = (a[0, 0, t], a[0, 1, t]), (a[1, 0, t], a[1, 1, t])
            first = _pull_row((grad[t], grad[_GRAD_ROW + t]), first, points, upper, term, softness)
            second = _pull_row(
                (grad[2 * _GRAD_ROW + t], grad[3 * _GRAD_ROW + t]),
                second,
                points,
                lower,
                term,
                softness,
            )
            grad[t], grad[_GRAD_ROW + t] = first
            grad[2 * _GRAD_ROW + t], grad[3 * _GRAD_ROW + t] = second


@njit(**JIT)
def _backward(
    term: int, worker: int, workers: int, z: Array, gain: Array, soft: Any, pairs: Array, out: Array
) -> None:
    """A task is two channels of one window, so no two tasks write the same sample."""
    channels, times = z.shape[1], z.shape[2] // 2
    planes = scratch(z)
    # A constant row length shows LLVM that the rows cannot overlap.
    grad = aligned_zeros(4 * _GRAD_ROW, z)
    weights = np.zeros((2, len(planes), len(planes)), z.dtype)
    stripes = (channels + 1) // 2
    tasks = len(z) * stripes
    first, last = tasks * worker // workers, tasks * (worker + 1) // workers
    for window in range(first // stripes, (last + stripes - 1) // stripes):
        rows = range(
            2 * max(first - window * stripes, 0), min(2 * (last - window * stripes), channels), 2
        )
        for which in range(2):
            for i in range(channels):
                for j in range(channels):
                    weights[which, i, j] = pairs[window, which, i, j]
        for start in range(0, times, BLOCK):
            count = min(BLOCK, times - start)
            padded = pack(z[window], gain[window], start, count, planes)
            for i in rows:
                _backward_stripe(planes, i, padded, weights, term, soft, grad)
                for c in range(i, min(i + 2, channels)):
                    target = out[window, c, 2 * start :]
                    _unpack(grad[2 * (c - i) * _GRAD_ROW :], gain[window, c], count, target)


@functools.cache
def entry_points(term: int) -> tuple[Callable[..., None], Callable[..., None]]:
    """Compile with ``term`` as a constant, which removes its branches from the inner loops."""

    @njit(**JIT)
    def serial(k: int, n: int, z: Array, gain: Array, soft: Any, pairs: Array, out: Array) -> None:
        _backward(term, k, n, z, gain, soft, pairs, out)

    @njit(parallel=True, **JIT)
    def parallel(n: int, z: Array, gain: Array, soft: Any, pairs: Array, out: Array) -> None:
        for k in prange(n):
            _backward(term, np.int64(k), n, z, gain, soft, pairs, out)

    return serial, parallel
