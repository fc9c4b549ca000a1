"""Many short float32 FFTs at once, with one signal in each SIMD lane.

Libraries vectorise within one transform, which suits long ones. Across signals the butterflies
need no shuffles, and padding, detrending and tapering happen while the block is in the cache.
The scheme is Stockham's, for lengths made of 2, 3 and 5. A block holds point k's real lanes at
``POINT * k`` and its imaginary lanes after them.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from eegtorch.kernels._cpu.compiling import JIT, LEAF
from eegtorch.kernels._cpu.lanes import LANES, load, store, transpose
from eegtorch.kernels._cpu.pair import Array, aligned_zeros

POINT = 2 * LANES
KEEP_OFFSET, REMOVE_MEAN, MATCH_ENDS, REMOVE_FIRST = range(4)
_SIN_60 = np.sin(np.pi / 3)
_COS_72, _SIN_72 = np.cos(0.4 * np.pi), np.sin(0.4 * np.pi)
_COS_144, _SIN_144 = np.cos(0.8 * np.pi), np.sin(0.8 * np.pi)
Point = tuple[Any, Any]


@njit(**LEAF)
def _get(block: Array, k: int) -> Point:
    return load(block, POINT * k), load(block, POINT * k + LANES)


@njit(**LEAF)
def _put(block: Array, k: int, a: Point, turn: complex) -> None:
    store(block, POINT * k, a[0] * turn.real - a[1] * turn.imag)
    store(block, POINT * k + LANES, a[0] * turn.imag + a[1] * turn.real)


@njit(**LEAF)
def _both(a: Point, b: Point) -> tuple[Point, Point]:
    """a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@njit(**LEAF)
def _plus(a: Point, b: Point, weight: float) -> Point:
    return a[0] + b[0] * weight, a[1] + b[1] * weight


@njit(**LEAF)
def _times_i(a: Point, weight: float) -> Point:
    return a[1] * -weight, a[0] * weight


@njit(**LEAF)
def _stage(x: Array, y: Array, radix: int, m: int, s: int, roots: Array, sign: float) -> None:
    """Split ``s`` interleaved transforms of ``radix * m`` points into ``radix * s`` of m points."""
    gap = m * s
    for p in range(m):
        for q in range(s):
            i, o, r = p * s + q, radix * p * s + q, p * s
            a, b = _get(x, i), _get(x, i + gap)
            if radix == 4:
                even, odd = _both(a, _get(x, i + 2 * gap)), _both(b, _get(x, i + 3 * gap))
                total, y2 = _both(even[0], odd[0])
                y1, y3 = _both(even[1], _times_i(odd[1], sign))
                _put(y, o + 2 * s, y2, roots[2 * r])
                _put(y, o + 3 * s, y3, roots[3 * r])
            elif radix == 2:
                total, y1 = _both(a, b)
            elif radix == 3:
                outer, rest = _both(b, _get(x, i + 2 * gap))
                total = _both(a, outer)[0]
                y1, y2 = _both(_plus(a, outer, -0.5), _times_i(rest, sign * _SIN_60))
                _put(y, o + 2 * s, y2, roots[2 * r])
            else:
                outer, far = _both(b, _get(x, i + 4 * gap))
                inner, near = _both(_get(x, i + 2 * gap), _get(x, i + 3 * gap))
                total = _both(a, _both(outer, inner)[0])[0]
                centre = _plus(_plus(a, outer, _COS_72), inner, _COS_144)
                y1, y4 = _both(
                    centre, _times_i(_plus(far, near, _SIN_144 / _SIN_72), sign * _SIN_72)
                )
                centre = _plus(_plus(a, outer, _COS_144), inner, _COS_72)
                y2, y3 = _both(
                    centre, _times_i(_plus(near, far, -_SIN_144 / _SIN_72), -sign * _SIN_72)
                )
                _put(y, o + 2 * s, y2, roots[2 * r])
                _put(y, o + 3 * s, y3, roots[3 * r])
                _put(y, o + 4 * s, y4, roots[4 * r])
            store(y, POINT * o, total[0])
            store(y, POINT * o + LANES, total[1])
            _put(y, o + s, y1, roots[r])


@njit(**LEAF)
def _transform(x: Array, y: Array, roots: Array, sign: float) -> bool:
    """Transform x, with y as scratch. True if the result ends up in y."""
    m, s, in_y = len(roots), 1, False
    while m > 1:
        radix = 5 if m % 5 == 0 else 3 if m % 3 == 0 else 4 if m % 4 == 0 else 2
        m //= radix
        _stage(y if in_y else x, x if in_y else y, radix, m, s, roots, sign)
        s, in_y = s * radix, not in_y
    return in_y


