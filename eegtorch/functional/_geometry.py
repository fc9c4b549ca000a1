"""Cross-spectral matrices and their Hermitian tangent space."""

import math

import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import Bands
from eegtorch.functional._checks import identity, ratio
from eegtorch.functional._matrix_functions import matrix_log, matrix_power
from eegtorch.functional._pairs import pair_means
from eegtorch.kernels import PRODUCT, full_precision


def mean_product(z: Tensor) -> Tensor:
    """``mean(z_i conj(z_j))`` over the last axis."""
    imag, real, gain = pair_means(z, PRODUCT)
    rms = ratio(torch.ones_like(gain), gain)
    scale = rms[..., :, None] * rms[..., None, :]
    return torch.complex(real * scale, imag * scale)


def band_cross_spectra(signals: BandSignals) -> Tensor:
    return torch.stack([mean_product(part) for part in signals.coefficients()], -3)


def cross_spectra(x: Tensor, sfreq: float, bands: Bands, *, ends: str = "match") -> Tensor:
    """Each band's cross-spectral matrix, which is :func:`cpcc` before normalising.

    With z the band's analytic signal, entry (i, j) is ``mean(z_i conj(z_j))`` over time.

    Parameters
    ----------
    x, sfreq, bands, ends
        As in :func:`analytic`.

    Returns
    -------
    Tensor
        Complex Hermitian ``(..., bands, channels, channels)``, in the square of the unit of ``x``.

    Notes
    -----
    The diagonal is the mean squared envelope, which is twice the power of the band-passed signal.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> angle = 2 * torch.pi * 10 * torch.arange(640) / 160
    >>> x = torch.stack([2 * angle.cos(), 3 * angle.sin()])
    >>> F.cross_spectra(x, 160, "alpha", ends="periodic")[0].abs().round(decimals=2)
    tensor([[4., 6.],
            [6., 9.]])
    """
    return band_cross_spectra(BandSignals(x, sfreq, bands, ends=ends))


def mean_eigenvalue(matrices: Tensor) -> Tensor:
    """The trace over the size, as a real ``(..., 1, 1)``."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]


def _inverse_scale(matrices: Tensor) -> Tensor:
    scale = mean_eigenvalue(matrices)
    return scale.masked_fill(scale == 0, 1).reciprocal()


def unit_trace(matrices: Tensor) -> Tensor:
    """Scaled to a mean eigenvalue of 1, in two steps, or a tiny scale's gradient would overflow."""
    near = matrices * _inverse_scale(matrices.detach())
    return near * _inverse_scale(near)


def shrink(matrices: Tensor, shrinkage: float) -> Tensor:
    """Move matrices towards the identity of the same trace, which makes them invertible."""
    if not 0 <= shrinkage <= 1:
        raise InputError(f"shrinkage must lie from 0 to 1, not {shrinkage!r}.")
    return (1 - shrinkage) * matrices + shrinkage * mean_eigenvalue(matrices) * identity(matrices)


def upper_median(values: Tensor) -> Tensor:
    """Over the first axis. The index is a tensor, so that an export takes any number of values."""
    middle = values.new_full((1,), values.shape[0] // 2, dtype=torch.int64)
    return values.sort(0).values.index_select(0, middle)[0]


def robust_whitener(matrices: Tensor, shrinkage: float) -> Tensor:
    """The inverse square root of a mean over the first axis in which no window dominates."""
    typical = upper_median(mean_eigenvalue(matrices))
    inverse_root = matrix_power(shrink(unit_trace(matrices).mean(0), shrinkage), -0.5)
    return inverse_root / typical.masked_fill(typical == 0, 1).sqrt()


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
    """Hermitian matrices as real features, in the tangent space at a reference.

    For a matrix M and the reference R, the features are the upper triangle of
    ``log(R^-1/2 M R^-1/2)``. Entries off the diagonal are multiplied by ``sqrt(2)``, which keeps
    the norm.

    Parameters
    ----------
    matrices : Tensor
        Hermitian or real symmetric ``(..., n, n)`` without negative eigenvalues, as from
        :func:`cross_spectra`.
    reference : Tensor, optional
        ``(..., n, n)`` in the same unit, which broadcasts against ``matrices``; usually their mean.
        Without one, R is the identity scaled to M's trace.
    shrinkage : float
        From 0 to 1. M and R first move by this share towards the identity of the same trace, so
        rank-deficient data works.

    Returns
    -------
    Tensor
        Real ``(..., n * n)``: the real parts, then the imaginary ones. Real symmetric input gives
        ``n (n + 1) / 2`` features.

    Notes
    -----
    Features compare only if they have one reference, or each subject its own. A reference from the
    windows of a single class removes what marks that class.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> spectra = F.cross_spectra(torch.randn(20, 6, 640), 160, "alpha")
    >>> F.tangent_space(spectra, spectra.mean(0)).shape
    torch.Size([20, 1, 36])

    Twice the reference has ``log(2)`` on the diagonal:

    >>> F.tangent_space(2 * torch.eye(2), torch.eye(2))
    tensor([0.6931, 0.0000, 0.6931])
    """
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"matrices must be square, (..., n, n), not {tuple(matrices.shape)}.")
    if reference is not None and reference.shape[-2:] != matrices.shape[-2:]:
        raise InputError(
            f"The reference has the shape {tuple(reference.shape)}, "
            f"which does not fit matrices of the shape {tuple(matrices.shape)}."
        )
    if reference is None:
        return upper_triangle(matrix_log(shrink(unit_trace(matrices), shrinkage)))
    inverse = _inverse_scale(reference.detach())
    centred = shrink(matrices * inverse, shrinkage)
    whitener = matrix_power(shrink(reference * inverse, shrinkage), -0.5).to(centred.dtype)
    with full_precision(matrices):
        return upper_triangle(matrix_log(whitener @ centred @ whitener))
