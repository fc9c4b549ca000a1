"""From the planes of a Hermitian product to CPCC, in plain PyTorch."""

import math

import torch
from torch import Tensor
from torch.nn.functional import threshold


def _normalised(means: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The real and imaginary parts, 0 or 1 for whether a lag counts, and the factor on them."""
    imag, real = means.unbind(1)
    inverse = threshold(real.diagonal(dim1=-2, dim2=-1), 0.0, math.inf).rsqrt()
    scale = inverse[:, :, None] * inverse[:, None]
    real, imag = real * scale, imag * scale
    margin = imag.detach().abs() - real.detach().abs() + 1
    return real, imag, (margin > floor[:, :, None] + floor[:, None]).to(real.dtype), scale


def with_diagonal(matrix: Tensor, value: float) -> Tensor:
    """Set the diagonal, except where it is NaN."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    return matrix.diagonal_scatter(diagonal * 0 + value, dim1=-2, dim2=-1)


def correlations(means: Tensor, floor: Tensor, sizes: bool) -> Tensor:
    first, imag, counts, _ = _normalised(means, floor)
    second = imag * counts
    if sizes:
        square = torch.addcmul(first * first, imag, imag)
        # The root's infinite slope at zero would be NaN in any derivative.
        first = (threshold(square, 0.0, 1.0).sqrt() * square.detach().sign()).clamp(max=1)
        second = second.abs().clamp(max=1)
    return torch.stack([with_diagonal(first, 1), with_diagonal(second, 0)], -1)


def correlation_gradient(means: Tensor, floor: Tensor, grad: Tensor, sizes: bool) -> Tensor:
    real, imag, counts, scale = _normalised(means, floor)
    off_diagonal = 1 - torch.eye(floor.shape[1], dtype=grad.dtype, device=grad.device)
    of_real, of_imag = (grad * off_diagonal[..., None]).unbind(-1)
    of_imag = of_imag * counts
    if sizes:
        along = of_real * threshold(real * real + imag * imag, 0.0, math.inf).rsqrt()
        of_real, of_imag = along * real, along * imag + of_imag * imag.sign()
    # A channel's power lowers all of its row and column.
    pulls = of_real * real + of_imag * imag
    of_real = of_real - torch.diag_embed(pulls.sum(1) + pulls.sum(2)) / 2
    return torch.stack([of_imag * scale, of_real * scale], 1)
