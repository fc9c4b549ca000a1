"""Measures that are Hermitian matrix products. Below, S = z_i conj(z_j) and sums run over time.

``noise``, where a measure takes it, is each channel's RMS rounding error as ``(..., channels)``.
It widens the margin within which two channels count as proportional.
"""

import torch
from torch import Tensor

from eegtorch.functional._checks import ratio
from eegtorch.functional._pairs import (
    lag_floor,
    magnitude,
    not_proportional,
    pair_means,
    root,
    with_diagonal,
)
from eegtorch.kernels import PRODUCT, transformed


def _cpcc_parts(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    imag, real, gain = pair_means(z, PRODUCT)
    if not (real.requires_grad or torch.compiler.is_compiling() or transformed()):
        return real, imag, gain
    # The gains have normalised the product already, but autograd takes them for constants.
    power = real.diagonal(dim1=-2, dim2=-1)
    inverse = power.masked_fill(power == 0, 1).rsqrt()
    change = 1 + (inverse - inverse.detach())
    scale = change[..., :, None] * change[..., None, :]
    return real * scale, imag * scale, gain


def cpcc(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """Complex Pearson correlation, ``sum S / sqrt(sum |z_i|^2 sum |z_j|^2)``, with diagonal 1.

    No mean is removed. The imaginary part of entry (i, j) is positive when i leads j.

    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> round(cpcc(torch.stack([1j * wave, wave]))[0, 1].imag.item(), 3)
    1.0
    """
    real, imag, gain = _cpcc_parts(z)
    imag = imag * not_proportional(real, imag, lag_floor(gain, noise))
    return torch.complex(with_diagonal(real, 1), imag)


def abs_cpcc(z: Tensor) -> Tensor:
    """``|CPCC|``: coupling at any lag, volume conduction included. The diagonal is 1."""
    real, imag, _ = _cpcc_parts(z)
    return with_diagonal(magnitude(real, imag), 1)


def im_cpcc(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """``|Im CPCC|``: lagged coupling only. The diagonal is 0."""
    real, imag, gain = _cpcc_parts(z)
    return (imag.abs() * not_proportional(real, imag, lag_floor(gain, noise))).clamp(max=1)


def plv(z: Tensor) -> Tensor:
    """Phase locking value, ``|mean(S / |S|)|``, with diagonal 1."""
    imag, real, _ = pair_means(z, PRODUCT, phase_only=True)
    return with_diagonal(magnitude(real, imag), 1)


def ciplv(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """Corrected imaginary PLV, ``|Im P| / sqrt(1 - (Re P)^2)`` with P = mean(S / |S|).

    The diagonal is 0.
    """
    imag, real, gain = pair_means(z, PRODUCT, phase_only=True)
    lag = imag.abs() * not_proportional(real, imag, lag_floor(gain, noise))
    # |P| is at most 1, which rounding can undo when Re P is close to 1.
    return ratio(lag, root(torch.maximum(1 - real * real, lag * lag)))


def ppc(z: Tensor) -> Tensor:
    """Pairwise phase consistency, ``(n PLV^2 - 1) / (n - 1)`` over n samples, with diagonal 1."""
    imag, real, gain = pair_means(z, PRODUCT, phase_only=True)
    n, live = z.shape[-1], gain.sign()
    square = torch.addcmul(real * real, imag, imag).clamp(max=1)
    return with_diagonal((n * square - live[..., :, None] * live[..., None, :]) / (n - 1), 1)
