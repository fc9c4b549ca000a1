"""Eigenvectors of small Hermitian matrices by Jacobi's method, a matrix to a program.

Unlike cuSOLVER behind ``torch.linalg.eigh``, it never makes the host wait.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from eegtorch.kernels._cuda.launching import launch
from eegtorch.kernels._cuda.pair import load_points, store_points

# Rounding is reached within about ten.
_MOST_SWEEPS = tl.constexpr(40)


@triton.jit
def _mixed(
    real: tl.tensor,
    imag: tl.tensor,
    loss: tl.tensor,
    share_real: tl.tensor,
    share_imag: tl.tensor,
    partners: tl.tensor,
    AXIS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Each row or column less ``loss`` of itself, plus a complex share of its partner."""
    other_real, other_imag = tl.gather(real, partners, AXIS), tl.gather(imag, partners, AXIS)
    return (
        real + (share_real * other_real - share_imag * other_imag - loss * real),
        imag + (share_real * other_imag + share_imag * other_real - loss * imag),
    )


@triton.jit
def _rotation(
    gap: tl.tensor, real: tl.tensor, imag: tl.tensor, is_first: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """1 - cosine, and the partner's share, of the smaller turn that zeroes a pair's entry."""
    square = real * real + imag * imag
    reach = tl.abs(gap) / 2 + tl.sqrt(gap * gap / 4 + square)
    sign = tl.where((gap > 0) | ((gap == 0) & is_first), 1.0, -1.0)
    tangent = tl.where(square < 1e-34, 0.0, sign / tl.where(square < 1e-34, 1.0, reach))
    rise = tangent * tangent * square
    secant = tl.sqrt(1 + rise)
    return rise / (secant * (1 + secant)), tangent * real / secant, -tangent * imag / secant


@triton.jit(do_not_specialize=["size"])
def jacobi(
    matrices: tl.tensor,
    values: tl.tensor,
    vectors: tl.tensor,
    size: tl.tensor,
    EPS: tl.constexpr,
    PADDED: tl.constexpr,
) -> None:
    """In round r, index k turns with k XOR r, so that all pairs of a round turn at once."""
    first, k = tl.program_id(0).to(tl.int64) * size, tl.arange(0, PADDED)
    i, j = k[:, None] + 0 * k[None, :], 0 * k[:, None] + k[None, :]
    inside = (i < size) & (j < size)
    real, imag = load_points(matrices, (first + tl.maximum(i, j)) * size + tl.minimum(i, j), inside)
    imag = tl.where(i > j, imag, tl.where(i < j, -imag, 0.0))
    # At unit scale, squares neither underflow nor overflow.
    peak = tl.max(tl.maximum(tl.abs(real), tl.abs(imag)))
    peak = tl.where(peak > 0, peak, 1.0)
    real, imag = real / peak, imag / peak
    basis_real, basis_imag = (i == j).to(real.dtype), tl.zeros_like(real)
    sweeps = 0
    while (sweeps < _MOST_SWEEPS) & (
        tl.max(tl.where(i == j, 0.0, tl.abs(real) + tl.abs(imag))) > EPS
    ):
        for r in range(1, PADDED):
            paired = j == i ^ r
            diagonal = tl.sum(tl.where(i == j, real, 0.0), 1)
            entry_real = tl.sum(tl.where(paired, real, 0.0), 1)
            entry_imag = tl.sum(tl.where(paired, imag, 0.0), 1)
            # Both partners must see the very same entry, or their turn is not unitary.
            entry_real = (entry_real + tl.gather(entry_real, k ^ r, 0)) / 2
            entry_imag = (entry_imag - tl.gather(entry_imag, k ^ r, 0)) / 2
            gap = diagonal - tl.gather(diagonal, k ^ r, 0)
            loss, x, y = _rotation(gap, entry_real, entry_imag, k < k ^ r)
            across = loss[None, :], x[None, :], y[None, :]
            basis_real, basis_imag = _mixed(basis_real, basis_imag, *across, j ^ r, 1)
            real, imag = _mixed(real, imag, *across, j ^ r, 1)
            real, imag = _mixed(real, imag, loss[:, None], x[:, None], -y[:, None], i ^ r, 0)
            real, imag = tl.where(paired, 0.0, real), tl.where(paired | (i == j), 0.0, imag)
        sweeps += 1
    tl.store(values + first + k, peak * tl.sum(tl.where(i == j, real, 0.0), 1), k < size)
    store_points(vectors, (first + i) * size + j, basis_real, basis_imag, inside)


def constants(size: int, dtype: torch.dtype) -> dict[str, float]:
    padded = max(triton.next_power_of_2(size), 2)
    warps = max(padded**2 // 256, 1)
    return {"EPS": torch.finfo(dtype).eps / 64, "PADDED": padded, "num_warps": warps}


def eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    count, size, _ = matrices.shape
    points = torch.view_as_real(matrices.resolve_conj().to(matrices.dtype.to_complex()))
    values, vectors = points.new_empty(count, size), points.new_empty(points.shape)
    launch(jacobi, (count,), points, values, vectors, size, **constants(size, points.dtype))
    values, order = values.sort(-1)
    unsorted = torch.view_as_complex(vectors) if matrices.is_complex() else vectors[..., 0]
    return values, unsorted.gather(-1, order[:, None].expand(-1, size, -1))
