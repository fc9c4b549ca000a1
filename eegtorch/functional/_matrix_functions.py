"""Logarithms and powers of Hermitian matrices, with derivatives that survive equal eigenvalues."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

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


def _floored(values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    top = values[..., -1:].masked_fill(values[..., -1:] <= 0, 1)
    return torch.maximum(values, top * torch.finfo(values.dtype).eps), vectors


def floored_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if is_plain_on_cpu(matrices) and matrices.sum().isfinite():
        return _floored(*eigen(matrices))
    # eigh raises on NaN, so solve a stand-in and put the NaN back.
    broken = ~matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = _floored(*eigen(torch.where(broken, identity(matrices), matrices)))
    return values.masked_fill(broken[..., 0], math.nan), vectors


def _slopes(values: Tensor, power: float) -> Tensor:
    """Divided differences of the eigenvalues' images (Daleckii and Krein)."""
    base = values[..., None, :]
    # In terms of log(a / b), there is no cancellation near a = b.
    gap = (values[..., :, None] / base).log()
    rise = torch.expm1(power * gap) if power else gap
    return torch.where(gap == 0, power or 1.0, rise / torch.expm1(gap)) * base.pow(power - 1)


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
    slopes, start = _slopes(values / top, 0), (values / top).log().diag_embed()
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
        # The scale comes last, as the slopes of matrices in tesla would overflow.
        top = values[..., -1:, None]
        with full_precision(grad):
            rotated = vectors.mH @ ((grad + grad.mH) * (top.pow(power) / 2)) @ vectors
            slopes = _slopes(values / top[..., 0], power)
            return vectors @ (slopes * rotated) @ vectors.mH * top.reciprocal(), None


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
