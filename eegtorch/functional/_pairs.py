"""The step from analytic signals to the fused kernels, shared by the pairwise measures."""

import torch
from torch import Tensor
from torch.nn.functional import threshold

from eegtorch import kernels
from eegtorch.functional._checks import analytic_rows, rounding_level
from eegtorch.kernels import transformed


def pair_means(
    z: Tensor, term: int, *, phase_only: bool = False, softness: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel's two ``(..., channels, channels)`` planes, and each channel's gain.

    Channels are scaled to unit RMS first, or each sample to unit length if ``phase_only``.
    """
    rows = analytic_rows(z)
    gain = kernels.channel_gain(rows)
    if phase_only:
        means = kernels.pair_means(kernels.phasors(rows, gain), 1 + 0 * gain, term, softness)
    else:
        means = kernels.pair_means(rows, gain, term, softness)
    first, second = means.reshape(*z.shape[:-2], *means.shape[1:]).unbind(-3)
    return first, second, gain.reshape(z.shape[:-1])


def lag_floor(gain: Tensor, noise: Tensor | None) -> Tensor | float:
    """For each pair, the lag between unit-RMS channels that rounding alone can cause."""
    if noise is None:
        return rounding_level(gain)
    own = noise * gain + rounding_level(gain) / 2
    return own[..., :, None] + own[..., None, :]


def above(size: Tensor, floor: Tensor | float) -> Tensor:
    """1 where ``size`` exceeds ``floor``, else 0. Multiplying by it beats a mask and keeps NaN."""
    return (size > floor).to(size.dtype) if transformed() else size.detach().clone().gt_(floor)


def not_proportional(real: Tensor, imag: Tensor, floor: Tensor | float) -> Tensor:
    """0 where a normalised product is +-1 but for rounding, else 1."""
    return above((imag.detach().abs() - real.detach().abs()).add_(1), floor)


def with_diagonal(matrix: Tensor, value: float) -> Tensor:
    """Set the diagonal, except where it is NaN."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    return matrix.diagonal_scatter(diagonal * 0 + value, dim1=-2, dim2=-1)


def root(square: Tensor) -> Tensor:
    """The square root, with a zero value and gradient from zero down."""
    if square.requires_grad or transformed():
        # The root's infinite slope at zero would be NaN in any derivative but the first.
        return threshold(square, 0.0, 1.0).sqrt() * above(square, 0.0)
    return threshold(square, 0.0, 0.0).sqrt()


def magnitude(real: Tensor, imag: Tensor) -> Tensor:
    """The length of a normalised product, with a zero gradient at zero."""
    return root(torch.addcmul(real * real, imag, imag)).clamp(max=1)
