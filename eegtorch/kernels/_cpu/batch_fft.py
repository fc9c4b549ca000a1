"""Hands large float32 CPU batches to the lane FFT. It has no gradient of its own."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from eegtorch.kernels._cpu import fft as fft_loops
from eegtorch.kernels._cpu.lanes import LANES
from eegtorch.kernels._cpu.threads import launch
from eegtorch.kernels._memory import empty

# Beyond this a block leaves the cache, and a library's transform is as good.
_LONGEST = 8192
_TRENDS = {
    "none": fft_loops.KEEP_OFFSET,
    "constant": fft_loops.REMOVE_MEAN,
    "match": fft_loops.MATCH_ENDS,
    "periodic": fft_loops.REMOVE_FIRST,
}


def fits(values: Tensor, n: int, fewest_bins: int) -> bool:
    """Whether there are enough rows and bins to fill the lanes, and n is made of 2, 3 and 5."""
    single = values.dtype in (torch.float32, torch.complex64)
    smooth = n <= _LONGEST and 30 ** n.bit_length() % n == 0
    return single and smooth and min(math.prod(values.shape[:-1]), 2 * fewest_bins) >= LANES


def fits_segments(x: Tensor, n: int, trend: str, stop: int) -> bool:
    return trend in _TRENDS and n % 2 == 0 and fits(x, n, min(stop, n // 2))


@functools.lru_cache(maxsize=64)
def _roots(n: int, sign: float) -> np.ndarray:
    return np.exp(sign * 2j * np.pi * np.arange(n) / n).astype(np.complex64)


def _rows(values: Tensor, width: int) -> np.ndarray:
    array = values.detach().resolve_conj().resolve_neg().contiguous().numpy()
    return array.view(np.float32).reshape(-1, width)


def padded_transform(values: Tensor, n: int, keep: int, inverse: bool) -> Tensor:
    """The first ``keep`` values of an n-point transform over n, for sizes that fit."""
    length, sign = values.shape[-1], 1.0 if inverse else -1.0
    if length > n or not fits(values, n, min(length, keep)):
        raise ValueError("The lane FFT does not take these sizes.")
    out = empty((*values.shape[:-1], keep), values.dtype)
    arguments = _rows(values, 2 * length), _roots(n, sign), sign, _rows(out, 2 * keep)
    launch(fft_loops.padded, fft_loops.padded_parallel, *arguments)
    return out


def segment_bins(x: Tensor, weights: Tensor, trend: str, stop: int) -> Tensor:
    """(..., segments, stop) of half-overlapping, tapered segments, for sizes that fit."""
    n, times = len(weights), x.shape[-1]
    if not fits_segments(x, n, trend, stop) or stop > n // 2 + 1 or n > times:
        raise ValueError("The lane FFT does not take these sizes.")
    count = (times - n) // (n // 2) + 1
    out = empty((*x.shape[:-1], count, stop), torch.complex64)
    plan = _rows(weights, n)[0], _TRENDS[trend], _roots(n // 2, -1.0), _roots(n, -1.0)[:stop]
    arguments = _rows(x, times), *plan, _rows(out, 2 * count * stop)
    launch(fft_loops.segments, fft_loops.segments_parallel, *arguments)
    return out
