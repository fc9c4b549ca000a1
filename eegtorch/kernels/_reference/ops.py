"""The kernels in plain PyTorch: the reference for the fused ones, and the path elsewhere."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import threshold

from eegtorch.kernels._memory import items_at_once
from eegtorch.kernels._precision import full_precision
from eegtorch.kernels._terms import FLAT_ULPS, LAG, PRODUCT, SIGN, SOFT_SIGN

_CPU_ELEMENTS = 2**20


def channel_gain(z: Tensor) -> Tensor:
    peak = z.abs().amax((-2, -1)).clamp_min(torch.finfo(z.dtype).tiny)
    scaled = z / peak[..., None, None]
    power = scaled.square().sum((-2, -1))
    change = (scaled - scaled[..., :1, :]).square().sum((-2, -1))
    flat = change <= (FLAT_ULPS * torch.finfo(z.dtype).eps) ** 2 * power
    return with_steady(z, ((power / z.shape[-2]).rsqrt() / peak).masked_fill(flat, 0)).contiguous()


def with_steady(z: Tensor, gain: Tensor) -> Tensor:
    """The gains, with constant channels let back in where they are no offsets.

    An analytic signal that stands still is real. So where one is not, the last axis holds something
    else, such as the trials of a Fourier coefficient, and a constant is a perfect repeat.
    """
    real, imag = z[:, :, 0].unbind(-1)
    size, flat = torch.hypot(real, imag), gain == 0
    off_axis = flat & (imag.abs() > FLAT_ULPS * torch.finfo(z.dtype).eps * size)
    steady = flat & off_axis.any(-1, keepdim=True) & (size > torch.finfo(z.dtype).tiny)
    return torch.where(steady, size.reciprocal(), gain)


def _unit_and_inverse(z: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    scaled = z * gain[..., None, None]
    power = scaled.square().sum(-1, keepdim=True)
    inverse = threshold(power, torch.finfo(z.dtype).tiny, math.inf).rsqrt()
    return (scaled * inverse).contiguous(), inverse


def phasors(z: Tensor, gain: Tensor) -> Tensor:
    return _unit_and_inverse(z, gain)[0]


def phasor_gradient(z: Tensor, gain: Tensor, grad: Tensor) -> Tensor:
    unit, inverse = _unit_and_inverse(z, gain)
    tangent = torch.stack([-unit[..., 1], unit[..., 0]], -1)
    return tangent * ((tangent * grad).sum(-1, keepdim=True) * inverse * gain[..., None, None])


def _scaled_complex(z: Tensor, gain: Tensor) -> Tensor:
    return torch.view_as_complex((z * gain[..., None, None]).contiguous())


def _lags(z: Tensor, gain: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Chunks of time: their span, both parts of z, and lag as (batch, i, j, times)."""
    batch, channels, times, _ = z.shape
    step = items_at_once(z, batch * channels * channels, _CPU_ELEMENTS)
    for start in range(0, times, step):
        span = slice(start, start + step)
        real, imag = (z[:, :, span] * gain[..., None, None]).unbind(-1)
        half = imag[:, :, None] * real[:, None]
        yield span, real, imag, half - half.transpose(1, 2)


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    batch, channels, times, _ = z.shape
    if term == PRODUCT:
        scaled = _scaled_complex(z, gain)
        with full_precision(z):
            product = scaled @ scaled.mH / (2 * times)
        real, imag = torch.view_as_real(product).unbind(-1)
        return torch.stack([imag - imag.mT, real + real.mT], 1)
    sums = z.new_zeros(batch, 2, channels, channels)
    for _, _, _, lag in _lags(z, gain):
        if term == LAG:
            value = lag
        elif term == SIGN:
            value = lag.sign()
        elif term == SOFT_SIGN:
            value = lag / (softness + lag.abs())
        else:
            value = lag.square()
        sums[:, 0] += value.sum(-1)
        sums[:, 1] += lag.abs().sum(-1)
    return sums / times


def pair_gradient(z: Tensor, gain: Tensor, weights: Tensor, term: int, softness: float) -> Tensor:
    if term == PRODUCT:
        with full_precision(z):
            mixed = torch.complex(weights[:, 1], weights[:, 0]) @ _scaled_complex(z, gain)
        return torch.view_as_real(mixed).mul_(gain[..., None, None])
    out = torch.empty_like(z, memory_format=torch.contiguous_format)
    of_term, of_size = weights[..., None].unbind(1)
    for span, real, imag, lag in _lags(z, gain):
        slope = of_size * lag.sign()
        if term == LAG:
            slope += of_term
        elif term == SOFT_SIGN:
            slope += of_term * softness / (softness + lag.abs()).square()
        elif term != SIGN:
            slope += of_term * 2 * lag
        out[:, :, span, 0] = -(slope * imag[:, None]).sum(2)
        out[:, :, span, 1] = (slope * real[:, None]).sum(2)
    return out.mul_(gain[..., None, None])
