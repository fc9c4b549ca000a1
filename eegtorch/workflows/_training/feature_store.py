"""The frozen front ends' output for a set of windows, computed once and kept."""

import math
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

from eegtorch.data import WindowSet
from eegtorch.models import Network, Tensors, batches, calibration_obstacle

_MAX_BYTES_IN_MEMORY = 2**28


class _Table:
    """Named arrays with ``size`` rows, on disk if large. The first write sets the shapes."""

    def __init__(self, size: int, scratch: Path) -> None:
        self.size, self.scratch = size, scratch
        self.arrays: dict[str, np.ndarray] = {}

    def _new(self, like: np.ndarray) -> np.ndarray:
        shape = (self.size, *like.shape[1:])
        if like.itemsize * math.prod(shape) <= _MAX_BYTES_IN_MEMORY:
            return np.empty(shape, like.dtype)
        with tempfile.TemporaryFile(dir=self.scratch) as file:
            return np.memmap(file, like.dtype, "w+", shape=shape)

    def put(self, rows: np.ndarray, tensors: Tensors) -> None:
        for name, tensor in tensors.items():
            values = tensor.cpu().numpy()
            if name not in self.arrays:
                self.arrays[name] = self._new(values)
            self.arrays[name][rows] = values

    def get(self, rows: np.ndarray, device: torch.device) -> Tensors:
        return {name: torch.tensor(a[rows], device=device) for name, a in self.arrays.items()}


class Summaries:
    """The measures of each window, which no fold or calibration changes.

    Row k is window k and, given a ``mirror`` order of the channels, row n + k is its mirror.
    """

    def __init__(
        self, windows: WindowSet, mirror: list[int] | None, device: torch.device, scratch: Path
    ) -> None:
        self.windows, self.mirror, self.device = windows, mirror, device
        self.table = _Table(len(windows) * (2 if mirror else 1), scratch)
        self._known = np.zeros(self.table.size, bool)

    def of(self, network: Network, rows: np.ndarray) -> Tensors:
        for batch in batches(rows[~self._known[rows]]):
            x = self.windows.take(batch % len(self.windows))
            if self.mirror:
                flipped = batch >= len(self.windows)
                x[flipped] = x[flipped][:, self.mirror]
            self.table.put(batch, network.summarize(torch.tensor(x, device=self.device)))
            self._known[batch] = True
        return self.table.get(rows, self.device)


class FeatureStore:
    """The summaries after calibration, as the heads take them."""

    def __init__(self, summaries: Summaries, label_level: str) -> None:
        self.windows, self.mirror = summaries.windows, summaries.mirror
        self.device, self.label_level = summaries.device, label_level
        self._summaries = summaries.of
        self._table = _Table(summaries.table.size, summaries.table.scratch)
        self.arrays = self._table.arrays
        # For each row, which windows its calibration came from; 0 is the network's own.
        self._calibrated_on = np.zeros(self._table.size, np.int64)

    def with_mirrors(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, rows + len(self.windows)]) if self.mirror else rows

    def _put(self, rows: np.ndarray, features: Tensors, origin: int) -> None:
        self._table.put(rows, features)
        self._calibrated_on[rows] = origin

    @torch.no_grad()
    def fit_calibration(self, network: Network, train: np.ndarray) -> None:
        """Give the network the calibration of the training windows."""
        network.to(self.device)
        found = network.calibrate_on(
            train, lambda r: self._summaries(network, self.with_mirrors(r))
        )
        network.keep_calibration(found[1])

    @torch.no_grad()
    def fill(self, network: Network, rows: np.ndarray) -> None:
        """Features under the network's own calibration."""
        network.to(self.device)
        for batch in batches(rows):
            self._put(batch, network.features(self._summaries(network, batch)), 0)

    def _by_subject(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each subject's rows among ``rows``, if they can give a calibration."""
        groups = self.windows.table.iloc[rows].groupby("subject")
        return [
            part.index.to_numpy()
            for _, part in groups
            if not calibration_obstacle(self.label_level, len(part), part["entry"].nunique())
        ]

    def calibratable(self, rows: np.ndarray) -> np.ndarray:
        return np.sort(np.concatenate([rows[:0], *self._by_subject(rows)]))

    @torch.no_grad()
    def fill_calibrated(self, network: Network, rows: np.ndarray, *, mirrors: bool) -> None:
        """Features with each subject calibrated on their own windows among ``rows``."""
        network.to(self.device)
        groups = self._by_subject(rows)
        if mirrors and self.mirror:
            groups += [own + len(self.windows) for own in groups]
        for own in groups:
            origin = hash(own.tobytes())
            if (self._calibrated_on[own] == origin).all():
                continue
            sample, calibration, features = network.calibrate_on(
                own, partial(self._summaries, network)
            )
            self._put(sample, features, origin)
            for batch in batches(np.setdiff1d(own, sample)):
                summaries = self._summaries(network, batch)
                self._put(batch, network.features(summaries, calibration), origin)

    @torch.no_grad()
    def probabilities(self, network: Network, rows: np.ndarray) -> np.ndarray:
        network.to(self.device).eval()
        parts = [np.empty((0, len(network.spec.classes)))]
        for batch in batches(rows):
            features = self._table.get(batch, self.device)
            parts.append(network.classify(features).double().softmax(-1).cpu().numpy())
        return np.concatenate(parts)
