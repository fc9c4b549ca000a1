"""Batches of cached features for Lightning."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

Batch = tuple[dict[str, Tensor], Tensor]


class _Rows(Dataset[Batch]):
    """Indexed by a whole batch of rows, which is one gather instead of one for each window."""

    def __init__(self, features: Mapping[str, np.ndarray], labels: np.ndarray) -> None:
        self.features, self.labels = features, labels

    def __getitem__(self, rows: np.ndarray) -> Batch:
        # A copy by torch is always aligned alike, and the last bits of a product depend on that.
        features = {name: torch.tensor(array[rows]) for name, array in self.features.items()}
        return features, torch.from_numpy(self.labels[rows])


class _Batches(Sampler[np.ndarray]):
    """One process's batches. No row is repeated, and every process gets as many batches."""

    def __init__(
        self, rows: np.ndarray, size: int, seed: int | None, rank: int, world: int
    ) -> None:
        self.rows, self.size, self.seed, self.rank, self.world = rows, size, seed, rank, world
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        # Rounding down spreads the remainder over the batches, so none is tiny.
        return max(1, len(self.rows) // (self.size * self.world))

    def __iter__(self) -> Iterator[np.ndarray]:
        rows = self.rows
        if self.seed is not None:
            rows = np.random.default_rng([self.seed, self.epoch]).permutation(rows)
        return iter(np.array_split(rows[self.rank :: self.world], len(self)))


class FeatureDataModule(LightningDataModule):
    """Serves rows of feature arrays, which may be memory maps. The order depends on the seed."""

    def __init__(
        self,
        features: Mapping[str, np.ndarray],
        labels: np.ndarray,
        train: np.ndarray,
        validation: np.ndarray,
        *,
        batch_size: int,
        seed: int,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.rows = _Rows(features, labels)
        self.train, self.validation = train, validation
        self.batch_size, self.seed, self.workers = batch_size, seed, workers

    def _loader(self, rows: np.ndarray, size: int, seed: int | None) -> DataLoader[Batch]:
        trainer = self.trainer
        assert trainer is not None
        batches = _Batches(rows, size, seed, trainer.global_rank, trainer.world_size)
        # Lightning starts the loader before it announces the epoch, which matters after a resume.
        batches.set_epoch(trainer.fit_loop.epoch_progress.current.ready)
        return DataLoader(
            self.rows,
            batch_size=None,
            sampler=batches,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            pin_memory=trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # leaves the global random state to the model
        )

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.train, self.batch_size, self.seed)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.validation, 4 * self.batch_size, None)
