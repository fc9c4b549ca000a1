"""CPU kernels for the means over time of functions of z_i conj(z_j).

Each task copies a block of time into planar, cache-sized scratch. The innermost loops run over
time on a 2 x 4 tile of pairs held in registers, and LLVM vectorises them.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, prange

from eegtorch.kernels._cpu.compiling import JIT, LEAF
from eegtorch.kernels._terms import LAG, PRODUCT, SIGN, SOFT_SIGN, SQUARE

BLOCK = 1024
ONE = np.float32(1)  # a float32 constant keeps float32 maths in float32
_ZERO = np.float32(0)

Array = np.ndarray
Sums = tuple[float, float]
TileRow = tuple[Sums, Sums, Sums, Sums]
Point = tuple[float, float]


@njit(**JIT)
def aligned_zeros(size: int, like: Array) -> Array:
    flat = np.zeros(size + 16, like.dtype)
    skip = (64 - np.int64(flat.ctypes.data) % 64) % 64 // flat.itemsize
    return flat[skip : skip + size]


@njit(**JIT)
def scratch(z: Array) -> Array:
    """Zeroed (channels, 2, block) planes, padded to whole tiles."""
    rows = (z.shape[1] + 3) // 4 * 4
    # An odd number of cache lines per row spreads the rows over the cache's sets.
    width = ((min(BLOCK, z.shape[2] // 2) + 15) // 16 | 1) * 16
    return aligned_zeros(rows * 2 * width, z).reshape(rows, 2, width)


@njit(**LEAF)
def pack(z: Array, gain: Array, start: int, count: int, planes: Array) -> int:
    """Fill ``planes`` and return the count, padded with zeros to whole vectors."""
    padded = (count + 15) // 16 * 16
    for c in range(z.shape[0]):
        source, real, imag, scale = z[c, 2 * start :], planes[c, 0], planes[c, 1], gain[c]
        for t in range(count):
            real[t] = source[2 * t] * scale
            imag[t] = source[2 * t + 1] * scale
        for t in range(count, padded):
            real[t] = imag[t] = 0
    return padded


@njit(**LEAF)
def _sign(lag: Any) -> Any:
    return (ONE if lag > 0 else _ZERO) - (ONE if lag < 0 else _ZERO)


@njit(**LEAF)
def _add(sums: Sums, a: Point, b: Point, term: int, softness: float) -> Sums:
    lag = a[1] * b[0] - a[0] * b[1]
    if term == PRODUCT:
        return sums[0] + lag, sums[1] + a[0] * b[0] + a[1] * b[1]
    if term == LAG:
        value = lag
    elif term == SIGN:
        value = _sign(lag)
    elif term == SOFT_SIGN:
        value = lag / (softness + abs(lag))
    else:
        value = lag * lag
    return sums[0] + value, sums[1] + abs(lag)


@njit(**LEAF)
def _add_row(row: TileRow, a: Point, b: tuple[Point, ...], term: int, softness: float) -> TileRow:
    return (
        _add(row[0], a, b[0], term, softness),
        _add(row[1], a, b[1], term, softness),
        _add(row[2], a, b[2], term, softness),
        _add(row[3], a, b[3], term, softness),
    )


@njit(**LEAF)
def four_points(planes: Array, t: int) -> tuple[Point, ...]:
    return (
        (planes[0, 0, t], planes[0, 1, t]),
        (planes[1, 0, t], planes[1, 1, t]),
        (planes[2, 0, t], planes[2, 1, t]),
        (planes[3, 0, t], planes[3, 1, t]),
    )


@njit(**LEAF)
def _forward_stripe(
    planes: Array, i: int, count: int, term: int, softness: float, totals: Array
) -> None:
    """Add rows i and i + 1 of the upper triangle."""
    zero = (_ZERO * softness, _ZERO * softness)
    a = planes[i : i + 2]
    for j in range(i // 4 * 4, planes.shape[0], 4):
        b = planes[j : j + 4]
        upper = lower = (zero, zero, zero, zero)
        for t in range(count):
            points = four_points(b, t)
            upper = _add_row(upper, (a[0, 0, t], a[0, 1, t]), points, term, softness)
            lower = _add_row(lower, (a[1, 0, t], a[1, 1, t]), points, term, softness)
        for k in range(4):
            for which in range(2):
                totals[which, i, j + k] += upper[k][which]
                totals[which, i + 1, j + k] += lower[k][which]


@njit(**JIT)
def _forward(
    term: int, worker: int, workers: int, z: Array, gain: Array, soft: Any, parts: int, out: Array
) -> None:
    """A task is one window, or every ``parts``-th stripe of its rows."""
    channels, times = z.shape[1], z.shape[2] // 2
    planes = scratch(z)
    totals = np.empty((2, len(planes), len(planes)), np.float64)
    mirror = 1.0 if term == SQUARE else -1.0
    tasks = len(z) * parts
    for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
        window, first = task // parts, 2 * (task % parts)
        totals.fill(0)
        for start in range(0, times, BLOCK):
            count = pack(z[window], gain[window], start, min(BLOCK, times - start), planes)
            for i in range(first, channels, 2 * parts):
                _forward_stripe(planes, i, count, term, soft, totals)
        means = out[window]
        for stripe in range(first, channels, 2 * parts):
            for i in range(stripe, min(stripe + 2, channels)):
                means[0, i, i] = means[1, i, i] = np.nan if np.isnan(gain[window, i]) else 0
                if term == PRODUCT:
                    means[1, i, i] = totals[1, i, i] / times
                for j in range(i + 1, channels):
                    means[0, i, j] = totals[0, i, j] / times
                    means[0, j, i] = totals[0, i, j] / times * mirror
                    means[1, i, j] = means[1, j, i] = totals[1, i, j] / times


@functools.cache
def entry_points(term: int) -> tuple[Callable[..., None], Callable[..., None]]:
    """Compile with ``term`` as a constant, which removes its branches from the inner loops."""

    @njit(**JIT)
    def serial(k: int, n: int, z: Array, gain: Array, soft: Any, parts: int, out: Array) -> None:
        _forward(term, k, n, z, gain, soft, parts, out)

    @njit(parallel=True, **JIT)
    def parallel(n: int, z: Array, gain: Array, soft: Any, parts: int, out: Array) -> None:
        for k in prange(n):
            _forward(term, np.int64(k), n, z, gain, soft, parts, out)

    return serial, parallel
