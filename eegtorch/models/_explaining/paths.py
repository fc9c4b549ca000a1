"""Integrated gradients: the part of each entry in a function's change along a path."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# From tensors whose first axis is the windows, to a number for each window.
Score = Callable[[Sequence[Tensor]], Tensor]
# Of the mean size of the changes. A window whose parts miss by more is done again in more steps.
_TOLERANCE = 0.02
# If more steps leave this fraction of the miss, the score has jumps that no gradient shows.
_STALLED = 0.8


class Path(NamedTuple):
    """``mix`` gives the start's and the end's weight at a place from 0 to 1, then their slopes."""

    mix: Callable[[float], tuple[float, float, float, float]]
    steps: tuple[int, ...]


def _on_line(place: float) -> tuple[float, float, float, float]:
    return 1 - place, place, -1, 1


def _on_arc(place: float) -> tuple[float, float, float, float]:
    turn = math.pi / 2
    cos, sin = math.cos(turn * place), math.sin(turn * place)
    return cos, sin, -turn * sin, turn * cos


# One step is exact for a linear head.
LINE = Path(_on_line, (1, 16, 64))
# Halfway along a line between two unrelated signals, half the power is gone. An arc keeps it.
ARC = Path(_on_arc, (8, 32, 128))


class Parts(NamedTuple):
    """``values`` are shaped like the inputs; None for one on which the score does not depend."""

    values: list[Tensor | None]
    change: Tensor

    def totals(self) -> Tensor:
        sums = (part.flatten(1).sum(1) for part in self.values if part is not None)
        return sum(sums, torch.zeros_like(self.change))


@torch.enable_grad()
def _integral(
    score: Score, starts: Sequence[Tensor], ends: Sequence[Tensor], path: Path, steps: int
) -> list[Tensor | None]:
    """By Gauss-Legendre quadrature."""
    sums: list[Tensor | None] = [None] * len(starts)
    for node, weight in zip(*np.polynomial.legendre.leggauss(steps), strict=True):
        of_start, of_end, start_slope, end_slope = path.mix(float(node + 1) / 2)
        pairs = zip(starts, ends, strict=True)
        values = [(of_start * start + of_end * end).requires_grad_() for start, end in pairs]
        total = score(values).sum()
        if not total.requires_grad:
            break
        for k, gradient in enumerate(torch.autograd.grad(total, values, allow_unused=True)):
            if gradient is not None:
                slope = start_slope * starts[k] + end_slope * ends[k]
                part, earlier = float(weight) / 2 * (gradient.conj() * slope).real, sums[k]
                sums[k] = part if earlier is None else earlier + part
    return sums


@torch.no_grad()
def integrated_gradients(
    score: Score, starts: Sequence[Tensor], ends: Sequence[Tensor], path: Path
) -> Parts:
    """Nothing is rescaled to fit, so how far the parts miss the change shows their error."""
    first_steps, *finer = path.steps
    change = score(ends) - score(starts)
    parts = Parts(_integral(score, starts, ends, path, first_steps), change)
    earlier_miss = math.inf
    for steps in finer:
        misses = (parts.totals() - change).abs()
        missed = misses > _TOLERANCE * change.abs().mean()
        if not missed.any() or misses.sum() > _STALLED * earlier_miss:
            break
        earlier_miss = float(misses.sum())
        own_starts, own_ends = ([value[missed] for value in side] for side in (starts, ends))
        better = _integral(score, own_starts, own_ends, path, steps)
        for part, new in zip(parts.values, better, strict=True):
            if part is not None and new is not None:
                part[missed] = new
    return parts
