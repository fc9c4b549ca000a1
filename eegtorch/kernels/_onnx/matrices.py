"""Functions and factors of positive definite matrices, from products and sums alone."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch.kernels._onnx.split import Split, no_onnx_form

_NARROW, _ASINH_DEGREE, _CONVERGED = 0.1, 12, 1e-9
# A step made for a wider range would throw the largest eigenvalue to almost zero.
_WIDEST_STEP = 0.05


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _roots(matrices: Tensor, lowest: float) -> tuple[Tensor, Tensor]:
    """The square root and its inverse, for eigenvalues from ``lowest`` to 1.

    Newton and Schulz's coupled iteration, with each step stretched to the range that is left.
    """
    root, inverse, eye, bound = matrices, _eye(matrices), _eye(matrices), math.sqrt(lowest)
    while 1 - bound > _CONVERGED:
        low = max(bound, _WIDEST_STEP)
        stretch = math.sqrt(3 / (1 + low + low**2))
        step = 1.5 * stretch * eye - 0.5 * stretch**3 * (inverse @ root)
        root, inverse = root @ step, step @ inverse
        bound = stretch * bound * (3 - (stretch * bound) ** 2) / 2
    return root, inverse


def _log(matrices: Tensor, lowest: float) -> Tensor:
    """A few roots narrow the range, in which log r = asinh((r - 1 / r) / 2) is a polynomial."""
    degree = 1
    while lowest < _NARROW:
        matrices, inverse = _roots(matrices, lowest)
        lowest, degree = math.sqrt(lowest), 2 * degree
    centre, eye = math.sqrt(lowest), _eye(matrices)
    sinh, widest = (matrices / centre - inverse * centre) / 2, (1 / centre - centre) / 2
    series = np.polynomial.Chebyshev.interpolate(
        lambda square: np.arcsinh(square**0.5) / square**0.5, _ASINH_DEGREE, [0, widest**2]
    )
    *others, last = series.convert(kind=np.polynomial.Polynomial).coef.tolist()
    square, total = sinh @ sinh, last * eye
    for coefficient in reversed(others):
        total = square @ total + coefficient * eye
    return degree * (sinh @ total + math.log(centre) * eye)


def matrix_function(matrices: Any, power: float) -> Any:
    """Of Hermitian matrices: the logarithm for the power 0, the square root or its inverse."""
    if power not in (0, 0.5, -0.5):
        raise no_onnx_form(f"matrix_power by {power:g}")
    dtype, size = matrices.real.dtype, matrices.shape[-1]
    wide = matrices.real.double()
    if matrices.is_complex():  # This real matrix has the same eigenvalues, each twice.
        imag = matrices.imag.double()
        wide = torch.cat([torch.cat([wide, -imag], -1), torch.cat([imag, wide], -1)], -2)
    norm = (wide * wide).sum((-2, -1), keepdim=True).sqrt()
    norm = torch.where(norm == 0, 1.0, norm)
    # In the place of the floor on eigenvalues. It is as large as the matrices' own rounding.
    shift = torch.finfo(dtype).eps
    unit, lowest = (wide / norm + shift * _eye(wide)) / (1 + shift), shift / 4
    if power == 0:
        result = _log(unit, lowest) + norm.log() * _eye(wide)
    elif power > 0:
        result = _roots(unit, lowest)[0] * norm.sqrt()
    else:
        result = _roots(unit, lowest)[1] / norm.sqrt()
    result = result[..., :size].to(dtype)
    return Split(*result.split(size, -2)) if matrices.is_complex() else result


def _cholesky(matrices: Tensor) -> Any:
    columns = []
    for k in range(matrices.shape[-1]):
        column = matrices[..., k : k + 1] / matrices[..., k : k + 1, k : k + 1].sqrt()
        matrices = matrices - column * column.mT
        columns.append(column)
    return SimpleNamespace(L=torch.cat(columns, -1).tril())


def _eliminated(matrices: Tensor, right: Tensor) -> Tensor:
    """Gauss and Jordan's solution. It swaps no rows, as suits triangular and definite matrices."""
    size = matrices.shape[-1]
    both, eye = torch.cat([matrices, right.expand(*matrices.shape[:-1], -1)], -1), _eye(matrices)
    for k in range(size):
        row = both[..., k : k + 1, :] / both[..., k : k + 1, k : k + 1]
        both = torch.where(eye[:, k : k + 1] == 1, row, both - both[..., k : k + 1] * row)
    return both[..., size:]


SOLVERS: dict[str, Any] = {
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_ex": lambda matrices, right: SimpleNamespace(result=_eliminated(matrices, right)),
    "linalg_solve_triangular": lambda matrices, right, upper: _eliminated(matrices, right),
}
