"""RICI's width search on the CPU.

Prefix sums give any window's interval at once, so the intervals of a run of growth steps are
independent and LLVM vectorises them. Only the running bounds are then followed step by step.
"""

import numpy as np
from torch import Tensor

from eegtorch.kernels._cpu.compiling import Array, compiled, launch, scratch, thread_count
from eegtorch.kernels._reference.rici import LOST_SHARE, MIN_SPREAD

# Most windows in real EEG stop within the first run; longer runs suit those that do not.
_FIRST_RUN, _RUN = 16, 64
_Rule = tuple[int, int, int, float, float, float]


@compiled
def _fill_sums(first: Array, second: Array, sums: Array) -> None:
    real = imag = power_i = power_j = cosine = sine = 0.0
    for t in range(len(first)):
        a, b, c, d = first[t, 0], first[t, 1], second[t, 0], second[t, 1]
        re, im, power, other = a * c + b * d, b * c - a * d, a * a + b * b, c * c + d * d
        inverse = 0.0 if power * other == 0 else 1 / np.sqrt(power * other)
        real, imag, power_i, power_j = real + re, imag + im, power_i + power, power_j + other
        cosine, sine = cosine + re * inverse, sine + im * inverse
        sums[0, t + 1], sums[1, t + 1], sums[2, t + 1] = real, imag, power_i
        sums[3, t + 1], sums[4, t + 1], sums[5, t + 1] = power_j, cosine, sine


@compiled
def _intervals(sums: Array, fixed: int, moving: int, count: int, rule: _Rule, out: Array) -> None:
    """Estimates and half-widths of the windows from ``fixed`` to ``moving`` and the next ends."""
    real_weight, gamma = rule[3:5]
    real0, imag0, first0 = sums[0, fixed], sums[1, fixed], sums[2, fixed]
    second0, cosine0, sine0 = sums[3, fixed], sums[4, fixed], sums[5, fixed]
    for k in range(count):
        # An unsigned index spares the test for a negative one, which would keep the loop scalar.
        t = np.uint64(moving) + np.uint64(k)
        real, imag = sums[0, t] - real0, sums[1, t] - imag0
        first, second = abs(sums[2, t] - first0), abs(sums[3, t] - second0)
        cosine, sine = sums[4, t] - cosine0, sums[5, t] - sine0
        lost = (first <= LOST_SHARE * first0) | (second <= LOST_SHARE * second0)
        estimate = np.sqrt((imag * imag + real_weight * real * real) / (first * second))
        inverse = 1 / abs(np.float64(moving - fixed) + np.int32(k))
        variance = 2 - 2 * np.sqrt(cosine * cosine + sine * sine) * inverse
        variance = MIN_SPREAD**2 if variance < MIN_SPREAD**2 else variance
        out[0, k], out[1, k] = 0.0 if lost else estimate, gamma * np.sqrt(variance * inverse)


@compiled
def _growth(sums: Array, start: int, reach: int, forward: bool, rule: _Rule, run: Array) -> int:
    """How far one end may move. ``sums`` has a margin, so a run may reach past the signal."""
    stop, rc, upper, lower = start + rule[0], rule[5], np.inf, -np.inf
    done, count = 0, _FIRST_RUN
    while done <= reach:
        if forward:
            _intervals(sums, start, stop + done, count, rule, run)
        else:
            _intervals(sums, stop, start - done - (count - 1), count, rule, run)
        for step in range(count):
            k = step if forward else count - 1 - step
            estimate, half = run[0, k], run[1, k]
            upper = upper if upper < estimate + half else estimate + half
            lower = lower if lower > estimate - half else estimate - half
            if not upper - lower >= 2 * rc * half:
                return min(max(done + step - 1, 0), reach)
        done, count = done + count, min(done + count, _RUN)
    return reach


@compiled
def _search_pair(sums: Array, starts: Array, rule: _Rule, run: Array, out: Array) -> None:
    window, before, after = rule[:3]
    times = sums.shape[1] - 2 * _RUN - 1
    for n in range(len(starts)):
        start, room = starts[n], times - window - starts[n]
        out[0, n] = _growth(sums, _RUN + start, min(before, start), False, rule, run)
        out[1, n] = _growth(sums, _RUN + start, min(after, room), True, rule, run)


@compiled
def _search(
    worker: int,
    workers: int,
    z: Array,
    pairs: Array,
    starts: Array,
    lengths: Array,
    factors: Array,
    all_sums: Array,
    runs: Array,
    out: Array,
) -> None:
    sums, run = all_sums[worker], runs[worker]
    rule = lengths[0], lengths[1], lengths[2], factors[0], factors[1], factors[2]
    for row in range(worker, len(z) * len(pairs), workers):
        item, pair = divmod(row, len(pairs))
        _fill_sums(z[item, pairs[pair, 0]], z[item, pairs[pair, 1]], sums[:, _RUN:])
        _search_pair(sums, starts, rule, run, out[item, pair])


def rici_growth(
    z: Tensor,
    pairs: Tensor,
    starts: Tensor,
    window: int,
    before: int,
    after: int,
    absolute: bool,
    gamma: float,
    rc: float,
) -> Tensor:
    out = starts.new_empty(len(z), len(pairs), 2, len(starts))
    arrays = [tensor.detach().contiguous().numpy() for tensor in (z, pairs, starts)]
    rule = np.array([window, before, after], np.int64), np.array([absolute, gamma, rc], float)
    workers = thread_count()
    sums = scratch(workers, 6, z.shape[2] + 2 * _RUN + 1, dtype=np.float64)
    runs = scratch(workers, 2, _RUN, dtype=np.float64)
    launch(_search, workers, *arrays, *rule, sums, runs, out.numpy())
    return out
