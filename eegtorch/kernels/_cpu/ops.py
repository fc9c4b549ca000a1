"""The CPU backend: hands tensors and scratch to the Numba loops."""

import numpy as np
import torch
from torch import Tensor

from eegtorch.kernels._cpu import channel, pair
from eegtorch.kernels._cpu.compiling import as_array, launch, scratch, thread_count
from eegtorch.kernels._cpu.registers import REGISTERS
from eegtorch.kernels._cpu.tiles import COLUMNS, ROWS, STRIPE
from eegtorch.kernels._memory import empty
from eegtorch.kernels._reference.ops import with_steady
from eegtorch.kernels._terms import FLAT_ULPS

# The most samples in a block, so that a tile's rows fit the first cache, or all rows the second.
_FORWARD_BLOCK, _BACKWARD_BLOCK = 768, 384


def _window_rows(z: Tensor) -> np.ndarray:
    batch, channels, times, _ = z.shape
    return as_array(z).reshape(batch, channels, 2 * times)


def _channel_rows(z: Tensor) -> np.ndarray:
    batch, channels, times, _ = z.shape
    return as_array(z).reshape(batch * channels, 2 * times)


def channel_gain(z: Tensor) -> Tensor:
    out = z.new_empty(z.shape[:2])
    flat_share = (FLAT_ULPS * torch.finfo(z.dtype).eps) ** 2
    arguments = _channel_rows(z), flat_share, as_array(out).ravel()
    launch(channel.gains, thread_count(), *arguments)
    return out if arguments[-1].all() else with_steady(z, out)


def phasor_gradient(z: Tensor, gain: Tensor, grad: Tensor) -> Tensor:
    out = empty(z.shape, z.dtype)
    arguments = _channel_rows(z), as_array(gain).ravel(), _channel_rows(grad), _channel_rows(out)
    launch(channel.phasors, thread_count(), *arguments)
    return out


def phasors(z: Tensor, gain: Tensor) -> Tensor:
    return phasor_gradient(z, gain, z[:0])


def _rounded_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def _blocks(z: Tensor, most: int, least_count: int = 1) -> tuple[int, int, int]:
    """The numbers in a block of time, in a vector and in a row of planes."""
    lanes, line, times = REGISTERS.bits // 8 // z.itemsize, 64 // z.itemsize, z.shape[2]
    block = 2 * _rounded_up(-(-times // max(-(-times // most), least_count)), lanes)
    # An odd number of cache lines spreads the rows over the cache's sets.
    return block, lanes, (-(-block // line) | 1) * line


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    batch, channels = z.shape[:2]
    out = empty((batch, 2, channels, channels), z.dtype)
    rows, workers = _window_rows(z), thread_count()
    parts = 1 if batch % workers == 0 or batch >= 4 * workers else workers
    block, lanes, width = _blocks(z, _FORWARD_BLOCK)
    size = _rounded_up(channels, max(ROWS, COLUMNS))
    planes = scratch(workers, size, width, dtype=rows.dtype)
    sums = scratch(workers, 2 * size * size, dtype=np.float64)
    arguments = (
        rows,
        as_array(gain),
        float(softness),
        parts,
        block,
        lanes,
        planes,
        sums,
        as_array(out),
    )
    launch(pair.means(term), workers, *arguments)
    return out


def pair_gradient(z: Tensor, gain: Tensor, weights: Tensor, term: int, softness: float) -> Tensor:
    batch, channels = z.shape[:2]
    out, rows, workers = empty(z.shape, z.dtype), _window_rows(z), thread_count()
    block, lanes, width = _blocks(z, _BACKWARD_BLOCK, -(-workers // max(batch, 1)))
    size = _rounded_up(channels, STRIPE)
    if size > channels:
        weights = torch.nn.functional.pad(weights, (0, size - channels) * 2)
    planes = scratch(workers, 2, size, width, dtype=rows.dtype)
    arguments = rows, as_array(gain), float(softness), as_array(weights), block, lanes, planes
    launch(pair.gradient(term), workers, *arguments, _window_rows(out))
    return out
