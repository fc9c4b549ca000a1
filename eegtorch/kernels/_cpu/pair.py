"""CPU kernels for the means over time of functions of z_i conj(z_j), and for their gradient.

Each task copies a block of time into planes that stay in the cache, and runs tiles over them.
``z`` is (windows, channels, 2 * times), so places and lengths count two numbers a sample.
"""

import functools
from typing import Any

import numpy as np

from eegtorch.kernels._cpu.compiling import Array, compiled
from eegtorch.kernels._cpu.lanes import load, store, unzipped, zipped
from eegtorch.kernels._cpu.tiles import COLUMNS, ROWS, STRIPE, add_tile, pull_stripe
from eegtorch.kernels._terms import PRODUCT, SQUARE

_TILE = ROWS * COLUMNS


@compiled
def _pack(z: Array, gain: Array, start: int, count: int, lanes: int, planes: Array) -> None:
    """Zeros fill the last vector."""
    whole, width = count & -2 * lanes, planes.shape[1]
    for c in range(z.shape[0]):
        source, target, scale = c * z.shape[1] + start, c * width, gain[c]
        for k in range(0, whole, 2 * lanes):
            real, imag = unzipped(load(z, source + k), load(z, source + k + lanes))
            store(planes, target + k, real * scale)
            store(planes, target + k + lanes, imag * scale)
        if whole < count:
            store(planes, target + whole, 0)
            store(planes, target + whole + lanes, 0)
            for k in range(count - whole):
                planes[c, whole + (k >> 1) + (k & 1) * lanes] = z[c, start + whole + k] * scale


@compiled
def _unpack(planes: Array, gain: Array, start: int, count: int, lanes: int, z: Array) -> None:
    """The reverse, which leaves the planes zero."""
    whole, width = count & -2 * lanes, planes.shape[1]
    for c in range(z.shape[0]):
        source, target, scale = c * width, c * z.shape[1] + start, gain[c]
        for k in range(count - whole):
            z[c, start + whole + k] = planes[c, whole + (k >> 1) + (k & 1) * lanes] * scale
        for k in range(0, count, 2 * lanes):
            if k < whole:
                low, high = zipped(load(planes, source + k), load(planes, source + k + lanes))
                store(z, target + k, low * scale)
                store(z, target + k + lanes, high * scale)
            store(planes, source + k, 0)
            store(planes, source + k + lanes, 0)


@functools.cache
def means(term: int) -> Any:
    """A task is one window, or every ``parts``-th stripe of its rows."""
    mirror = 1.0 if term == SQUARE else -1.0

    def kernel(
        worker: int,
        workers: int,
        z: Array,
        gain: Array,
        soft: float,
        parts: int,
        block: int,
        lanes: int,
        all_planes: Array,
        all_sums: Array,
        out: Array,
    ) -> None:
        (windows, channels, length), planes, sums = z.shape, all_planes[worker], all_sums[worker]
        tasks, across, share = windows * parts, planes.shape[0] // COLUMNS, 2 / length
        for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
            window, first = task // parts, ROWS * (task % parts)
            for k in range(sums.shape[0]):
                sums[k] = 0
            for start in range(0, length, block):
                count = block if start + block < length else length - start
                _pack(z[window], gain[window], start, count, lanes, planes)
                steps = (count + 2 * lanes - 1) // (2 * lanes)
                for i in range(first, channels, ROWS * parts):
                    for j in range(i // COLUMNS, across):
                        at = (i // ROWS * across + j) * 2 * _TILE
                        add_tile(term, planes, i, j * COLUMNS, steps, soft, sums, at)
            of_term, of_size = out[window, 0], out[window, 1]
            for i in range(channels):
                if i // ROWS % parts * ROWS != first:
                    continue
                row = i // ROWS * across * 2 * _TILE + i % ROWS * COLUMNS
                for j in range(i, channels):
                    at = row + j // COLUMNS * 2 * _TILE + j % COLUMNS
                    # Unsigned indices spare the tests for negative ones.
                    a, b, mean = np.uint64(i), np.uint64(j), sums[np.uint64(at)] * share
                    of_term[a, b], of_term[b, a] = mean, mean * mirror
                    of_size[a, b] = of_size[b, a] = sums[np.uint64(at + _TILE)] * share
                of_term[i, i] = np.nan if gain[window, i] != gain[window, i] else 0
                if term != PRODUCT:
                    of_size[i, i] = of_term[i, i]

    return compiled(kernel, term)


@functools.cache
def gradient(term: int) -> Any:
    """A task is a block of one window's time. Each pair is visited once, for both its channels."""

    def kernel(
        worker: int,
        workers: int,
        z: Array,
        gain: Array,
        soft: float,
        weights: Array,
        block: int,
        lanes: int,
        scratch: Array,
        out: Array,
    ) -> None:
        (windows, channels, length), planes, grad = z.shape, scratch[worker, 0], scratch[worker, 1]
        blocks = (length + block - 1) // block
        tasks = windows * blocks
        for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
            window, start = task // blocks, task % blocks * block
            count = block if start + block < length else length - start
            window_weights = weights[window]
            _pack(z[window], gain[window], start, count, lanes, planes)
            for t in range((count + 2 * lanes - 1) // (2 * lanes)):
                for i in range(0, channels, STRIPE):
                    pull_stripe(term, planes, grad, window_weights, i, channels, t, soft)
            _unpack(grad, gain[window], start, count, lanes, out[window])

    return compiled(kernel, term)
