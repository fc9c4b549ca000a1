"""Cross-spectral matrices and their Hermitian tangent space."""

import math
from typing import Any

import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import Bands
from eegtorch.functional._checks import full_precision, identity, ratio
from eegtorch.functional._pairs import pair_means
from eegtorch.kernels import PRODUCT


def mean_product(z: Tensor) -> Tensor:
    """``mean(z_i conj(z_j))`` over the last axis."""
    imag, real, gain = pair_means(z, PRODUCT)
    rms = ratio(torch.ones_like(gain), gain)
    scale = rms[..., :, None] * rms[..., None, :]
    return torch.complex(real * scale, imag * scale)


def band_cross_spectra(signals: BandSignals) -> Tensor:
    return torch.stack([mean_product(part) for part in signals.coefficients()], -3)


def cross_spectra(x: Tensor, sfreq: float, bands: Bands, *, ends: str = "match") -> Tensor:
    """CPCC before normalising: Hermitian ``(..., bands, channels, channels)``."""
    return band_cross_spectra(BandSignals(x, sfreq, bands, ends=ends))


def mean_eigenvalue(matrices: Tensor) -> Tensor:
    """The trace over the size, as a real ``(..., 1, 1)``."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]


def shrink(matrices: Tensor, shrinkage: float) -> Tensor:
    """Move matrices towards the identity of the same trace, which makes them invertible."""
    if not 0 <= shrinkage <= 1:
        raise InputError(f"shrinkage must lie from 0 to 1, not {shrinkage!r}.")
    return (1 - shrinkage) * matrices + shrinkage * mean_eigenvalue(matrices) * identity(matrices)


class _MatrixFunction(torch.autograd.Function):
    """A power of a Hermitian matrix, or its logarithm for power 0.

    The gradient uses divided differences of the eigenvalues (Daleckii and Krein). Unlike that of
    ``eigh``, it stays finite when two are equal.
    """

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, power: float) -> Tensor:
        # eigh raises on NaN, so solve a stand-in and put the NaN back.
        broken = ~matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, vectors = torch.linalg.eigh(torch.where(broken, identity(matrices), matrices))
        top = values[..., -1:].masked_fill(values[..., -1:] <= 0, 1)
        values = torch.maximum(values, top * torch.finfo(values.dtype).eps)
        values = values.masked_fill(broken[..., 0], math.nan)
        ctx.save_for_backward(values, vectors)
        ctx.power = power
        mapped = values.pow(power) if power else values.log()
        with full_precision(matrices):
            return (vectors * mapped[..., None, :]) @ vectors.mH

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        power, base = ctx.power, values[..., None, :]
        # In terms of log(a / b), the divided difference has no cancellation near a = b.
        gap = (values[..., :, None] / base).log()
        rise = torch.expm1(power * gap) if power else gap
        slope = torch.where(gap == 0, power or 1.0, rise / torch.expm1(gap)) * base.pow(power - 1)
        with full_precision(grad):
            rotated = vectors.mH @ ((grad + grad.mH) / 2) @ vectors
            return vectors @ (slope * rotated) @ vectors.mH, None


def matrix_log(matrices: Tensor) -> Tensor:
    """The logarithm of Hermitian positive definite matrices."""
    return _MatrixFunction.apply(matrices, 0.0)


def matrix_power(matrices: Tensor, power: float) -> Tensor:
    """A non-zero power of Hermitian positive definite matrices; -0.5 gives a whitener."""
    if power == 0:
        raise InputError("power must not be 0.")
    return _MatrixFunction.apply(matrices, power)


def upper_triangle(matrices: Tensor) -> Tensor:
    """Flatten Hermitian matrices, keeping their norm: real parts first, then imaginary ones."""
    size = matrices.shape[-1]
    rows, columns = torch.triu_indices(size, size, device=matrices.device)
    real = matrices.real.flatten(-2).index_select(-1, rows * size + columns)
    real = torch.where(rows == columns, real, real * math.sqrt(2))
    if not matrices.is_complex():
        return real
    rows, columns = torch.triu_indices(size, size, 1, device=matrices.device)
    imag = matrices.imag.flatten(-2).index_select(-1, rows * size + columns)
    return torch.cat([real, imag * math.sqrt(2)], -1)


def tangent_space(
    matrices: Tensor, reference: Tensor | None = None, *, shrinkage: float = 1e-3
) -> Tensor:
    """``log(R^-1/2 M R^-1/2)`` of Hermitian ``(..., n, n)`` as real ``(..., n * n)`` features.

    Both M and the reference R are shrunk first, so rank-deficient data works. Without a reference,
    R is the identity of M's trace. Real symmetric input gives ``n (n + 1) / 2`` features.

    >>> spectra = cross_spectra(torch.randn(20, 6, 640), 160, ["alpha"])
    >>> tangent_space(spectra, spectra.mean(0)).shape
    torch.Size([20, 1, 36])
    """
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"matrices must be square, (..., n, n), not {tuple(matrices.shape)}.")
    if reference is not None and reference.shape[-2:] != matrices.shape[-2:]:
        raise InputError(
            f"The reference has the shape {tuple(reference.shape)}, "
            f"which does not fit matrices of the shape {tuple(matrices.shape)}."
        )
    scale = mean_eigenvalue(matrices if reference is None else reference)
    inverse = scale.masked_fill(scale == 0, 1).reciprocal()
    centred = shrink(matrices * inverse, shrinkage)
    if reference is not None:
        whitener = matrix_power(shrink(reference * inverse, shrinkage), -0.5).to(centred.dtype)
        with full_precision(matrices):
            centred = whitener @ centred @ whitener
    return upper_triangle(matrix_log(centred))
