"""Where the features of all windows wait between training steps."""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from eegtorch._resources import free_bytes
from eegtorch.models import Tensors
from eegtorch.workflows._shared.team import Team

_MAX_BYTES_IN_MEMORY = 2**28
# Of what is free. A run has three tables, and the rest is for its batches.
_SHARE_OF_DEVICE = 0.25


def moved_to(device: str | torch.device, tensors: Tensors) -> Tensors:
    return {name: value.to(device) for name, value in tensors.items()}


def sendable(tensors: Tensors, team: Team) -> Tensors:
    return tensors if team.size == 1 else moved_to("cpu", tensors)


class FeatureTable:
    """Named tensors with ``size`` rows: on the device if they fit, and on disk if they are large.

    The first write sets the shapes.
    """

    def __init__(self, size: int, device: torch.device, scratch: Path) -> None:
        self.size, self.device, self.scratch = size, device, scratch
        self.arrays: Tensors = {}
        # The same files, mapped so that what a fork writes stays its own.
        self._for_forks: Tensors = {}
        self._owner = os.getpid()

    def _new(self, name: str, like: Tensor, fits_device: bool) -> Tensor:
        shape = (self.size, *like.shape[1:])
        if fits_device or like.itemsize * math.prod(shape) <= _MAX_BYTES_IN_MEMORY:
            return torch.empty(
                shape, dtype=like.dtype, device=self.device if fits_device else "cpu"
            )
        with tempfile.TemporaryFile(dir=self.scratch) as file:
            size = like.itemsize * math.prod(shape)
            shared, private = (
                torch.from_numpy(np.memmap(file, np.uint8, mode, shape=size))
                for mode in ("w+", "c")
            )
        self._for_forks[name] = private.view(like.dtype).view(shape)
        return shared.view(like.dtype).view(shape)

    def put(self, rows: np.ndarray, tensors: Tensors) -> None:
        if not self.arrays:
            needed = self.size * sum(
                tensor[0].numel() * tensor.itemsize for tensor in tensors.values()
            )
            fits = needed <= _SHARE_OF_DEVICE * free_bytes(self.device)
            self.arrays = {name: self._new(name, tensor, fits) for name, tensor in tensors.items()}
            self._owner = os.getpid()
        if os.getpid() != self._owner:
            self.arrays |= self._for_forks
        for name, array in self.arrays.items():
            array[torch.tensor(rows, device=array.device)] = tensors[name].to(array.device)

    def get(self, rows: np.ndarray) -> Tensors:
        return {
            name: array.index_select(0, torch.tensor(rows, device=array.device)).to(self.device)
            for name, array in self.arrays.items()
        }

    def compute(
        self, work: Callable[[np.ndarray], Tensors], parts: Sequence[np.ndarray], team: Team
    ) -> None:
        """Fill the rows of each part, of which each process works out a share."""
        for rows, tensors in team.each(lambda rows: sendable(work(rows), team), parts):
            self.put(rows, tensors)
