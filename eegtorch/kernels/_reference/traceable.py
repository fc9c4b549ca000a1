"""The ops in forms that a tracer can follow for any batch size, and autograd to any order."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from eegtorch.kernels import _terms
from eegtorch.kernels._reference import ops, rici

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


def _rici_growth(z: Tensor, pairs: Tensor, starts: Tensor, window: int, *rule: Any) -> Tensor:
    """Blocks of steps at once. The reference stops when no window grows, which a trace cannot."""
    before, after, absolute, gamma, rc = rule
    sums, times = rici.pair_prefix_sums(z, pairs), z.shape[2]
    starts, stops, ends = starts[:, None], starts[:, None] + window, []
    first, first_half = rici.interval(sums, starts, stops, absolute, gamma)
    for forward, reach in enumerate((before, after)):
        upper, lower = first + first_half, first - first_half
        growing = torch.ones_like(first, dtype=torch.int64)
        growth, reach = growing[..., 0] * 0, min(reach, times - window)
        for done in range(0, reach, _RICI_STEPS):
            steps = torch.arange(done, min(done + _RICI_STEPS, reach), device=z.device) + 1
            start, stop = starts - steps * (1 - forward), stops + steps * forward
            inside = (start >= 0) & (stop <= times)
            start, stop = start.clamp(min=0), stop.clamp(max=times)
            estimate, half = rici.interval(sums, start, stop, absolute, gamma)
            upper = (estimate + half).cummin(-1).values.minimum(upper[..., -1:])
            lower = (estimate - half).cummax(-1).values.maximum(lower[..., -1:])
            growing = (inside & (upper - lower >= 2 * rc * half)).cumprod(-1) * growing[..., -1:]
            growth = growth + growing.sum(-1)
        ends.append(growth)
    return torch.stack(ends, 2)


_TRACEABLE: dict[str, Callable[..., Tensor]] = {
    "pair_means": pair_means,
    "rici_growth": _rici_growth,
}


def plain_form(name: str) -> Callable[..., Tensor] | None:
    return _TRACEABLE.get(name) or getattr(ops, name, None)
