"""Trying an op on made-up input against the reference, which runs in float64 on the CPU."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from eegtorch.kernels._backends import plain
from eegtorch.kernels._terms import LAG, PRODUCT, SQUARE

# Relative to a result's largest value. A wrong kernel misses by far more, a right one by far less.
TOLERANCE = 1e-4
_SOFTNESS = 0.1
_LEVELS = 32
_RICI_WINDOW, _RICI_REACH = 16, 24


class Trial(NamedTuple):
    """``shape`` is (batch, channels, times). By default no size fills a tile.

    CPCC's last pass gives the complex matrix for the ``term`` PRODUCT, and else its sizes.
    """

    op: str
    term: int = LAG
    dtype: torch.dtype = torch.float32
    shape: tuple[int, int, int] = (2, 19, 301)

    def arguments(self) -> tuple[Any, ...]:
        generator, (batch, channels, times) = torch.Generator().manual_seed(0), self.shape

        def noise(*shape: int) -> Tensor:
            steps = torch.randint(-_LEVELS, _LEVELS, shape, generator=generator, device="cpu")
            return steps.to(self.dtype.to_real()) / _LEVELS

        z, gain = noise(*self.shape, 2), 2 ** noise(batch, channels).round()
        # On this grid a lag is exact and, modulo 64 steps, the difference of its channels' numbers.
        # So rounding cannot change its sign, and it never lies on the kink of abs.
        z[..., 0] += 1 / (64 * _LEVELS)
        z[..., 1] += torch.arange(channels, device="cpu")[:, None] / (64 * _LEVELS)
        if self.op == "eigen":
            x = (torch.view_as_complex(z) if self.dtype.is_complex else z[..., 0]).to(self.dtype)
            return ((x[..., :, None, :] * x[..., None, :, :].conj()).mean(-1),)
        if self.op == "rici_growth":
            pairs = torch.triu_indices(channels, channels, 1, device="cpu").T.contiguous()
            starts = torch.arange(0, times - _RICI_WINDOW, _RICI_WINDOW, device="cpu")
            return z.double(), pairs, starts, _RICI_WINDOW, *[_RICI_REACH] * 2, True, 1.96, 0.8
        if self.op.startswith("correlation"):
            means, floor = plain("pair_means")(z, gain, PRODUCT, 0.0), gain / 1024
            grad = [noise(batch, channels, channels, 2)] if self.op.endswith("gradient") else []
            return means, floor, *grad, self.term != PRODUCT
        weights = noise(batch, 2, channels, channels)
        parity = torch.tensor([1 if self.term == SQUARE else -1, 1], device="cpu")
        weights = weights + weights.mT * parity[:, None, None]
        weights.diagonal(dim1=-2, dim2=-1).zero_()
        return {
            "channel_gain": (z,),
            "phasors": (z, gain),
            "phasor_gradient": (z, gain, noise(*z.shape)),
            "pair_means": (z, gain, self.term, _SOFTNESS),
            "pair_gradient": (z, gain, weights, self.term, _SOFTNESS),
        }[self.op]

    def error(self, kernel: Callable[..., Any], device: torch.device) -> float:
        arguments = self.arguments()
        actual = kernel(*moved(arguments, device))
        expected = plain(self.op)(*map(widened, arguments))
        if self.op != "eigen":
            return relative_error(actual, expected)
        values, vectors = map(widened, actual)
        rebuilt, unit = (vectors * values[:, None]) @ vectors.mH, expected[1].mH @ expected[1]
        pairs = (values, expected[0]), (rebuilt, arguments[0]), (vectors.mH @ vectors, unit)
        return max(relative_error(*pair) for pair in pairs)


def moved(arguments: tuple[Any, ...], device: torch.device) -> list[Any]:
    return [value.to(device) if isinstance(value, Tensor) else value for value in arguments]


def widened(value: Any) -> Any:
    if not isinstance(value, Tensor) or value.dtype == torch.int64:
        return value
    return value.detach().cpu().to(torch.promote_types(value.dtype, torch.float64))


def relative_error(actual: Tensor, expected: Tensor) -> float:
    """Infinite for NaN or another shape."""
    if actual.shape != expected.shape:
        return math.inf
    error = float((widened(actual.cpu()) - widened(expected)).abs().max() / expected.abs().max())
    return math.inf if math.isnan(error) else error
