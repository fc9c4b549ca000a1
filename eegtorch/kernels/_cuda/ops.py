"""The CUDA backend: launches the Triton kernels. Matrix products go to cuBLAS instead."""

from typing import Any

import torch
from torch import Tensor
from triton import cdiv

from eegtorch.kernels._cuda import channel as channel_loops, pair as pair_loops
from eegtorch.kernels._reference import ops as reference
from eegtorch.kernels._terms import FLAT_ULPS, PRODUCT

FORWARD_TILE = {"TILE": 8, "STEP": 32}
BACKWARD_TILE = {"TILE": 16, "STEP": 128}
CHANNEL_STEP = 512
# A small batch is also split over time, until there are about this many programs.
_ENOUGH_PROGRAMS = 1024
_SHORTEST_SPAN = 256


def _launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    z = args[0]
    if z.numel() == 0:
        return
    inputs = [arg.contiguous() if isinstance(arg, Tensor) else arg for arg in args]
    # Triton launches on the current device, which need not be the tensors'.
    with torch.cuda.device_of(z):
        kernel[grid](*inputs, **constants)


def channel_gain(z: Tensor) -> Tensor:
    out, limits = z.new_empty(z.shape[:2]), torch.finfo(z.dtype)
    constants = {"FLAT_SHARE": (FLAT_ULPS * limits.eps) ** 2, "TINY": limits.tiny}
    _launch(channel_loops.gains, (out.numel(),), z, out, z.shape[2], **constants, STEP=CHANNEL_STEP)
    return reference.with_steady(z, out)


def _phasors(z: Tensor, gain: Tensor, grad: Tensor, backward: bool) -> Tensor:
    out, times = z.new_empty(z.shape), z.shape[2]
    grid = (gain.numel() * cdiv(times, CHANNEL_STEP),)
    constants = {"BACKWARD": backward, "TINY": torch.finfo(z.dtype).tiny, "STEP": CHANNEL_STEP}
    _launch(channel_loops.phasors, grid, z, gain, grad, out, times, **constants)
    return out


def phasors(z: Tensor, gain: Tensor) -> Tensor:
    return _phasors(z, gain, z, False)


def phasor_gradient(z: Tensor, gain: Tensor, grad: Tensor) -> Tensor:
    return _phasors(z, gain, grad, True)


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    if term == PRODUCT:
        return reference.pair_means(z, gain, term, softness)
    batch, channels, times, _ = z.shape
    programs, step = batch * cdiv(channels, FORWARD_TILE["TILE"]) ** 2, FORWARD_TILE["STEP"]
    wanted = min(cdiv(_ENOUGH_PROGRAMS, max(programs, 1)), cdiv(times, _SHORTEST_SPAN))
    span = cdiv(times, wanted * step) * step
    sums = z.new_empty(batch, cdiv(times, span), 2, channels, channels)
    # As a tensor, because Triton would round a Python float to float32.
    arguments = z, gain, z.new_full((1,), softness), sums, channels, times, span
    _launch(pair_loops.pair_sums, (programs, sums.shape[1]), *arguments, TERM=term, **FORWARD_TILE)
    return sums.sum(1).div_(times)


def pair_gradient(z: Tensor, gain: Tensor, weights: Tensor, term: int, softness: float) -> Tensor:
    if term == PRODUCT:
        return reference.pair_gradient(z, gain, weights, term, softness)
    batch, channels, times, _ = z.shape
    out = z.new_empty(z.shape)
    grid = (batch * cdiv(channels, BACKWARD_TILE["TILE"]) * cdiv(times, BACKWARD_TILE["STEP"]),)
    arguments = z, gain, z.new_full((1,), softness), weights, out, channels, times
    _launch(pair_loops.pair_pulls, grid, *arguments, TERM=term, **BACKWARD_TILE)
    return out
