"""RICI's width search on CUDA. A program grows one end of a block of windows, all in step."""

import triton
import triton.language as tl
from torch import Tensor

from eegtorch.kernels._cuda.launching import launch
from eegtorch.kernels._memory import constant
from eegtorch.kernels._reference.rici import LOST_SHARE, MIN_SPREAD, pair_prefix_sums

BLOCK = 64
WARPS = 2


@triton.jit
def _window_sum(plane: tl.tensor, start: tl.tensor, stop: tl.tensor, mask: tl.tensor) -> tuple:
    so_far = tl.load(plane + stop, mask, 0.0)
    return so_far - tl.load(plane + start, mask, 0.0), so_far


@triton.jit
def _interval(
    sums: tl.tensor,
    length: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    mask: tl.tensor,
    rule: tl.tensor,
) -> tuple:
    real_weight, gamma = tl.load(rule), tl.load(rule + 1)
    min_variance, lost_share = tl.load(rule + 3), tl.load(rule + 4)
    real, _ = _window_sum(sums, start, stop, mask)
    imag, _ = _window_sum(sums + length, start, stop, mask)
    first, first_so_far = _window_sum(sums + 2 * length, start, stop, mask)
    second, second_so_far = _window_sum(sums + 3 * length, start, stop, mask)
    cosine, _ = _window_sum(sums + 4 * length, start, stop, mask)
    sine, _ = _window_sum(sums + 5 * length, start, stop, mask)
    lost = (first <= lost_share * first_so_far) | (second <= lost_share * second_so_far)
    square = (imag * imag + real_weight * real * real) / tl.where(lost, 1.0, first * second)
    count = (stop - start).to(tl.float64)
    variance = 2 - 2 * tl.sqrt(cosine * cosine + sine * sine) / count
    variance = tl.where(variance < min_variance, min_variance, variance)
    return tl.where(lost, 0.0, tl.sqrt(square)), gamma * tl.sqrt(variance / count)


# Triton would turn an argument that happens to be 1 into a constant.
@triton.jit(do_not_specialize=["times", "steps", "window", "before", "after"])
def growth_kernel(
    sums: tl.tensor,
    starts: tl.tensor,
    rule: tl.tensor,
    out: tl.tensor,
    times: tl.tensor,
    steps: tl.tensor,
    window: tl.tensor,
    before: tl.tensor,
    after: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    blocks, forward = tl.cdiv(steps, BLOCK), tl.program_id(1)
    row, length = (tl.program_id(0) // blocks).to(tl.int64), times.to(tl.int64) + 1
    n = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    sums += row * 6 * length
    start = tl.load(starts + n, n < steps, 0)
    stop = start + window
    reach = tl.where(forward == 1, tl.minimum(after, times - stop), tl.minimum(before, start))
    estimate, half = _interval(sums, length, start, stop, n < steps, rule)
    upper, lower, rc = estimate + half, estimate - half, tl.load(rule + 2)
    growth = tl.zeros([BLOCK], tl.int64)
    growing = (n < steps) & (reach > 0)
    while tl.max(growing.to(tl.int32), 0) > 0:
        start, stop = start - (1 - forward), stop + forward
        estimate, half = _interval(sums, length, start, stop, growing, rule)
        upper, lower = tl.minimum(upper, estimate + half), tl.maximum(lower, estimate - half)
        growing = growing & (upper - lower >= 2 * rc * half)
        growth += growing.to(tl.int64)
        growing = growing & (growth < reach)
    tl.store(out + (2 * row + forward) * steps + n, growth, n < steps)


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
    if not out.numel():
        return out
    # In a tensor, because Triton passes a Python float as float32.
    rule = constant((float(absolute), gamma, rc, MIN_SPREAD**2, LOST_SHARE), z.dtype, z.device)
    sums = pair_prefix_sums(z, pairs)
    grid = len(z) * len(pairs) * triton.cdiv(len(starts), BLOCK), 2
    sizes = z.shape[2], len(starts), window, before, after
    launch(growth_kernel, grid, sums, starts, rule, out, *sizes, BLOCK, num_warps=WARPS)
    return out
