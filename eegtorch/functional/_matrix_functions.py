"""Logarithms and powers of Hermitian matrices, with derivatives that survive equal eigenvalues."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import threshold

from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device
from eegtorch.functional._checks import identity
from eegtorch.functional._chunks import is_plain_on_cpu
from eegtorch.kernels import (
    eigen,
    full_precision,
    in_onnx_form,
    is_differentiated,
    matrix_function,
    pulled_back,
    transformed,
)

_EXACT_DERIVATIVES = 4


def floored_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that is not finite gets NaN for its eigenvalues."""
    matrices, unless_broken = matrices.detach(), None
    if not (is_plain_on_cpu(matrices) and matrices.sum().isfinite()):
        # eigh raises on NaN, so solve a stand-in and put the NaN back.
        unless_broken = (matrices * 0).sum((-2, -1)).real[..., None]
        is_finite = unless_broken[..., None] == 0
        matrices = torch.where(is_finite, matrices, is_finite)  # zeros for the others
    values, vectors = eigen(matrices)
    top, eps = threshold(values[..., -1:], 0.0, 1.0), torch.finfo(values.dtype).eps
    floor = top * eps if unless_broken is None else unless_broken.add(top, alpha=eps)
    return torch.maximum(values, floor), vectors


def _even_slopes(roots: Tensor, power: float) -> Tensor:
    """Divided differences of the eigenvalues' images (Daleckii and Krein), from their roots.

    Each lacks the factor ``(a b)^((power - 1) / 2)``, which would overflow for matrices in tesla.
    """
    # In terms of log(a / b), there is no cancellation near a = b.
    gap = (roots[..., :, None] / roots[..., None, :]).log()
    rise = (power * gap).sinh() if power else gap
    return (rise / gap.sinh()).nan_to_num(power or 1.0)


def _to_higher_orders(matrices: Tensor, power: float) -> Tensor:
    """The same value in plain operations, whose further derivatives are right too.

    In a fixed eigenbasis, Newton's method solves exp(L) = M with the slopes at M itself. Its steps
    are zero in value, and each makes one more derivative exact.
    """
    device, matrices = matrices.device, to_wide_device(matrices)
    values, vectors = floored_eigen(matrices.detach())
    vectors = vectors.to(torch.promote_types(vectors.dtype, torch.float64))
    top, change = values[..., -1:].double(), (matrices - matrices.detach()).to(vectors.dtype)
    target = vectors.mH @ ((change + change.mH) / 2) @ vectors / top[..., None]
    roots, start = (values / top).sqrt(), (values / top).log().diag_embed()
    slopes = _even_slopes(roots, 0) / (roots[..., :, None] * roots[..., None, :])
    log = start + slopes * target
    for _ in range(_EXACT_DERIVATIVES - 1):
        reached = torch.linalg.matrix_exp(log)
        log = log + slopes * (target - (reached - reached.detach()))
    if power:
        mapped = torch.linalg.matrix_exp(power * log) * top[..., None].pow(power)
    else:
        mapped = log + top[..., None].log() * identity(log)
    return back_on(device, (vectors @ mapped @ vectors.mH).to(matrices.dtype))


class _MatrixFunction(torch.autograd.Function):
    """A power of a Hermitian matrix, or its logarithm for power 0."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, power: float) -> Tensor:
        values, vectors = floored_eigen(matrices)
        ctx.save_for_backward(matrices, values, vectors)
        ctx.power = power
        mapped = values.pow(power) if power else values.log()
        with full_precision(matrices):
            return (vectors * mapped[..., None, :]) @ vectors.mH

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (matrices, values, vectors), power = ctx.saved_tensors, ctx.power
        if is_differentiated():
            return pulled_back(partial(_to_higher_orders, power=power), matrices, grad), None
        # Both sides of both products take a share of the factor that the slopes lack.
        basis = vectors * values.pow((power - 1) / 4)[..., None, :]
        with full_precision(grad):
            rotated = basis.mH @ grad.lerp(grad.mH, 0.5) @ basis
            return basis @ (_even_slopes(values.sqrt(), power) * rotated) @ basis.mH, None


def _mapped(matrices: Tensor, power: float) -> Tensor:
    is_square = matrices.ndim > 1 and matrices.shape[-1] == matrices.shape[-2]
    if not (is_square and (matrices.is_floating_point() or matrices.is_complex())):
        raise InputError(
            "matrices must be (..., n, n) of real or complex floats, not "
            f"{tuple(matrices.shape)} of {matrices.dtype}."
        )
    if in_onnx_form():
        return matrix_function(matrices, power)
    return (_to_higher_orders if transformed() else _MatrixFunction.apply)(matrices, power)


def matrix_log(matrices: Tensor) -> Tensor:
    """The logarithm of Hermitian positive definite matrices.

    For ``M = V diag(l) V^H`` it is ``V diag(log l) V^H``. Its gradient stays finite where
    eigenvalues are equal.

    Parameters
    ----------
    matrices : Tensor
        Hermitian or real symmetric ``(..., n, n)``. That is not checked.

    Returns
    -------
    Tensor
        Of the same shape and type; all NaN for a matrix with an entry that is not finite.

    Notes
    -----
    Eigenvalues are raised to at least the largest one times the precision's epsilon. So a singular
    matrix, as the average reference leaves, gives a finite result that rounding decides; shrink it
    first, as :func:`tangent_space` does.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> matrix = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
    >>> torch.allclose(torch.linalg.matrix_exp(F.matrix_log(matrix)), matrix)
    True
    """
    return _mapped(matrices, 0.0)


def matrix_power(matrices: Tensor, power: float) -> Tensor:
    """A real power of Hermitian positive definite matrices.

    For ``M = V diag(l) V^H`` it is ``V diag(l^power) V^H``. Equal and tiny eigenvalues are treated
    as in :func:`matrix_log`.

    Parameters
    ----------
    matrices : Tensor
        As in :func:`matrix_log`.
    power : float
        Any but 0; -0.5 gives a whitener.

    Returns
    -------
    Tensor
        Of the same shape and type.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.matrix_power(torch.tensor([[5.0, 4.0], [4.0, 5.0]]), 0.5).round(decimals=3)
    tensor([[2., 1.],
            [1., 2.]])
    """
    if power == 0:
        raise InputError("power must not be 0.")
    return _mapped(matrices, power)
