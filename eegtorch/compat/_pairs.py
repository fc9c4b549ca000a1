"""The bivariate methods, by mne-connectivity's names."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.compat._arguments import signal_indices, two_sides
from eegtorch.compat._data import Trials
from eegtorch.functional import RunningSums, find_across, over_samples, pli

# From a batch to blocks of frequencies, each (times, frequencies, signals, epochs, tapers).
Transform = Callable[[np.ndarray], Iterable[Tensor]]
OVER_TIME = ("coh", "cohy", "imcoh", "plv", "ciplv", "pli", "wpli")
OVER_EPOCHS = (*OVER_TIME, "ppc", "pli2_unbiased", "dpli", "wpli2_debiased")
_OUR_NAMES = {"coh": "abs_cpcc", "cohy": "cpcc"}
# The others count signs or take small differences, which float32 would change.
_STEADY = ("coh", "cohy", "imcoh", "plv", "ppc", "wpli")


def _unbiased_square(z: Any) -> Tensor:
    return (z.shape[-1] * pli(z).square() - 1) / (z.shape[-1] - 1)


def _function(name: str) -> Callable[..., Tensor]:
    if name == "pli2_unbiased":
        return _unbiased_square
    return find_across(_OUR_NAMES.get(name, name), "fourier").function


class Pairs:
    """``signals`` are those that the connections use."""

    def __init__(self, methods: Sequence[str], indices: Any, trials: Trials, at_once: int) -> None:
        self.methods, self.indices, self._at_once = methods, indices, at_once
        self._count = trials.n_signals
        if indices is None:
            ends = trials.good[np.array(np.tril_indices(len(trials.good), -1))]
        else:
            ends = np.stack([signal_indices(side, self._count) for side in two_sides(indices)])
        if not ends.size:
            raise InputError("data must have two or more good signals.")
        self.signals, places = np.unique(ends, return_inverse=True)
        self._ends, self._pairs = ends, torch.from_numpy(places.reshape(2, -1).T.copy())
        self.is_steady = set(methods) <= set(_STEADY)
        self._functions = [_function(name) for name in methods]

    def listed(self, device: torch.device) -> Tensor:
        """``(connections, 2)`` places among the ``signals``."""
        return self._pairs.to(device)

    def reduced(self, z: Tensor) -> list[Tensor]:
        """For each method, ``(..., signals, samples, tapers)`` to ``(connections, ...)``."""
        if z.shape[-2] * z.shape[-1] < 2:
            raise InputError("data has a single epoch or sample, for which every measure is 1.")
        pairs = self.listed(z.device)
        reductions = (over_samples(f, z, pairs, at_once=self._at_once) for f in self._functions)
        return [values.movedim(-1, 0) for values in reductions]

    def across(self, trials: Trials, transform: Transform) -> list[list[Tensor]]:
        """For each block, ``reduced`` over all epochs. Of several batches only sums are kept."""
        totals: list[RunningSums] = []
        for batch in trials.batches(self.signals):
            if trials.is_read and not totals:
                return [self.reduced(z) for z in transform(batch)]
            for k, z in enumerate(transform(batch)):
                if k == len(totals):
                    totals.append(
                        RunningSums(self._functions, self.listed(z.device), self._at_once)
                    )
                totals[k].add(z)
        return [[values.movedim(-1, 0) for values in sums.measured()] for sums in totals]

    def laid_out(self, values: np.ndarray, axis: int) -> np.ndarray:
        """With connections on ``axis``. Without indices, that has all pairs, the unused ones 0."""
        wide = np.result_type(values, np.float64)
        if self.indices is not None:
            return values.astype(wide, order="C")
        full = np.zeros((*values.shape[:axis], self._count**2, *values.shape[axis + 1 :]), wide)
        np.moveaxis(full, axis, 0)[self._ends[0] * self._count + self._ends[1]] = np.moveaxis(
            values, axis, 0
        )
        return full
