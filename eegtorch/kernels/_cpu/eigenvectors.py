"""Eigenvectors of many small Hermitian float32 matrices, with one matrix in each SIMD lane.

Householder reflections make a matrix tridiagonal, and QL steps with Wilkinson's shift make that
diagonal. A lane that is done waits unchanged, so no result depends on the other lanes.
"""

from typing import Any

from eegtorch.kernels._cpu.blocks import Point, first_row, gather, get, groups_of, put, scatter
from eegtorch.kernels._cpu.compiling import Array, compiled
from eegtorch.kernels._cpu.lanes import LANES, if_above, load, root, store

# Beside a largest entry of 1: what counts as zero, and a square that is safe to divide by.
_NEGLIGIBLE, _LEAST_SQUARE = 1e-12, 1e-30
_ROUNDING = 3e-8
_MOST_STEPS = 30  # for one eigenvalue, which takes two or three


@compiled
def _plus(total: Point, a: Point, b: Point) -> Point:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@compiled
def _plus_conjugate(total: Point, a: Point, b: Point) -> Point:
    """total + conj(a) b."""
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[0] * b[1] - a[1] * b[0]


@compiled
def _normalise(a: Array, n: int) -> Any:
    """Divide the lower triangle by its largest part, which is returned."""
    peak = abs(load(a, 0))
    for i in range(n):
        for k in range(2 * i * n, 2 * (i * n + i) + 1):
            size = abs(load(a, k * LANES))
            peak = if_above(size, peak, size, peak)
    peak = if_above(peak, 0, peak, 1)
    for i in range(n):
        for j in range(i + 1):
            entry = get(a, i * n + j)
            put(a, i * n + j, (entry[0] / peak, entry[1] / peak if j < i else peak * 0))
    return peak


@compiled
def _reflector(a: Array, n: int, k: int, zero: Any) -> tuple[Any, Point]:
    """Put u into row k, such that 1 - u u^H leaves column k one entry below the diagonal.

    Returns that entry's length and direction.
    """
    square, first = zero, get(a, (k + 1) * n + k)
    for i in range(k + 1, n):
        entry = get(a, i * n + k)
        square = square + entry[0] * entry[0] + entry[1] * entry[1]
    length, size = root(square), root(first[0] * first[0] + first[1] * first[1])
    phase = (
        if_above(size, _NEGLIGIBLE, first[0] / size, 1),
        if_above(size, _NEGLIGIBLE, first[1] / size, 0),
    )
    along = length + phase[0] * first[0] + phase[1] * first[1]
    factor = if_above(length, 4 * _NEGLIGIBLE, (zero + 1) / root(length * along), 0)
    for i in range(k + 2, n):
        entry = get(a, i * n + k)
        put(a, k * n + i, (entry[0] * factor, entry[1] * factor))
    top = (first[0] + phase[0] * length) * factor, (first[1] + phase[1] * length) * factor
    put(a, k * n + k + 1, top)
    return length, (zero - phase[0], zero - phase[1])


@compiled
def _reflect(a: Array, n: int, k: int, zero: Any, w: Array) -> None:
    """Apply row k's reflection from both sides to the lower triangle after it."""
    for i in range(k + 1, n):
        u, diagonal = get(a, k * n + i), get(a, i * n + i)[0]
        total = u[0] * diagonal, u[1] * diagonal
        for j in range(k + 1, i):
            entry = get(a, i * n + j)
            total = _plus(total, entry, get(a, k * n + j))
            put(w, j, _plus_conjugate(get(w, j), entry, u))
        put(w, i, total)
    half = zero
    for i in range(k + 1, n):
        half = half + _plus_conjugate((zero, zero), get(a, k * n + i), get(w, i))[0] * 0.5
    for i in range(k + 1, n):
        u, w_i = get(a, k * n + i), get(w, i)
        w_i = u[0] * half - w_i[0], u[1] * half - w_i[1]
        put(w, i, w_i)
        for j in range(k + 1, i + 1):
            entry = _plus_conjugate(get(a, i * n + j), get(w, j), u)
            put(a, i * n + j, _plus_conjugate(entry, get(a, k * n + j), w_i))


