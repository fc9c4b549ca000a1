"""The step from analytic signals to the fused kernels, shared by the pairwise measures."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import threshold

from eegtorch import kernels
from eegtorch.functional._checks import analytic_rows, rounding_level
from eegtorch.functional._chunks import cpu_budget, in_chunks
from eegtorch.kernels import (
    PRODUCT,
    SIGN,
    SOFT_SIGN,
    SQUARE,
    full_precision,
    items_at_once,
    transformed,
)


@dataclass(frozen=True)
class Tapered:
    """In the place of ``z``: each sample's product is a mean over the last axis, of tapers.

    With ``pairs``, which is for the CPU's LAG and SIGN without gradients, one axis of them
    replaces the matrix.
    """

    values: Tensor  # (..., channels, samples, tapers)
    pairs: Tensor | None = None

    @property
    def shape(self) -> torch.Size:
        return self.values.shape[:-1]


def pooled(z: Tensor | Tapered) -> Tensor:
    """For what is linear in the products, a taper is just one more sample."""
    return z.values.flatten(-2) if isinstance(z, Tapered) else z


def _tapered_sums(rows: Tensor, term: int, phase_only: bool, softness: float) -> Tensor:
    """Of ``(batch, samples, channels, tapers, 2)``."""
    right = rows.flatten(-2)
    lag = torch.stack([rows[..., 1], -rows[..., 0]], -1).flatten(-2) @ right.mT
    if phase_only:
        real = right @ right.mT
        square = torch.addcmul(real * real, lag, lag)
        inverse = threshold(square, torch.finfo(lag.dtype).tiny, math.inf).rsqrt()
        lag = lag * inverse
    if term == PRODUCT:
        return torch.stack([lag.sum(1), (real * inverse).sum(1)], 1)
    value = lag.sign() if term == SIGN else lag.square() if term == SQUARE else lag
    total = (lag / (softness + lag.abs()) if term == SOFT_SIGN else value).sum(1)
    size = lag.abs() if lag.requires_grad or transformed() else lag.abs_()
    return torch.stack([total, size.sum(1)], 1)


def _tapered_means(
    rows: Tensor, gain: Tensor, tapers: int, term: int, phase_only: bool, softness: float
) -> Tensor:
    """The kernel's planes from small matrix products, a few samples at a time."""
    channels, samples = rows.shape[1], rows.shape[2] // tapers
    step = items_at_once(rows, channels * channels, cpu_budget())

    def of_batch(rows: Tensor, gain: Tensor) -> Tensor:
        scaled = rows * (gain / math.sqrt(tapers))[..., None, None]
        parts = scaled.unflatten(2, (samples, tapers)).transpose(1, 2).split(step, 1)
        with full_precision(rows):
            sums = _tapered_sums(parts[0], term, phase_only, softness)
            for part in parts[1:]:
                sums = sums + _tapered_sums(part, term, phase_only, softness)
        first, second = sums.unbind(1)
        first = first + first.mT if term == SQUARE else first - first.mT
        return torch.stack([first, second + second.mT], 1) / (2 * samples)

    size = samples * channels * max(channels, 2 * tapers)
    return in_chunks(of_batch, rows, gain, item_elements=size, recompute=True)


class SharedSums:
    """In the place of ``z``, for several measures of it: each kernel then runs once."""

    def __init__(self, z: Tensor | Tapered) -> None:
        self._tapers = z.values.shape[-1] if isinstance(z, Tapered) else 0
        self._rows, self.shape = analytic_rows(pooled(z)), z.shape
        self._gain = kernels.channel_gain(self._rows)
        self._planes: dict[tuple[int, bool, float], Tensor] = {}

    @property
    def gain(self) -> Tensor:
        return self._gain.reshape(self.shape[:-1])

    @property
    def terms(self) -> list[tuple[int, bool, float]]:
        """The arguments with which ``planes`` has been called."""
        return list(self._planes)

    def planes(self, term: int, phase_only: bool = False, softness: float = 0.0) -> Tensor:
        """``(..., 2, channels, channels)``."""
        key, rows, gain = (term, phase_only, softness), self._rows, self._gain
        if key not in self._planes:
            if self._tapers and (phase_only or term != PRODUCT):
                means = _tapered_means(rows, gain, self._tapers, term, phase_only, softness)
            elif phase_only:
                means = kernels.pair_means(
                    kernels.phasors(rows, gain), 1 + 0 * gain, term, softness
                )
            else:
                means = kernels.pair_means(rows, gain, term, softness)
            self._planes[key] = means.reshape(*self.shape[:-2], *means.shape[1:])
        return self._planes[key]


def shared_sums(z: Tensor | Tapered | SharedSums) -> SharedSums:
    return z if isinstance(z, SharedSums) else SharedSums(z)


def pair_means(
    z: Tensor | Tapered | SharedSums, term: int, *, phase_only: bool = False, softness: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel's two ``(..., channels, channels)`` planes, and each channel's gain.

    Channels are scaled to unit RMS first, or each sample to unit length if ``phase_only``.
    """
    if isinstance(z, Tapered) and z.pairs is not None:
        first, second = kernels.listed_means(z.values, z.pairs, term)
        return first, second, first.new_ones(())
    sums = shared_sums(z)
    first, second = sums.planes(term, phase_only, softness).unbind(-3)
    return first, second, sums.gain


def own_floor(gain: Tensor, noise: Tensor | None) -> Tensor:
    """Each channel's part of ``lag_floor``."""
    half = rounding_level(gain) / 2
    return torch.full_like(gain, half) if noise is None else noise * gain + half


def lag_floor(gain: Tensor, noise: Tensor | None) -> Tensor | float:
    """For each pair, the lag between unit-RMS channels that rounding alone can cause."""
    if noise is None:
        return rounding_level(gain)
    of_channel = own_floor(gain, noise)
    return of_channel[..., :, None] + of_channel[..., None, :]


def above(size: Tensor, floor: Tensor | float) -> Tensor:
    """1 where ``size`` exceeds ``floor``, else 0. Multiplying by it beats a mask and keeps NaN."""
    return (size > floor).to(size.dtype) if transformed() else size.detach().clone().gt_(floor)


def not_proportional(real: Tensor, imag: Tensor, floor: Tensor | float) -> Tensor:
    """0 where a normalised product is +-1 but for rounding, else 1."""
    return above((imag.detach().abs() - real.detach().abs()).add_(1), floor)


def root(square: Tensor) -> Tensor:
    """The square root, with a zero value and gradient from zero down."""
    if square.requires_grad or transformed():
        # The root's infinite slope at zero would be NaN in any derivative but the first.
        return threshold(square, 0.0, 1.0).sqrt() * above(square, 0.0)
    return threshold(square, 0.0, 0.0).sqrt()


def magnitude(real: Tensor, imag: Tensor) -> Tensor:
    """The length of a normalised product, with a zero gradient at zero."""
    return root(torch.addcmul(real * real, imag, imag)).clamp(max=1)
