"""FFTs that accept an empty batch and waste no memory, and the weights of a one-sided spectrum."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch.functional._chunks import cpu_budget, in_chunks, is_large_on_cpu
from eegtorch.kernels import empty, is_smooth, items_at_once, lane_fft, may_compile


def doubling(n: int, like: Tensor) -> Tensor:
    """2 for each bin that also stands for a negative frequency, else 1."""
    weights = like.new_ones(n // 2 + 1)
    weights.narrow(0, 1, (n - 1) // 2).fill_(2)
    return weights


def _real_adjoint(grad: Tensor, n: int) -> Tensor:
    """The gradient that reaches n real samples from the first bins of their FFT."""
    if not is_smooth(n) and is_large_on_cpu(grad, math.prod(grad.shape[:-1]) * n):
        return _PaddedTransform.apply(grad, n, n, True).real * n
    weights = doubling(n, grad.real)[: grad.shape[-1]].reciprocal()
    return torch.fft.irfft(scaled(grad, weights), n, norm="forward")


class _AlongLastAxis(torch.autograd.Function):
    """A linear map of the last axis, with what ``torch.func`` needs to know about it."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.length, ctx.options = inputs[0].shape[-1], inputs[1:]

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Any) -> Tensor:
        return cls.apply(tangents[0], *ctx.options)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int, ...], *inputs: Any) -> tuple[Tensor, int]:
        return cls.apply(inputs[0].movedim(in_dims[0], 0), *inputs[1:]), 0


class _LowBins(_AlongLastAxis):
    """The first bins of a real FFT. torch's own gradient takes a full complex transform."""

    @staticmethod
    def forward(x: Tensor, stop: int) -> Tensor:
        n, stop = x.shape[-1], min(stop, x.shape[-1] // 2 + 1)
        if may_compile() and lane_fft().fits_segments(x, n, "none", stop):
            return lane_fft().segment_bins(x, x.new_ones(n), "none", stop).squeeze(-2)
        return torch.fft.rfft(x)[..., :stop].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _real_adjoint(grad, ctx.length), None


class _PaddedTransform(_AlongLastAxis):
    """The first ``keep`` values of an n-point transform over n, with zeros padded in the cache."""

    @staticmethod
    def forward(values: Tensor, n: int, keep: int, inverse: bool) -> Tensor:
        transform, length = torch.fft.ifft if inverse else torch.fft.fft, values.shape[-1]
        if may_compile() and lane_fft().fits(values, n, min(length, keep)):
            return lane_fft().padded_transform(values, n, keep, inverse)
        out = empty((*values.shape[:-1], keep), values.dtype)
        rows = values.resolve_conj().reshape(-1, length)
        size = items_at_once(values, 2 * n, cpu_budget())
        padded = rows.new_zeros(min(size, len(rows)), n)
        for source, target in zip(rows.split(size), out.view(-1, keep).split(size), strict=True):
            if length < n:
                padded[: len(source), :length] = source
                source = padded[: len(source)]
            unscaled = transform(source, norm="forward" if inverse else "backward")[:, :keep]
            torch.mul(torch.view_as_real(unscaled), 1 / n, out=torch.view_as_real(target))
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        n, _, inverse = ctx.options
        return _PaddedTransform.apply(grad, n, ctx.length, not inverse), None, None, None


class _FusedBins(_AlongLastAxis):
    """Segments, detrending, the taper and the first bins of the FFT, in one kernel."""

    @staticmethod
    def forward(x: Tensor, weights: Tensor, trend: str, stop: int) -> Tensor:
        return lane_fft().segment_bins(x, weights, trend, stop)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        weights, trend, _ = ctx.options
        n = len(weights)
        pulled = _real_adjoint(grad, n)
        if trend == "match":
            slope = (pulled * (torch.arange(n, device=grad.device) / n)).sum(-1)
            pulled[..., 0] += slope
            pulled[..., -1] -= slope
        elif trend != "periodic":
            pulled = pulled * weights
        if trend == "constant":
            pulled = pulled - pulled.mean(-1, keepdim=True)
        if n == ctx.length:
            return pulled.squeeze(-2), None, None, None
        early, late = (half.flatten(-2) for half in pulled.chunk(2, -1))
        rest = ctx.length - early.shape[-1]
        return pad(early, (0, rest)) + pad(late, (n // 2, rest - n // 2)), None, None, None


def fused_bins(x: Tensor, weights: Tensor | None, trend: str, stop: int) -> Tensor | None:
    """``(..., segments, stop)`` from the lane FFT, or None for input that is not for it.

    With ``weights`` the trend is "none" or "constant". Without, the whole signal is one segment
    less its first sample, and the trend is "periodic" or "match".
    """
    if not (is_large_on_cpu(x, x.numel()) and may_compile()):
        return None
    weights = x.new_ones(x.shape[-1]) if weights is None else weights
    stop = min(stop, len(weights) // 2 + 1)
    if weights.requires_grad or not lane_fft().fits_segments(x, len(weights), trend, stop):
        return None
    return _FusedBins.apply(x, weights, trend, stop)


def scaled(spectrum: Tensor, gains: Tensor) -> Tensor:
    """Complex times real. As real numbers it vectorises, and the gains need no conversion."""
    parts = torch.view_as_real(spectrum.resolve_conj()) * torch.stack([gains, gains], -1)
    return torch.view_as_complex(parts.contiguous())


def rfft(x: Tensor) -> Tensor:
    if x.numel() == 0:
        half = x[..., : x.shape[-1] // 2 + 1]
        return torch.complex(half, half)
    return torch.fft.rfft(x)


def low_spectrum(x: Tensor, prepare: Callable[[Tensor], Tensor], stop: int) -> Tensor:
    """The first ``stop`` bins of the real FFT of ``prepare(x)``, which treats each row alike."""
    if not is_large_on_cpu(x, x.numel()):
        return rfft(prepare(x))[..., :stop]
    rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    spectra = in_chunks(
        lambda part: _LowBins.apply(prepare(part), stop), rows, item_elements=2 * x.shape[-1]
    )
    return spectra.reshape(*x.shape[:-1], *spectra.shape[1:])


def ifft(spectrum: Tensor, n: int) -> Tensor:
    """The inverse FFT of a spectrum padded with zeros to n bins."""
    if spectrum.numel() == 0:
        return spectrum[..., :1].expand(*spectrum.shape[:-1], n)
    if is_large_on_cpu(spectrum, math.prod(spectrum.shape[:-1]) * n):
        return _PaddedTransform.apply(spectrum, n, n, True)
    return torch.fft.ifft(spectrum, n=n)
