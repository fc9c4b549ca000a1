"""Many short float32 FFTs at once, with one signal in each SIMD lane.

Libraries vectorise within one transform, which suits long ones. Across signals the butterflies
need no shuffles, and padding, detrending and tapering happen while the block is in the cache.
The scheme is Stockham's, for lengths made of 2, 3 and 5. Other lengths become a convolution with a
chirp (Bluestein), which need only be as long as the points given and the points wanted together.
"""

import numpy as np

from eegtorch.kernels._cpu.blocks import (
    POINT,
    Point,
    first_row,
    gather,
    get,
    groups_of,
    put,
    scatter,
)
from eegtorch.kernels._cpu.compiling import Array, compiled
from eegtorch.kernels._cpu.lanes import LANES, load, store

KEEP_OFFSET, REMOVE_MEAN, MATCH_ENDS, REMOVE_FIRST = range(4)
_SIN_60 = np.sin(np.pi / 3)
_COS_72, _SIN_72 = np.cos(0.4 * np.pi), np.sin(0.4 * np.pi)
_COS_144, _SIN_144 = np.cos(0.8 * np.pi), np.sin(0.8 * np.pi)


@compiled
def _put(block: Array, k: int, a: Point, turn: complex) -> None:
    put(block, k, (a[0] * turn.real - a[1] * turn.imag, a[0] * turn.imag + a[1] * turn.real))


