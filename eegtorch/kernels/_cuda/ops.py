"""The CUDA backend: launches the Triton kernels. Matrix products go to cuBLAS instead."""

import torch
from torch import Tensor
from triton import cdiv

from eegtorch.kernels._cuda import channel as channel_loops, pair as pair_loops
from eegtorch.kernels._cuda.launching import launch
from eegtorch.kernels._reference import ops as reference
from eegtorch.kernels._terms import FLAT_ULPS, PRODUCT

CHANNEL_STEP = 512
# A small batch is also split over time, until there are about this many sums of pairs.
_ENOUGH_SUMS = 2**17
_SHORTEST_SPAN = 256


def channel_gain(z: Tensor) -> Tensor:
    out, limits = z.new_empty(z.shape[:2]), torch.finfo(z.dtype)
    constants = {"FLAT_SHARE": (FLAT_ULPS * limits.eps) ** 2, "TINY": limits.tiny}
    launch(channel_loops.gains, (out.numel(),), z, out, z.shape[2], **constants, STEP=CHANNEL_STEP)
    return reference.with_steady(z, out)


def _phasors(z: Tensor, gain: Tensor, grad: Tensor, backward: bool) -> Tensor:
    out, times = z.new_empty(z.shape), z.shape[2]
    grid = (gain.numel() * cdiv(times, CHANNEL_STEP),)
    constants = {"BACKWARD": backward, "TINY": torch.finfo(z.dtype).tiny, "STEP": CHANNEL_STEP}
    launch(channel_loops.phasors, grid, z, gain, grad, out, times, **constants)
    return out


def phasors(z: Tensor, gain: Tensor) -> Tensor:
    return _phasors(z, gain, z, False)


def phasor_gradient(z: Tensor, gain: Tensor, grad: Tensor) -> Tensor:
    return _phasors(z, gain, grad, True)


def _size_class(z: Tensor) -> int:
    """Sizes within a factor of four share their tuning, or each new length would wait for one."""
    return z.numel().bit_length() // 2


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    if term == PRODUCT:
        return reference.pair_means(z, gain, term, softness)
    batch, channels, times, _ = z.shape
    wanted = min(cdiv(_ENOUGH_SUMS, max(batch * channels**2, 1)), cdiv(times, _SHORTEST_SPAN))
    step = pair_loops.WARP
    span = cdiv(times, wanted * step) * step
    sums = z.new_empty(batch, cdiv(times, span), 2, channels, channels)
    # As a tensor, because Triton would round a Python float to float32.
    arguments = z, gain, z.new_full((1,), softness), sums, channels, times, span

    def grid(tile: dict[str, int]) -> tuple[int, int]:
        return batch * cdiv(channels, tile["TILE"]) ** 2, sums.shape[1]

    launch(pair_loops.pair_sums, grid, *arguments, _size_class(z), TERM=term)
    return sums.sum(1).div_(times)


def pair_gradient(z: Tensor, gain: Tensor, weights: Tensor, term: int, softness: float) -> Tensor:
    if term == PRODUCT:
        return reference.pair_gradient(z, gain, weights, term, softness)
    batch, channels, times, _ = z.shape
    out = z.new_empty(z.shape)
    arguments = z, gain, z.new_full((1,), softness), weights, out, channels, times

    def grid(tile: dict[str, int]) -> tuple[int]:
        return (batch * cdiv(channels, tile["TILE"]) * cdiv(times, tile["STEP"]),)

    launch(pair_loops.pair_pulls, grid, *arguments, _size_class(z), TERM=term)
    return out
