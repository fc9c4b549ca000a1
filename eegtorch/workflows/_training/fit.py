"""Fit one network on cached features."""

import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.callbacks import Callback, LambdaCallback
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from eegtorch._checks import check_choice
from eegtorch._errors import import_extra
from eegtorch._processes import watch_parent
from eegtorch._wording import LOG
from eegtorch.data import FeatureDataModule
from eegtorch.models import CachedHeads, Network, WindowClassifier, balancing_weights, warm_cosine
from eegtorch.workflows._shared.progress import progress_bar
from eegtorch.workflows._shared.team import ALONE, Team
from eegtorch.workflows._shared.trainer import make_trainer, quiet_lightning
from eegtorch.workflows._training.callbacks import BestEpoch, Independent
from eegtorch.workflows._training.checkpoints import Checkpoints, PeriodicCheckpoint
from eegtorch.workflows._training.feature_store import FeatureStore
from eegtorch.workflows._training.settings import Fitting
from eegtorch.workflows._training.solving import History, solve_heads

_FINISH_LR_SHARE = 0.5


@dataclass(frozen=True)
class Fitter:
    """``trainer`` holds Lightning's options; its ``logger`` is csv, tensorboard or None.

    Each of the ``team`` fits networks of its own, unless a ``strategy`` such as ddp joins them.
    """

    settings: Fitting
    trainer: Mapping[str, Any]
    seed: int
    logs: Path
    device: torch.device
    team: Team = ALONE
    checkpoints: Checkpoints | None = None
    fine_tune: bool = False
    stop_if_orphaned: Callable[[], None] = field(default_factory=watch_parent)

    def __post_init__(self) -> None:
        if kind := self.trainer.get("logger"):
            check_choice("trainer.logger", kind, ["csv", "tensorboard"])
            if kind == "tensorboard":
                import_extra("tensorboard", "tensorboard", "trainer.logger=tensorboard")

    @property
    def is_joint(self) -> bool:
        return self.trainer.get("strategy", "auto") != "auto"

    @property
    def across_fits(self) -> Team:
        return ALONE if self.is_joint else self.team

    @property
    def within_a_fit(self) -> Team:
        return self.team if self.is_joint else ALONE

    def _solved(self, network: Network) -> list[str]:
        solves = self.settings.solver == "newton" and not self.fine_tune
        return list(network.convex_heads()) if solves else []

    def suited_to(self, network: Network, windows: int) -> "Fitter":
        """With the schedule for this network on so many training windows."""
        left = set(network.branches) - set(self._solved(network))
        if not left or left - network.wave_branches():
            return self
        processes = self.within_a_fit.size
        batches = windows // (processes * self.settings.batch_for_each(processes))
        return replace(self, settings=self.settings._shortened(batches))

    def _logger(self, name: str) -> Logger | bool:
        kind = self.trainer.get("logger")
        if not kind:
            return False
        return (CSVLogger if kind == "csv" else TensorBoardLogger)(self.logs, name=name)

    def _own_logs(self) -> AbstractContextManager[Any]:
        """Lightning's loggers keep silent in all processes but the first."""
        return nullcontext() if self.is_joint else mock.patch.object(rank_zero_only, "rank", 0)

    def _stage(
        self,
        name: str,
        heads: CachedHeads,
        weights: torch.Tensor,
        data: FeatureDataModule,
        epochs: int,
    ) -> History:
        store, network = self.checkpoints, heads.network
        if store and (result := store.finished(name)):
            network.load_state_dict(result["state"])
            return list(result["history"])
        history = self._solve(network, weights, data) if heads.solved else []
        if len(heads.solved) < len(network.branches):
            with _frozen(network, heads.solved):
                history = self._descend(name, heads, weights, data, epochs)
        elif self.within_a_fit.rank == 0:
            self._log(name, history)
        if store and self.within_a_fit.rank == 0:
            store.finish(name, {"state": network.state_dict(), "history": history})
        return history

    def _solve(self, network: Network, weights: torch.Tensor, data: FeatureDataModule) -> History:
        rows, labels = {"train": data.train, "validation": data.validation}, data.labels.cpu()
        logits, history = solve_heads(
            network,
            dict(data.features),
            labels.numpy(),
            weights,
            rows,
            self.device,
        )
        data.features = {**data.features, **logits}
        if self.team.size > 1:
            self.stop_if_orphaned()
        return history

    def _log(self, name: str, history: History) -> None:
        with self._own_logs():
            if isinstance(logger := self._logger(name), Logger):
                for step, row in enumerate(history):
                    logger.log_metrics(row, step)
                logger.finalize("success")

    def _descend(
        self,
        name: str,
        heads: CachedHeads,
        weights: torch.Tensor,
        data: FeatureDataModule,
        epochs: int,
    ) -> History:
        module = WindowClassifier(
            heads,
            lr=self.settings.lr,
            optimizer=partial(torch.optim.Adam, foreach=True),
            scheduler=warm_cosine,
            class_weights=weights.tolist(),
        )
        best, store = BestEpoch(heads.network, self.settings.patience), self.checkpoints
        resume_from = store.to_resume(name) if store else None
        if resume_from:
            LOG.info("Resuming %s from its checkpoint", name)
        with progress_bar(name, epochs) as advance, quiet_lightning(), self._own_logs():
            callbacks: list[Callback] = [Independent(data.seed), best, _after_each_epoch(advance)]
            if self.team.size > 1:
                callbacks.append(_after_each_epoch(self.stop_if_orphaned))
            if store:
                seconds = self.settings.checkpoint_seconds
                callbacks.append(PeriodicCheckpoint(store.running(name), seconds))
            trainer = make_trainer(
                self.trainer,
                alone_on=None if self.is_joint else self.device,
                max_epochs=epochs,
                callbacks=callbacks,
                logger=self._logger(name),
                enable_checkpointing=store is not None,
                limit_val_batches=1.0 if len(data.validation) else 0,
            )
            try:
                trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
            finally:
                # Lightning would exit with 0, or go on if the signal came after the last step.
                if trainer.received_sigterm:
                    raise SystemExit(128 + signal.SIGTERM)
        if trainer.precision == "64-true":
            heads.network.float()  # as its features are
        return best.history

    def fit(
        self,
        name: str,
        network: Network,
        store: FeatureStore,
        table: pd.DataFrame,
        train: np.ndarray,
        validation: np.ndarray,
        unlabelled: np.ndarray | None = None,
    ) -> History:
        """Train in place. ``validation`` is the part of ``train`` that stops training early.

        ``unlabelled`` rows only add to their subject's statistics, in a network that takes any.
        """
        settings, labels = self.settings, store.summaries.labels(table, network.spec.classes)
        groups, extra = store.groups(network), train[:0]
        if groups is not None and unlabelled is not None:
            extra = store.summaries.with_mirrors(unlabelled)
            labels[extra] = -1
        stages = [(name, np.setdiff1d(train, validation), validation, settings.epochs, 1.0)]
        if len(validation) and settings.finish_epochs:
            stages.append(
                (f"{name}-finish", train, validation[:0], settings.finish_epochs, _FINISH_LR_SHARE)
            )
        history: History = []
        for k, (stage, rows, held_out, epochs, pace) in enumerate(stages):
            rows, seed = store.summaries.with_mirrors(rows), 2 * self.seed + k
            counts = np.bincount(labels[rows], minlength=len(network.spec.classes))
            heads = CachedHeads(
                network,
                len(rows),
                solved=self._solved(network),
                by_subject=groups is not None,
                fine_tune=self.fine_tune,
                pace=pace,
            )
            data = FeatureDataModule(
                store.table.arrays,
                labels,
                np.concatenate([rows, extra]),
                held_out,
                batch_size=settings.batch_for_each(self.within_a_fit.size),
                seed=seed,
                workers=settings.workers,
                groups=groups,
            )
            history += self._stage(stage, heads, balancing_weights(counts), data, epochs)
        return history


@contextmanager
def _frozen(network: Network, branches: Iterable[str]) -> Iterator[None]:
    """Keeps them from the optimiser, and from DDP, which would wait for their gradients."""
    parts = torch.nn.ModuleList(network.branches[name] for name in branches)
    parts.requires_grad_(False)
    try:
        yield
    finally:
        parts.requires_grad_(True)


def _after_each_epoch(call: Callable[[], None]) -> Callback:
    return LambdaCallback(on_train_epoch_end=lambda *_: call())
