"""Blocks of complex points, with one problem in each lane.

A block holds point k's real lanes at ``POINT * k`` and its imaginary lanes after them.
"""

from typing import Any

from eegtorch.kernels._cpu.compiling import Array, compiled
from eegtorch.kernels._cpu.lanes import LANES, load, store, transpose

POINT = 2 * LANES
Point = tuple[Any, Any]


@compiled
def get(block: Array, k: int) -> Point:
    return load(block, POINT * k), load(block, POINT * k + LANES)


@compiled
def put(block: Array, k: int, a: Point) -> None:
    store(block, POINT * k, a[0])
    store(block, POINT * k + LANES, a[1])


@compiled
def gather(rows: Array, at: int, step: int, count: int, block: Array) -> None:
    """Copy ``count`` numbers of LANES rows into a block. The last square may overlap."""
    for square in range(0, count, LANES):
        k = square if square + LANES < count else count - LANES
        transpose(rows, at + k, step, block, k * LANES, LANES)


@compiled
def scatter(block: Array, count: int, rows: Array, at: int, step: int) -> None:
    for square in range(0, count, LANES):
        k = square if square + LANES < count else count - LANES
        transpose(block, k * LANES, LANES, rows, at + k, step)


@compiled
def groups_of(worker: int, workers: int, rows: int) -> range:
    groups = (rows + LANES - 1) // LANES
    return range(groups * worker // workers, groups * (worker + 1) // workers)


@compiled
def first_row(group: int, rows: int) -> int:
    """The last group overlaps the one before, so that it is full."""
    return group * LANES if (group + 1) * LANES < rows else rows - LANES
