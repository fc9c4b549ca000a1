"""Hands large float32 CPU batches to the lane FFT. It has no gradient of its own."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch.kernels._cpu import fft as fft_loops
from eegtorch.kernels._cpu.blocks import POINT
from eegtorch.kernels._cpu.compiling import launch, scratch, thread_count
from eegtorch.kernels._lengths import is_smooth, next_smooth
from eegtorch.kernels._memory import empty

# Beyond this a block leaves the cache, and a library's transform is as good.
_LONGEST = 8192
_MOST_LANES = 16  # so that the same input takes the same path on every CPU
_TRENDS = {
    "none": fft_loops.KEEP_OFFSET,
    "constant": fft_loops.REMOVE_MEAN,
    "match": fft_loops.MATCH_ENDS,
    "periodic": fft_loops.REMOVE_FIRST,
}


def fits(values: Tensor, n: int, fewest_bins: int) -> bool:
    """Whether there are enough rows and bins to fill the lanes, and n is not too long."""
    single = values.dtype in (torch.float32, torch.complex64)
    rows = math.prod(values.shape[:-1])
    return single and n <= _LONGEST and min(rows, 2 * fewest_bins) >= _MOST_LANES


def fits_segments(x: Tensor, n: int, trend: str, stop: int) -> bool:
    return trend in _TRENDS and (n % 2 == 0 or n == x.shape[-1]) and fits(x, n, min(stop, n // 2))


@functools.lru_cache(maxsize=64)
def _roots(n: int, sign: float) -> np.ndarray:
    return np.exp(sign * 2j * np.pi * np.arange(n) / n).astype(np.complex64)


@functools.lru_cache(maxsize=64)
def _plan(n: int, step: int, given: int, bins: range) -> tuple[np.ndarray, float, np.ndarray]:
    """Roots, their sign and any chirps, for the sums over j of x[j] exp(2 pi i step j k / n)."""
    if n % step == 0 and is_smooth(n // abs(step)):
        sign = math.copysign(1, step)
        return _roots(n // abs(step), sign), sign, np.empty((0, 0), np.complex64)

    def chirp(k: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.pi * (step * k * k % (2 * n)) / n)

    # 2 j k = j^2 + k^2 - (k - j)^2
    size = next_smooth(given + len(bins) - 1)
    places = np.arange(size)
    lags = bins.start + np.where(places < len(bins), places, places - size)
    response = np.fft.fft(chirp(lags).conj(), norm="forward").conj()
    chirps = np.stack([chirp(places), response, chirp(bins.start + places)])
    return _roots(size, -1.0), -1.0, chirps.astype(np.complex64)


def _launch(kernel: Any, given: tuple[Any, ...], plan: tuple[Any, ...], out: np.ndarray) -> None:
    workers = thread_count()
    launch(kernel, workers, *given, *plan, scratch(workers, 2, POINT * (len(plan[0]) + 1)), out)


def _rows(values: Tensor, width: int) -> np.ndarray:
    array = values.detach().resolve_conj().resolve_neg().contiguous().numpy()
    return array.view(np.float32).reshape(-1, width)


def padded_transform(values: Tensor, n: int, keep: int, inverse: bool) -> Tensor:
    """The first ``keep`` values of an n-point transform over n, for sizes that fit."""
    length = values.shape[-1]
    if length > n or not fits(values, n, min(length, keep)):
        raise ValueError("The lane FFT does not take these sizes.")
    out = empty((*values.shape[:-1], keep), values.dtype)
    plan = _plan(n, 1 if inverse else -1, length, range(keep))
    _launch(fft_loops.padded, (_rows(values, 2 * length), 1 / n), plan, _rows(out, 2 * keep))
    return out


def segment_bins(x: Tensor, weights: Tensor, trend: str, stop: int) -> Tensor:
    """(..., segments, stop) of half-overlapping, tapered segments, for sizes that fit."""
    n, times = len(weights), x.shape[-1]
    if not fits_segments(x, n, trend, stop) or stop > n // 2 + 1 or n > times:
        raise ValueError("The lane FFT does not take these sizes.")
    count = (times - n) // (n // 2) + 1
    out = empty((*x.shape[:-1], count, stop), torch.complex64)
    given = _rows(x, times), _rows(weights, n)[0], _TRENDS[trend], _roots(n, -1.0)[:stop]
    plan = _plan(n, -2, (n + 1) // 2, range(1 - stop, stop))
    _launch(fft_loops.segments, given, plan, _rows(out, 2 * count * stop))
    return out
