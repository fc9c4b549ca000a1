"""Checks and conversions that every op applies to its input."""

import math

import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.kernels import Split


def _check_tensor(value: Tensor, name: str, axes: int, samples: int = 2) -> None:
    if not isinstance(value, (Tensor, Split)):
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(value).__name__}; use torch.as_tensor."
        )
    if value.ndim < axes or value.shape[-1] < samples or 0 in value.shape[-axes:-1]:
        layout = "(..., channels, times)" if axes == 2 else "(..., times)"
        raise InputError(
            f"{name} must have the shape {layout} with at least {samples} samples, "
            f"not {tuple(value.shape)}."
        )


def real_signal(x: Tensor, *, axes: int = 2, samples: int = 2) -> Tensor:
    """Check a raw signal. Half-precision and integer input is raised to float32."""
    _check_tensor(x, "x", axes, samples)
    if x.is_complex():
        raise InputError("x must be a real signal, but it is complex; pass the raw samples.")
    return x if x.dtype == torch.float64 else x.float()


def check_analytic(z: Tensor) -> None:
    _check_tensor(z, "z", 2)
    if not z.is_complex():
        raise InputError(
            "z must be a complex analytic signal, but it is real; "
            "use hilbert(x) or analytic(x, sfreq, bands) first."
        )


def analytic_rows(z: Tensor) -> Tensor:
    """Check an analytic signal and lay it out for the kernels: (batch, channels, times, 2)."""
    check_analytic(z)
    rows = torch.view_as_real(z.resolve_conj())
    rows = rows if rows.dtype == torch.float64 else rows.float()
    return rows.reshape(math.prod(z.shape[:-2]), *rows.shape[-3:]).contiguous()


def rounding_level(like: Tensor) -> float:
    """The relative size below which a lag is rounding error: 7e-5 in float32, 4e-10 in float64.

    It lies well above one rounding step, because a weak band inherits the whole signal's errors.
    """
    return float(torch.finfo(like.dtype).eps ** 0.6)


def end_rounding(x: Tensor) -> Tensor:
    """(..., channels): the rounding step of samples that ride on an offset or a drift."""
    x = x.detach()
    return torch.maximum(x[..., 0].abs(), x[..., -1].abs()) * torch.finfo(x.dtype).eps


def ratio(numerator: Tensor, denominator: Tensor, *, floor: float | Tensor = 0.0) -> Tensor:
    """Divide, giving 0 and a finite gradient where the denominator is at most ``floor``."""
    if (
        isinstance(floor, float)
        and numerator.is_floating_point()
        and denominator.is_floating_point()
    ):
        return numerator / torch.nn.functional.threshold(denominator, floor, math.inf)
    empty = denominator <= floor
    return (numerator / denominator.masked_fill(empty, 1)).masked_fill(empty, 0)


def identity(like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return torch.eye(like.shape[-1], dtype=dtype or like.dtype, device=like.device)


def unit_peak(x: Tensor) -> Tensor:
    """Scale each channel to a peak of 1, so that powers neither underflow nor overflow."""
    peak = x.detach().abs().amax(-1, keepdim=True)
    return x / peak.masked_fill(peak == 0, 1)


def without_mean(x: Tensor) -> Tensor:
    """The first sample goes first, so that a flat channel becomes exactly zero."""
    x = x - x[..., :1].detach()
    return x - x.mean(-1, keepdim=True)
