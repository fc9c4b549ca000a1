"""Fourier transforms as matrix products.

Few runtimes have ONNX's own transform, and ONNX Runtime's is slow at most lengths.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch.kernels._onnx.split import Split

# A larger matrix is split in two by Cooley and Tukey's step, if the length has a divisor.
_LARGEST_MATRIX = 2**17


def _turns(rows: int, columns: int, n: int, sign: int, like: Tensor) -> Split:
    """``exp(sign 2 pi i row column / n)``. The file holds only the n values that can occur."""
    angles = [2 * math.pi * k / n for k in range(n)]
    cosines = like.new_tensor([math.cos(angle) for angle in angles])
    sines = like.new_tensor([sign * math.sin(angle) for angle in angles])
    row, column = (torch.arange(count, device=like.device) for count in (rows, columns))
    index = (row[:, None] * column % n).flatten()
    return Split(*(table.index_select(0, index).view(rows, columns) for table in (cosines, sines)))


def _sums(x: Any, n: int, keep: int, sign: int) -> Split:
    """The first ``keep`` unscaled values of the transform of x, which is cut or padded to n."""
    x = x[..., :n]
    length, like = x.shape[-1], x.real
    inner = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
    if inner == 1 or length * keep <= _LARGEST_MATRIX:
        return x @ _turns(length, keep, n, sign, like)
    outer, rows = n // inner, -(-length // inner)
    grid = pad(x, (0, rows * inner - length)).unflatten(-1, (rows, inner)).mT
    first = grid @ _turns(rows, outer, outer, sign, like) * _turns(inner, outer, n, sign, like)
    second = first.mT @ _turns(inner, -(-keep // outer), inner, sign, like)
    return second.mT.flatten(-2)[..., :keep]


def _scale(n: int, norm: str | None, sign: int) -> float:
    if norm == "ortho":
        return n**-0.5
    return 1 / n if (norm == "forward") == (sign < 0) else 1.0


def _transform(
    sign: int, is_half: bool, x: Any, n: int | None = None, dim: int = -1, norm: str | None = None
) -> Split:
    n = n or x.shape[dim]
    sums = _sums(x.transpose(dim, -1), n, n // 2 + 1 if is_half else n, sign)
    return (sums * _scale(n, norm, sign)).transpose(dim, -1)


def _irfft(z: Any, n: int | None = None, dim: int = -1, norm: str | None = None) -> Tensor:
    n = n or 2 * (z.shape[dim] - 1)
    half = z.transpose(dim, -1)[..., : n // 2 + 1]
    counts = half.real.new_tensor([2.0 if 0 < 2 * k < n else 1.0 for k in range(half.shape[-1])])
    return _sums(half * (counts * _scale(n, norm, 1)), n, n, 1).real.transpose(dim, -1)


TRANSFORMS: dict[str, Any] = {
    "fft_fft": partial(_transform, -1, False),
    "fft_rfft": partial(_transform, -1, True),
    "fft_ifft": partial(_transform, 1, False),
    "fft_irfft": _irfft,
}