@compiled
def _ql_step(band: Array, n: int, top: int, moves: Any, z: Array) -> None:
    """One step from row ``top`` on, in the lanes where ``moves`` is above 0.

    Point i of ``band`` is the diagonal entry and the one below it. Rows of ``z`` are vectors.
    """
    first, below = get(band, top)
    half = (get(band, top + 1)[0] - first) * 0.5
    radius = root(half * half + below * below)
    gap = if_above(half, 0, half + radius, half - radius)
    shift = if_above(moves, 0, first - below * below / gap, 0)
    old = get(band, n - 1)
    p, s = old[0] - shift, shift * 0
    c = s + 1
    for i in range(n - 2, top - 1, -1):
        band_i = get(band, i)
        d, e = band_i[0] - shift, if_above(abs(band_i[1]), _NEGLIGIBLE, band_i[1], 0)
        g, h, square = c * e, c * p, p * p + e * e
        turns = if_above(moves, 0, square, 0)
        r = if_above(turns, _LEAST_SQUARE, root(square), p)
        after = if_above(moves, 0, s * r, old[1])
        s, c = if_above(turns, _LEAST_SQUARE, e / r, 0), if_above(turns, _LEAST_SQUARE, p / r, 1)
        put(band, i + 1, (if_above(moves, 0, h + s * (c * g + s * d) + shift, old[0]), after))
        p, old = c * d - s * g, band_i
        for k in range(i * n * LANES, (i + 1) * n * LANES, LANES):
            upper, lower = load(z, k), load(z, k + n * LANES)
            store(z, k, c * upper - s * lower)
            store(z, k + n * LANES, s * upper + c * lower)
    put(band, top, (if_above(moves, 0, c * p + shift, first), if_above(moves, 0, s * p, below)))


@compiled
def _diagonalise(band: Array, n: int, z: Array, flags: Array) -> None:
    for k in range(n * n):
        store(z, k * LANES, 0 if k % (n + 1) else 1)
    for top in range(n - 1):
        for _ in range(_MOST_STEPS):
            first, below = get(band, top)
            limit = (abs(first) + abs(get(band, top + 1)[0])) * _ROUNDING + _NEGLIGIBLE
            store(flags, 0, if_above(abs(below), limit, 1, 0))
            moving = 0.0
            for lane in range(LANES):
                moving += flags[lane]
            if moving == 0:
                break
            _ql_step(band, n, top, load(flags, 0), z)


@compiled
def _sort(band: Array, n: int, z: Array) -> None:
    for i in range(n):
        for j in range(i + 1, n):
            a, b = get(band, i)[0], get(band, j)[0]
            put(band, i, (if_above(a, b, b, a), a))
            put(band, j, (if_above(a, b, a, b), b))
            for k in range(n):
                upper, lower = load(z, (i * n + k) * LANES), load(z, (j * n + k) * LANES)
                store(z, (i * n + k) * LANES, if_above(a, b, lower, upper))
                store(z, (j * n + k) * LANES, if_above(a, b, upper, lower))


@compiled
def _reflect_back(a: Array, n: int, zero: Any, y: Array) -> None:
    for k in range(n - 2, -1, -1):
        rr = ii = ri = ir = zero  # four sums, which do not wait for each other
        for i in range(k + 1, n):
            u, y_i = get(a, k * n + i), get(y, i)
            rr, ii = rr + u[0] * y_i[0], ii + u[1] * y_i[1]
            ri, ir = ri + u[0] * y_i[1], ir + u[1] * y_i[0]
        for i in range(k + 1, n):
            put(y, i, _plus(get(y, i), get(a, k * n + i), (zero - rr - ii, ir - ri)))


@compiled
def solve(
    worker: int, workers: int, rows: Array, squares: Array, lines: Array, values: Array, out: Array
) -> None:
    """``rows`` and ``out`` hold a matrix each. A worker has three blocks of either shape."""
    a, z, vectors = squares[worker, 0], squares[worker, 1], squares[worker, 2]
    band, phases, line = lines[worker, 0], lines[worker, 1], lines[worker, 2]
    (count, size), n = rows.shape, values.shape[1]
    for group in groups_of(worker, workers, count):
        first = first_row(group, count)
        gather(rows, first * size, size, size, a)
        peak = _normalise(a, n)
        zero = peak * 0
        # Each row is turned by a phase, which makes the tridiagonal matrix real.
        put(phases, 0, (zero + 1, zero))
        for k in range(n - 1):
            length, direction = _reflector(a, n, k, zero)
            put(band, k, (get(a, k * n + k)[0], length))
            phase = _plus((zero, zero), get(phases, k), direction)
            drift = root(phase[0] * phase[0] + phase[1] * phase[1])
            put(phases, k + 1, (phase[0] / drift, phase[1] / drift))
            _reflect(a, n, k, zero, line)
        put(band, n - 1, (get(a, n * n - 1)[0], zero))
        _diagonalise(band, n, z, line)
        _sort(band, n, z)
        for j in range(n):
            store(line, 0, get(band, j)[0] * peak)
            for lane in range(LANES):
                values[first + lane, j] = line[lane]
            for i in range(n):
                phase, real = get(phases, i), load(z, (j * n + i) * LANES)
                put(line, i, (phase[0] * real, phase[1] * real))
            _reflect_back(a, n, zero, line)
            for i in range(n):
                put(vectors, i * n + j, get(line, i))
        scatter(vectors, size, out, first * size, size)