@compiled
def _both(a: Point, b: Point) -> tuple[Point, Point]:
    """a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@compiled
def _plus(a: Point, b: Point, weight: float) -> Point:
    return a[0] + b[0] * weight, a[1] + b[1] * weight


@compiled
def _times_i(a: Point, weight: float) -> Point:
    return a[1] * -weight, a[0] * weight


@compiled
def _stage(x: Array, y: Array, radix: int, m: int, s: int, roots: Array, sign: float) -> None:
    """Split ``s`` interleaved transforms of ``radix * m`` points into ``radix * s`` of m points."""
    gap = m * s
    for p in range(m):
        for q in range(s):
            i, o, r = p * s + q, radix * p * s + q, p * s
            a, b = get(x, i), get(x, i + gap)
            if radix == 4:
                even, odd = _both(a, get(x, i + 2 * gap)), _both(b, get(x, i + 3 * gap))
                total, y2 = _both(even[0], odd[0])
                y1, y3 = _both(even[1], _times_i(odd[1], sign))
                _put(y, o + 2 * s, y2, roots[np.uint64(2 * r)])
                _put(y, o + 3 * s, y3, roots[np.uint64(3 * r)])
            elif radix == 2:
                total, y1 = _both(a, b)
            elif radix == 3:
                outer, rest = _both(b, get(x, i + 2 * gap))
                total = _both(a, outer)[0]
                y1, y2 = _both(_plus(a, outer, -0.5), _times_i(rest, sign * _SIN_60))
                _put(y, o + 2 * s, y2, roots[np.uint64(2 * r)])
            else:
                outer, far = _both(b, get(x, i + 4 * gap))
                inner, near = _both(get(x, i + 2 * gap), get(x, i + 3 * gap))
                total = _both(a, _both(outer, inner)[0])[0]
                centre = _plus(_plus(a, outer, _COS_72), inner, _COS_144)
                y1, y4 = _both(
                    centre, _times_i(_plus(far, near, _SIN_144 / _SIN_72), sign * _SIN_72)
                )
                centre = _plus(_plus(a, outer, _COS_144), inner, _COS_72)
                y2, y3 = _both(
                    centre, _times_i(_plus(near, far, -_SIN_144 / _SIN_72), -sign * _SIN_72)
                )
                _put(y, o + 2 * s, y2, roots[np.uint64(2 * r)])
                _put(y, o + 3 * s, y3, roots[np.uint64(3 * r)])
                _put(y, o + 4 * s, y4, roots[np.uint64(4 * r)])
            put(y, o, total)
            _put(y, o + s, y1, roots[np.uint64(r)])


@compiled
def _transform(x: Array, y: Array, roots: Array, sign: float) -> tuple[Array, Array]:
    """Transform x, with y as scratch. Returns the one with the result, and the other."""
    m, s = len(roots), np.int64(1)
    while m > 1:
        radix = 5 if m % 5 == 0 else 3 if m % 3 == 0 else 4 if m % 4 == 0 else 2
        m //= radix
        _stage(x, y, radix, m, s, roots, sign)
        x, y, s = y, x, s * radix
    return x, y


@compiled
def _planned(
    x: Array, y: Array, given: int, roots: Array, sign: float, chirps: Array, wanted: int
) -> tuple[Array, Array]:
    """As ``_transform``, of ``given`` points. Any ``chirps`` come before, between and after two."""
    n = len(roots)
    for k in range(given if len(chirps) else 0):
        _put(x, k, get(x, k), chirps[0, k])
    for k in range(POINT * given, POINT * n, LANES):
        store(x, k, 0)
    for turn in range(1, 3 if len(chirps) else 2):
        x, y = _transform(x, y, roots, sign)
        # With its parts swapped before and after, a transform is its own inverse.
        for k in range(0 if len(chirps) == 0 else n if turn == 1 else wanted):
            real, imag = get(x, k)
            _put(x, k, (imag, real), chirps[turn, k])
    return x, y


@compiled
def padded(
    worker: int,
    workers: int,
    rows: Array,
    scale: float,
    roots: Array,
    sign: float,
    chirps: Array,
    blocks: Array,
    out: Array,
) -> None:
    """Transform complex rows that are padded with zeros, and keep as much as ``out`` holds."""
    (count, given), n_out, x = rows.shape, out.shape[1], blocks[worker, 0]
    for group in groups_of(worker, workers, count):
        first = first_row(group, count)
        gather(rows, first * given, given, given, x)
        for k in range(0, given * LANES, LANES):
            store(x, k, load(x, k) * scale)
        result = _planned(x, blocks[worker, 1], given // 2, roots, sign, chirps, n_out // 2)[0]
        scatter(result, n_out, out, first * n_out, n_out)


@compiled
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


@compiled
def _untangle(packed: Array, turns: Array, centre: int, period: int, spectrum: Array) -> None:
    """The real signal's bins, from the transform of its even samples + i its odd ones.

    That has 0 Hz at ``centre``, and repeats after ``period`` points.
    """
    for k in range(len(turns)):
        a = get(packed, centre + k if centre + k < period else 0)
        b = get(packed, centre - k if k <= centre else period - k)
        real, imag, turn = a[1] + b[1], b[0] - a[0], turns[k]
        store(spectrum, POINT * k, (a[0] + b[0] + real * turn.real - imag * turn.imag) * 0.5)
        store(
            spectrum, POINT * k + LANES, (a[1] - b[1] + real * turn.imag + imag * turn.real) * 0.5
        )


@compiled
def segments(
    worker: int,
    workers: int,
    rows: Array,
    weights: Array,
    trend: int,
    turns: Array,
    roots: Array,
    sign: float,
    chirps: Array,
    blocks: Array,
    out: Array,
) -> None:
    """The first bins of half-overlapping real segments; ``out`` is (rows, segments * 2 * bins)."""
    (count, times), n, n_out, width = rows.shape, len(weights), 2 * len(turns), out.shape[1]
    x, y, half = blocks[worker, 0], blocks[worker, 1], (n + 1) // 2
    centre = len(turns) - 1 if len(chirps) else 0
    for group in groups_of(worker, workers, count):
        first = first_row(group, count)
        for segment in range(width // n_out):
            gather(rows, first * times + segment * half, times, n, x)
            _detrend_and_taper(x, weights, trend)
            store(x, n * LANES, 0)  # the partner of an odd length's last sample
            packed, spectrum = _planned(x, y, half, roots, sign, chirps, n_out - 1)
            _untangle(packed, turns, centre, len(roots), spectrum)
            scatter(spectrum, n_out, out, first * width + segment * n_out, width)