@njit(**LEAF)
def _move(rows: Array, at: int, step: int, count: int, block: Array, inwards: bool) -> None:
    """Copy ``count`` numbers of LANES rows into a block, or back. The last square may overlap."""
    for square in range(0, count, LANES):
        k = min(square, count - LANES)
        if inwards:
            transpose(rows, at + k, step, block, k * LANES, LANES)
        else:
            transpose(block, k * LANES, LANES, rows, at + k, step)


@njit(**LEAF)
def _first_rows(worker: int, workers: int, rows: int) -> range:
    groups = (rows + LANES - 1) // LANES
    return range(
        groups * worker // workers * LANES, groups * (worker + 1) // workers * LANES, LANES
    )


@njit(**JIT)
def padded(worker: int, workers: int, rows: Array, roots: Array, sign: float, out: Array) -> None:
    """Transform complex rows, padded with zeros, over ``len(roots)``; keep what ``out`` holds."""
    n, given, kept = len(roots), rows.shape[1], out.shape[1]
    x, y = aligned_zeros(POINT * n, rows), aligned_zeros(POINT * n, rows)
    for group in _first_rows(worker, workers, len(rows)):
        first = min(group, len(rows) - LANES)
        _move(rows, first * given, given, given, x, np.bool_(True))
        for k in range(0, given * LANES, LANES):
            store(x, k, load(x, k) * (1 / n))
        for k in range(given * LANES, POINT * n):
            x[np.uint64(k)] = 0
        result = y if _transform(x, y, roots, sign) else x
        _move(out, first * kept, kept, kept, result, np.bool_(False))


@njit(**LEAF)
def _detrend_and_taper(x: Array, weights: Array, trend: int) -> None:
    n, first = len(weights), load(x, 0)
    mean = rest = rise = first - first
    if trend == KEEP_OFFSET:
        first = mean
    elif trend == MATCH_ENDS:
        rise = (load(x, (n - 1) * LANES) - first) * (1 / n)
    elif trend == REMOVE_MEAN:
        for t in range(n):
            mean = mean + (load(x, t * LANES) - first)
        mean = mean * (1 / n)
        # A second pass recovers what the long sum rounded away.
        for t in range(n):
            rest = rest + (load(x, t * LANES) - first - mean)
        rest = rest * (1 / n)
    for t in range(n):
        store(x, t * LANES, (load(x, t * LANES) - first - mean - (rest + rise * t)) * weights[t])


@njit(**LEAF)
def _untangle(packed: Array, turns: Array, half: int, spectrum: Array) -> None:
    """The real signal's bins, from the transform of its even samples + i its odd ones."""
    for k in range(len(turns)):
        a, b = _get(packed, k if k < half else 0), _get(packed, half - k if k else 0)
        real, imag, turn = a[1] + b[1], b[0] - a[0], turns[k]
        store(spectrum, POINT * k, (a[0] + b[0] + real * turn.real - imag * turn.imag) * 0.5)
        store(
            spectrum, POINT * k + LANES, (a[1] - b[1] + real * turn.imag + imag * turn.real) * 0.5
        )


@njit(**JIT)
def segments(
    worker: int,
    workers: int,
    rows: Array,
    weights: Array,
    trend: int,
    roots: Array,
    turns: Array,
    out: Array,
) -> None:
    """The first bins of half-overlapping real segments; ``out`` is (rows, segments * 2 * bins)."""
    half, times, kept, width = len(roots), rows.shape[1], 2 * len(turns), out.shape[1]
    x, y = aligned_zeros(POINT * (half + 1), rows), aligned_zeros(POINT * (half + 1), rows)
    for group in _first_rows(worker, workers, len(rows)):
        first = min(group, len(rows) - LANES)
        for segment in range(width // kept):
            _move(rows, first * times + segment * half, times, 2 * half, x, np.bool_(True))
            _detrend_and_taper(x, weights, trend)
            packed, spectrum = (y, x) if _transform(x, y, roots, np.float64(-1)) else (x, y)
            _untangle(packed, turns, half, spectrum)
            _move(out, first * width + segment * kept, width, kept, spectrum, np.bool_(False))


@njit(parallel=True, **JIT)
def padded_parallel(workers: int, rows: Array, roots: Array, sign: float, out: Array) -> None:
    for worker in prange(workers):
        padded(np.int64(worker), workers, rows, roots, sign, out)


@njit(parallel=True, **JIT)
def segments_parallel(
    workers: int, rows: Array, weights: Array, trend: int, roots: Array, turns: Array, out: Array
) -> None:
    for worker in prange(workers):
        segments(np.int64(worker), workers, rows, weights, trend, roots, turns, out)
