"""RICI's width search in plain PyTorch: the reference for the fused kernels."""

from typing import Any

import torch
from torch import Tensor

from eegtorch.kernels._memory import items_at_once

# In radians. Without noise the spread is rounding error, and intervals that narrow never overlap.
MIN_SPREAD = 1e-3
# A window with less than this share of the power summed so far holds only that sum's rounding.
LOST_SHARE = 1e-13
_CPU_ELEMENTS, _BLOCKS_WORTH_A_WAIT = 2**18, 64


def prefix_sums(terms: Tensor) -> Tensor:
    """(..., times) as (..., times + 1), so that a window's sum is ``[stop] - [start]``."""
    return torch.nn.functional.pad(terms.cumsum(-1), (1, 0))


def pair_prefix_sums(z: Tensor, pairs: Tensor) -> Tensor:
    """(batch, pairs, 6, times + 1) for Re S, Im S, both powers, and both parts of S / abs(S)."""
    a, b = z.index_select(1, pairs[:, 0]).unbind(-1)
    c, d = z.index_select(1, pairs[:, 1]).unbind(-1)
    real, imag, first, second = a * c + b * d, b * c - a * d, a * a + b * b, c * c + d * d
    product = first * second
    inverse = product.rsqrt().masked_fill(product == 0, 0)
    return prefix_sums(torch.stack([real, imag, first, second, real * inverse, imag * inverse], 2))


def interval(
    sums: Tensor, start: Tensor, stop: Tensor, absolute: bool, gamma: float
) -> tuple[Tensor, Tensor]:
    """The estimate and the interval's half-width for each window."""
    so_far = sums[..., stop]
    real, imag, first, second, cosine, sine = (so_far - sums[..., start]).unbind(2)
    lost = (first <= LOST_SHARE * so_far[:, :, 2]) | (second <= LOST_SHARE * so_far[:, :, 3])
    square = imag * imag + real * real if absolute else imag * imag
    estimate = (square / (first * second)).sqrt().masked_fill(lost, 0)
    count = stop - start
    variance = (2 * (1 - torch.hypot(cosine, sine) / count)).clamp(min=MIN_SPREAD**2)
    return estimate, gamma * (variance / count).sqrt()


def grown(
    z: Tensor, pairs: Tensor, starts: Tensor, window: int, *rule: Any, block: int, looks: bool
) -> Tensor:
    """``block`` steps at once. If it ``looks``, it ends as soon as no window grows."""
    before, after, absolute, gamma, rc = rule
    sums, times = pair_prefix_sums(z, pairs), z.shape[2]
    starts, stops, ends = starts[:, None], starts[:, None] + window, []
    first, first_half = interval(sums, starts, stops, absolute, gamma)
    for forward, reach in enumerate((before, after)):
        upper, lower = first + first_half, first - first_half
        growing = torch.ones_like(first, dtype=torch.int64)
        growth, reach = growing[..., 0] * 0, min(reach, times - window)
        for done in range(0, reach, block):
            if looks and done and not growing[..., -1].any():
                break
            steps = torch.arange(done, min(done + block, reach), device=z.device) + 1
            start, stop = starts - steps * (1 - forward), stops + steps * forward
            inside = (start >= 0) & (stop <= times)
            start, stop = start.clamp(min=0), stop.clamp(max=times)
            estimate, half = interval(sums, start, stop, absolute, gamma)
            upper = (estimate + half).cummin(-1).values.minimum(upper[..., -1:])
            lower = (estimate - half).cummax(-1).values.maximum(lower[..., -1:])
            growing = (inside & (upper - lower >= 2 * rc * half)).cumprod(-1) * growing[..., -1:]
            growth = growth + growing.sum(-1)
        ends.append(growth)
    return torch.stack(ends, 2)


def rici_growth(z: Tensor, pairs: Tensor, starts: Tensor, window: int, *rule: Any) -> Tensor:
    block = items_at_once(z, 6 * len(z) * len(pairs) * len(starts), _CPU_ELEMENTS)
    looks = z.is_cpu or min(max(rule[:2]), z.shape[2]) > _BLOCKS_WORTH_A_WAIT * block
    return grown(z, pairs, starts, window, *rule, block=block, looks=looks)
