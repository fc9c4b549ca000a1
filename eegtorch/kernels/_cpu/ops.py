"""The CPU backend: hands tensors to the Numba loops, whose cache an edit here leaves valid."""

import numpy as np
import torch
from torch import Tensor

from eegtorch.kernels._cpu import (
    channel as channel_loops,
    gradient as gradient_loops,
    pair as pair_loops,
)
from eegtorch.kernels._cpu.threads import launch, thread_count
from eegtorch.kernels._memory import empty
from eegtorch.kernels._reference.ops import with_steady
from eegtorch.kernels._terms import FLAT_ULPS


def _array(values: Tensor) -> np.ndarray:
    return values.detach().contiguous().numpy()


def _window_rows(z: Tensor) -> np.ndarray:
    batch, channels, times, _ = z.shape
    return _array(z).reshape(batch, channels, 2 * times)


def _channel_rows(z: Tensor) -> np.ndarray:
    batch, channels, times, _ = z.shape
    return _array(z).reshape(batch * channels, 2 * times)


def channel_gain(z: Tensor) -> Tensor:
    out = z.new_empty(z.shape[:2])
    flat_share = (FLAT_ULPS * torch.finfo(z.dtype).eps) ** 2
    arguments = _channel_rows(z), flat_share, _array(out).ravel()
    launch(channel_loops.gains, channel_loops.gains_parallel, *arguments)
    return out if arguments[-1].all() else with_steady(z, out)


def phasor_gradient(z: Tensor, gain: Tensor, grad: Tensor) -> Tensor:
    out = empty(z.shape, z.dtype)
    arguments = _channel_rows(z), _array(gain).ravel(), _channel_rows(grad), _channel_rows(out)
    launch(channel_loops.phasors, channel_loops.phasors_parallel, *arguments)
    return out


def phasors(z: Tensor, gain: Tensor) -> Tensor:
    return phasor_gradient(z, gain, z[:0])


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    batch, channels = z.shape[:2]
    out = empty((batch, 2, channels, channels), z.dtype)
    rows, threads = _window_rows(z), thread_count()
    parts = 1 if batch % threads == 0 or batch >= 4 * threads else threads
    arguments = rows, _array(gain), rows.dtype.type(softness), parts, _array(out)
    launch(*pair_loops.entry_points(term), *arguments)
    return out


def pair_gradient(z: Tensor, gain: Tensor, weights: Tensor, term: int, softness: float) -> Tensor:
    out, rows = empty(z.shape, z.dtype), _window_rows(z)
    arguments = rows, _array(gain), rows.dtype.type(softness), _array(weights), _window_rows(out)
    launch(*gradient_loops.entry_points(term), *arguments)
    return out
