"""The ops in forms that a tracer can follow for any batch size, and autograd to any order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from eegtorch._errors import InputError
from eegtorch.kernels import _terms
from eegtorch.kernels._reference import correlation, eigen, ops, rici

_RICI_STEPS = 32


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    """A row at a time. The reference sizes its chunks by the batch, which would fix the batch."""
    terms: dict[int, Callable[[Tensor], Tensor]] = {
        _terms.LAG: lambda lag: lag,
        _terms.SIGN: torch.sign,
        _terms.SOFT_SIGN: lambda lag: lag / (softness + lag.abs()),
        _terms.SQUARE: torch.square,
    }
    if term == _terms.PRODUCT:
        return ops.pair_means(z, gain, term, softness)
    real, imag = (z * gain[..., None, None]).unbind(-1)
    rows = []
    for k in range(z.shape[1]):
        lag = imag[:, k, None] * real - real[:, k, None] * imag
        rows.append(torch.stack([terms[term](lag).mean(-1), lag.abs().mean(-1)], 1))
    return torch.stack(rows, 2)


_TRACEABLE: dict[str, Callable[..., Any]] = {
    "correlations": correlation.correlations,
    "eigen": eigen.safe_eigen,
    "pair_means": pair_means,
    "rici_growth": partial(rici.grown, block=_RICI_STEPS, looks=False),
}


def plain_form(name: str) -> Callable[..., Any] | None:
    return _TRACEABLE.get(name) or getattr(ops, name, None)


class PlainForms(TorchFunctionMode):
    """Runs this package's ops in plain PyTorch, so that a traced program does not need it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "namespace", None) != "eegtorch":
            return func(*args, **(kwargs or {}))
        name = func.name().removeprefix("eegtorch::")
        form = plain_form(name)
        if form is None:
            raise InputError(
                f"The model cannot be exported, as its step {name} has no form in plain "
                "PyTorch; apply it with eegtorch instead."
            )
        with self:  # A mode does not see the calls that it makes itself.
            return form(*args, **(kwargs or {}))
