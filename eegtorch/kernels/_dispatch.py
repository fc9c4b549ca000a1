"""Each op as the rest of the package calls it: fused, or plain under a transform."""

import math

import torch
from torch import Tensor

from eegtorch._wide import has_float64
from eegtorch.kernels import _ops
from eegtorch.kernels._reference import (
    correlation,
    eigen as reference_eigen,
    ops as reference,
    traceable,
)
from eegtorch.kernels._terms import LARGEST_JACOBI
from eegtorch.kernels._transforms import transformed

_LARGEST_IN_LANES = 128  # beyond it LAPACK is as fast


def channel_gain(z: Tensor) -> Tensor:
    return (reference.channel_gain if transformed() else _ops.channel_gain)(z.detach())


def phasors(z: Tensor, gain: Tensor) -> Tensor:
    return (reference.phasors if transformed() else _ops.phasors)(z, gain)


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    return (traceable.pair_means if transformed() else _ops.pair_means)(z, gain, term, softness)


def correlations(means: Tensor, floor: Tensor, sizes: bool) -> Tensor:
    return (correlation.correlations if transformed() else _ops.correlations)(means, floor, sizes)


def _is_on_gpu(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_available()


def _has_kernel(matrices: Tensor) -> bool:
    if _is_on_gpu(matrices):
        return matrices.shape[-1] <= LARGEST_JACOBI
    single = matrices.dtype in (torch.float32, torch.complex64)
    return matrices.is_cpu and single and 3 <= matrices.shape[-1] <= _LARGEST_IN_LANES


def eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` of ``(..., n, n)``, without a gradient."""
    if not has_float64(matrices.device):  # MPS has no eigh either, in most versions.
        values, vectors = eigen(matrices.cpu())
        return values.to(matrices.device), vectors.to(matrices.device)
    if torch.compiler.is_exporting():  # for any batch size, and whichever cuSOLVER will run it
        return reference_eigen.safe_eigen(matrices)
    solve = _ops.eigen if _has_kernel(matrices) and not transformed() else reference_eigen.eigen
    flat = matrices.detach().reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])
    values, vectors = solve(flat)
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
