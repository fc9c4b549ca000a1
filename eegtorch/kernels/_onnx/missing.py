"""Real operations that the exporter or ONNX Runtime lacks or gets wrong, in terms of others."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from eegtorch.kernels._onnx.split import no_onnx_form


def _hypot(x: Tensor, y: Tensor) -> Tensor:
    """In float64, where the squares of small voltages do not underflow."""
    wide_x, wide_y = x.double(), y.double()
    return (wide_x * wide_x + wide_y * wide_y).sqrt().to(x.dtype)


def _on_diagonal(values: Tensor, others: Tensor | float) -> Tensor:
    steps = torch.arange(values.shape[-1], device=values.device)
    return torch.where(steps[:, None] == steps, values[..., None], others)


def _check_main_diagonal(name: str, offset: int, dim1: int, dim2: int) -> None:
    if (offset, dim1, dim2) != (0, -2, -1):
        raise no_onnx_form(f"{name} beside the diagonal of the last two axes")


def _diag_embed(values: Tensor, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Tensor:
    _check_main_diagonal("diag_embed", offset, dim1, dim2)
    return _on_diagonal(values, 0.0)


def _diagonal_scatter(
    matrices: Tensor, values: Tensor, offset: int = 0, dim1: int = 0, dim2: int = 1
) -> Tensor:
    _check_main_diagonal("diagonal_scatter", offset, dim1, dim2)
    return _on_diagonal(values, matrices)


def _diagonal(x: Tensor, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Tensor:
    """The exporter sums a masked row, which would spread a NaN."""
    rows, columns = x.shape[dim1], x.shape[dim2]
    places = [k * columns + k + offset for k in range(rows) if 0 <= k + offset < columns]
    flat = x.movedim((dim1, dim2), (-2, -1)).flatten(-2)
    return flat.index_select(-1, torch.tensor(places, device=x.device))


def _triu_indices(rows: int, columns: int, offset: int = 0, **options: Any) -> Tensor:
    places = [(i, j) for i in range(rows) for j in range(max(i + offset, 0), columns)]
    return torch.tensor([[i for i, _ in places], [j for _, j in places]], **options).long()


def _running(combine: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
    """A cumulative operation, by steps that double their reach."""
    size, reach = x.shape[dim], 1
    while reach < size:
        later = combine(x.narrow(dim, reach, size - reach), x.narrow(dim, 0, size - reach))
        x, reach = torch.cat([x.narrow(dim, 0, reach), later], dim), 2 * reach
    return x


def _running_extreme(choose: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: int) -> Any:
    return SimpleNamespace(values=_running(choose, x, dim))


def _cumprod(x: Tensor, dim: int) -> Tensor:
    return _running(torch.mul, x if x.is_floating_point() else x.long(), dim)


def _threshold(x: Tensor, threshold: float, value: float, inplace: bool = False) -> Tensor:
    return torch.where(x <= threshold, value, x)


def _cosine_window(mean: float, n: int, periodic: bool = True, **options: Any) -> Tensor:
    """ONNX's own Hamming window has other coefficients than PyTorch's and SciPy's."""
    step = 2 * math.pi / (n if periodic else n - 1)
    return torch.tensor([mean - (1 - mean) * math.cos(k * step) for k in range(n)], **options)


REPLACEMENTS: dict[str, Callable[..., Any]] = {
    "hypot": _hypot,
    "hamming_window": partial(_cosine_window, 0.54),
    "hann_window": partial(_cosine_window, 0.5),
    "diag_embed": _diag_embed,
    "diagonal": _diagonal,
    "diagonal_scatter": _diagonal_scatter,
    "triu_indices": _triu_indices,
    "cummin": partial(_running_extreme, torch.minimum),
    "cummax": partial(_running_extreme, torch.maximum),
    "cumprod": _cumprod,
    "_threshold": _threshold,
}
