"""Cross-spectral matrices and their Hermitian tangent space."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import threshold

from eegtorch._errors import InputError
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import Bands
from eegtorch.functional._checks import ratio
from eegtorch.functional._matrix_functions import matrix_log, matrix_power
from eegtorch.functional._pairs import SharedSums, shared_sums
from eegtorch.kernels import PRODUCT, computed_once, full_precision, with_gradient


def mean_product(z: Tensor | SharedSums) -> Tensor:
    """``mean(z_i conj(z_j))`` over the last axis."""
    sums = shared_sums(z)
    gains = sums.gain[..., None, :, None] * sums.gain[..., None, None, :]
    imag, real = ratio(sums.planes(PRODUCT), gains).unbind(-3)
    return torch.complex(real, imag)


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


def _scaled_identity(size: int, value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return value * torch.eye(size, dtype=dtype, device=device)


def _shrunk(matrices: Tensor, shrinkage: float) -> Tensor:
    mean = mean_eigenvalue(matrices)
    size, device = matrices.shape[-1], mean.device
    target = computed_once(_scaled_identity, size, shrinkage, mean.dtype, device=device)
    return torch.addcmul((1 - shrinkage) * matrices, mean, target)


def shrink(matrices: Tensor, shrinkage: float) -> Tensor:
    """Move matrices towards the identity of the same trace, which makes them invertible."""
    if not 0 <= shrinkage <= 1:
        raise InputError(f"shrinkage must lie from 0 to 1, not {shrinkage!r}.")
    shrunk = partial(_shrunk, shrinkage=shrinkage)
    return with_gradient(lambda given: (shrunk(given),), shrunk, matrices)  # its own adjoint


def _middle(ordered: Tensor) -> Tensor:
    if not torch.compiler.is_exporting():
        return ordered[len(ordered) // 2]
    # The index is a tensor, so that an export takes any number of values.
    middle = ordered.new_full((1,), ordered.shape[0] // 2, dtype=torch.int64)
    return ordered.index_select(0, middle)[0]


def upper_median(values: Tensor) -> Tensor:
    """Over the first axis."""
    return _middle(values.sort(0).values)


def _parts(matrices: Tensor) -> Tensor:
    """Real ``(..., n, n, 2)``, or ``(..., n, n, 1)`` of real matrices."""
    if matrices.is_complex():
        return torch.view_as_real(matrices.resolve_conj())
    return matrices[..., None]


def _whole(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts) if parts.shape[-1] == 2 else parts[..., 0]


def _robust_mean(matrices: Tensor) -> tuple[Tensor, ...]:
    """The mean at unit trace, times the median trace; and what its gradient needs."""
    traces = mean_eigenvalue(matrices)[..., None]
    ordered, order = traces.sort(0)
    traces, typical = threshold(traces, 0.0, 1.0), threshold(_middle(ordered), 0.0, 1.0)
    units = _parts(matrices) / traces
    return _whole(units.mean(0) * typical), units, traces, typical, order


def _robust_mean_gradient(
    grad: Tensor, units: Tensor, traces: Tensor, typical: Tensor, order: Tensor
) -> Tensor:
    each = _parts(grad / len(units))
    along, weights = (units * each).sum((-3, -2, -1), keepdim=True), typical / traces
    # A larger trace lowers its window's weight, and the median one raises them all.
    of_traces = (along * weights).neg_()
    of_traces.scatter_add_(0, _middle(order)[None], along.sum(0, keepdim=True))
    pulled = each * weights
    pulled[..., 0].diagonal(dim1=-2, dim2=-1).add_(of_traces[..., 0, 0], alpha=1 / units.shape[-2])
    return _whole(pulled)


def robust_whitener(matrices: Tensor, shrinkage: float) -> Tensor:
    """The inverse square root of a mean over the first axis in which no window dominates."""
    mean = with_gradient(_robust_mean, _robust_mean_gradient, matrices)
    return matrix_power(shrink(mean, shrinkage), -0.5)


def pair_places(size: int, offset: int, device: torch.device) -> Tensor:
    """Where the upper triangle lies in a flattened matrix; with ``offset`` 1, less the diagonal."""
    rows, columns = torch.triu_indices(size, size, offset, device=device)
    return rows * size + columns


def picked(values: Tensor, places: Tensor) -> Tensor:
    """``values[..., places]``, whose gradient a CPU would add up one place at a time."""
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def _part_places(size: int, parts: int, device: torch.device) -> Tensor:
    real = parts * pair_places(size, 0, device)
    return torch.cat([real, 2 * pair_places(size, 1, device) + 1]) if parts == 2 else real


def _part_weights(size: int, parts: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    on_diagonal = _part_places(size, parts, device) % (parts * (size + 1)) == 0
    off_diagonal = torch.full(on_diagonal.shape, math.sqrt(2), dtype=dtype, device=device)
    return off_diagonal.masked_fill(on_diagonal, 1)


def upper_triangle(matrices: Tensor) -> Tensor:
    """Flatten Hermitian matrices, keeping their norm: real parts first, then imaginary ones."""
    parts = _parts(matrices)
    layout, dtype = parts.shape[-2:], parts.dtype if parts.is_floating_point() else torch.float32
    places = computed_once(_part_places, *layout, device=parts.device)
    weights = computed_once(_part_weights, *layout, dtype, device=parts.device)
    return picked(parts.flatten(-3), places) * weights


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
        From 0 to 1. M and R first move by this fraction towards the identity of the same trace, so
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
