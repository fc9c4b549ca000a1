"""RICI's width search in plain PyTorch: the reference for the fused kernels."""

import torch
from torch import Tensor

# In radians. Without noise the spread is rounding error, and intervals that narrow never overlap.
MIN_SPREAD = 1e-3
# A window with less than this share of the power summed so far holds only that sum's rounding.
LOST_SHARE = 1e-13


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
    sums, times, stops = pair_prefix_sums(z, pairs), z.shape[2], starts + window
    growth = starts.new_zeros(len(z), len(pairs), 2, len(starts))
    for forward, reach in enumerate((before, after)):
        estimate, half = interval(sums, starts, stops, absolute, gamma)
        upper, lower = estimate + half, estimate - half
        growing = torch.ones_like(upper, dtype=torch.bool)
        for step in range(1, reach + 1):
            start, stop = (starts, stops + step) if forward else (starts - step, stops)
            inside = (start >= 0) & (stop <= times)
            start, stop = start.clamp(min=0), stop.clamp(max=times)
            estimate, half = interval(sums, start, stop, absolute, gamma)
            upper, lower = upper.minimum(estimate + half), lower.maximum(estimate - half)
            growing &= inside & (upper - lower >= 2 * rc * half)
            if not growing.any():
                break
            growth[:, :, forward] += growing
    return growth
