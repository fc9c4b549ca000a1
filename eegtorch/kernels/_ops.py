"""The ``torch.library`` ops, with their shapes, gradients and backends.

Analytic signals arrive as real ``(batch, channels, times, 2)`` tensors. ``gain`` is a constant to
autograd, which is exact for the scale-free measures built on these ops.
"""

import importlib
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, library

from eegtorch.kernels._backends import has_triton, plain, run_on_cpu
from eegtorch.kernels._defining import defined
from eegtorch.kernels._fallback import run_checked
from eegtorch.kernels._reference import (
    correlation,
    ops as reference,
    rici as reference_rici,
    traceable,
)
from eegtorch.kernels._terms import PRODUCT, SQUARE
from eegtorch.kernels._transforms import is_differentiated, pulled_back


def _op(plain_form: Callable[..., Any]) -> Any:
    name = plain_form.__name__
    on_gpu = {"cuda": partial(run_checked, name)} if has_triton() else {}
    return defined(plain_form, cpu=partial(run_on_cpu, name), **on_gpu)


@_op
def channel_gain(z: Tensor) -> Tensor:
    """1 / RMS as (batch, channels): 0 for a flat channel, NaN for one that is not finite."""
    return reference.channel_gain(z)


@_op
def phasors(z: Tensor, gain: Tensor) -> Tensor:
    """z / abs(z), and 0 where z or its channel's gain is 0."""
    return reference.phasors(z, gain)


@_op
def phasor_gradient(z: Tensor, gain: Tensor, grad: Tensor) -> Tensor:
    return reference.phasor_gradient(z, gain, grad)


@_op
def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    """Means over time of term(lag) and abs(lag), as (batch, 2, channels, channels).

    lag is Im(z_i conj(z_j)) after each channel is multiplied by its gain. For ``PRODUCT``
    the two planes are the imaginary and the real part of the mean of z_i conj(z_j).
    """
    return reference.pair_means(z, gain, term, softness)


@_op
def pair_gradient(z: Tensor, gain: Tensor, weights: Tensor, term: int, softness: float) -> Tensor:
    """For each i, the gradient by z_i of row i of ``weights`` times the sums over time.

    Each plane of ``weights`` must be symmetric or antisymmetric, as that of ``pair_means`` is.
    """
    return reference.pair_gradient(z, gain, weights, term, softness)


def _like_signal(z: Tensor, *_: Any) -> Tensor:
    return z.new_empty(z.shape)


library.register_fake(channel_gain, lambda z: z.new_empty(z.shape[:2]))
library.register_fake(pair_means, lambda z, *_: z.new_empty(z.shape[0], 2, z.shape[1], z.shape[1]))
for _own in (phasors, phasor_gradient, pair_gradient):
    library.register_fake(_own, _like_signal)


def _save_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.options = inputs[2:]


def _phasors_backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
    z, gain = ctx.saved_tensors
    if is_differentiated():
        return pulled_back(lambda z: reference.phasors(z, gain), z, grad), None
    return phasor_gradient(z, gain, grad), None


def _pair_means_backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
    z, gain = ctx.saved_tensors
    term, softness = ctx.options
    if is_differentiated():
        means = partial(traceable.pair_means, gain=gain, term=term, softness=softness)
        return pulled_back(means, z, grad), None, None, None
    # Entry (j, i) depends on z_i too: fold it into row i, with the term's parity.
    of_term, of_size = grad.unbind(1)
    of_term = of_term + of_term.mT if term == SQUARE else of_term - of_term.mT
    weights = torch.stack([of_term, of_size + of_size.mT], 1) / z.shape[2]
    if term != PRODUCT:
        weights.diagonal(dim1=-2, dim2=-1).zero_()
    return pair_gradient(z, gain, weights, term, softness), None, None, None


library.register_autograd(phasors, _phasors_backward, setup_context=_save_inputs)
library.register_autograd(pair_means, _pair_means_backward, setup_context=_save_inputs)


@_op
def correlations(means: Tensor, floor: Tensor, sizes: bool) -> Tensor:
    """CPCC from the planes of ``PRODUCT`` at any scale, as (batch, channels, channels, 2).

    The last axis holds its real and imaginary part or, with ``sizes``, absCPCC and imCPCC. A pair
    has no lag if it is +-1 to within the sum of its channels' ``floor``.
    """
    return correlation.correlations(means, floor, sizes)


@_op
def correlation_gradient(means: Tensor, floor: Tensor, grad: Tensor, sizes: bool) -> Tensor:
    return correlation.correlation_gradient(means, floor, grad, sizes)


def _correlations_backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
    (means, floor), (sizes,) = ctx.saved_tensors, ctx.options
    if is_differentiated():
        plain_form = partial(correlation.correlations, floor=floor, sizes=sizes)
        return pulled_back(plain_form, means, grad), None, None
    return correlation_gradient(means, floor, grad, sizes), None, None


library.register_fake(correlations, lambda m, floor, _: m.new_empty(*floor.shape, m.shape[2], 2))
library.register_fake(correlation_gradient, _like_signal)
library.register_autograd(correlations, _correlations_backward, setup_context=_save_inputs)


@_op
def rici_growth(
    z: Tensor,
    pairs: Tensor,
    starts: Tensor,
    window: int,
    before: int,
    after: int,
    absolute: bool,
    gamma: float,
    rc: float,
) -> Tensor:
    """How many samples each window grows backward and forward: (batch, pairs, 2, starts).

    ``z`` is float64 ``(batch, channels, times, 2)`` near unit scale. The first windows have
    ``window`` samples from each of ``starts``, and grow by at most ``before`` and ``after``.
    The estimate is absCPCC if ``absolute``, else imCPCC.
    """
    return reference_rici.rici_growth(z, pairs, starts, window, before, after, absolute, gamma, rc)


library.register_fake(
    rici_growth,
    lambda z, pairs, starts, *_: starts.new_empty(z.shape[0], pairs.shape[0], 2, starts.shape[0]),
)


def _rici_over_batches(info: Any, axes: Any, z: Tensor, *rest: Any) -> tuple[Tensor, int]:
    z = z.movedim(axes[0], 0)
    return rici_growth(z.flatten(0, 1), *rest).unflatten(0, z.shape[:2]), 0


library.register_vmap(rici_growth, _rici_over_batches)


@_op
def eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues and their vectors, of finite Hermitian ``(count, n, n)``."""
    return plain("eigen")(matrices)


library.register_fake(eigen, lambda m: (m.real.new_empty(m.shape[:2]), m.new_empty(m.shape)))


def lane_fft() -> ModuleType:
    return importlib.import_module("eegtorch.kernels._cpu.batch_fft")


OPS = {
    "channel_gain": channel_gain,
    "phasors": phasors,
    "phasor_gradient": phasor_gradient,
    "pair_means": pair_means,
    "pair_gradient": pair_gradient,
    "correlations": correlations,
    "correlation_gradient": correlation_gradient,
}
