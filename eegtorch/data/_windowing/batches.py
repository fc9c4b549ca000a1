"""Which rows make up each batch, in each epoch and process."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DistributedSampler

# A subject's batch gives their statistics, which fewer windows would estimate badly.
_LEAST_OF_A_SUBJECT, _MOST_OF_A_SUBJECT = 32, 512


class Batches(DistributedSampler[np.ndarray]):
    """One process's batches of ``count`` rows. No row is repeated, and no batch is tiny.

    Every process gets as many batches. A ``seed`` shuffles them anew in each epoch. As it is a
    ``DistributedSampler``, Lightning does not divide it again.
    """

    counts_epochs = False  # in a loop that does not call set_epoch
    device: torch.device | None = None  # to which an epoch's batches go in one copy

    def __init__(self, count: int, size: int, seed: int | None, rank: int, world: int) -> None:
        super().__init__(range(count), world, rank, seed is not None, seed or 0)  # type: ignore[arg-type]
        self.count, self.size = count, size

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        # Rounding down spreads the remainder over the batches.
        number = max(1, self.count // (self.size * self.num_replicas))
        return np.array_split(rows[self.rank :: self.num_replicas], number)

    def __len__(self) -> int:
        return len(self._batches(np.arange(self.count)))

    def __iter__(self) -> Iterator[Any]:
        generator = np.random.default_rng([self.seed, self.epoch])
        rows = generator.permutation(self.count) if self.shuffle else np.arange(self.count)
        batches = self._batches(rows)
        self.epoch += self.counts_epochs
        if self.device is None:
            return iter(batches)
        return iter(
            torch.tensor(np.concatenate(batches), device=self.device).split([*map(len, batches)])
        )

    def _share(self, count: int) -> np.ndarray:
        """This process's items. The first ones are repeated, where that evens the processes out."""
        padded = -(-count // self.num_replicas) * self.num_replicas
        return np.arange(self.rank, padded, self.num_replicas) % max(count, 1)


class ExactBatches(Batches):
    """All but the last have the size asked for. Training leaves out a last one of a single row."""

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        process_rows = rows[self._share(len(rows))]
        lone = (
            self.shuffle
            and self.size > 1
            and len(process_rows) > 1
            and len(process_rows) % self.size == 1
        )
        return [
            process_rows[k : k + self.size] for k in range(0, len(process_rows) - lone, self.size)
        ]


class SubjectBatches(Batches):
    """Each batch holds one of the ``groups``: ``size`` rows or more in training, and else all."""

    def __init__(
        self, groups: np.ndarray, size: int, seed: int | None, rank: int, world: int
    ) -> None:
        size = _MOST_OF_A_SUBJECT if seed is None else max(size, _LEAST_OF_A_SUBJECT)
        super().__init__(len(groups), size, seed, rank, world)
        self.groups = groups

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        groups, batches = self.groups[rows], []
        for group in dict.fromkeys(groups.tolist()):
            group_rows = rows[groups == group]
            # Every nth row, so that a batch spans all the subject's recordings.
            number = max(1, len(group_rows) // self.size)
            batches += [group_rows[k::number] for k in range(number)]
        if self.shuffle:
            order = np.random.default_rng([self.seed, self.epoch, 1]).permutation(len(batches))
            batches = [batches[k] for k in order]
        return [batches[k] for k in self._share(len(batches))]
