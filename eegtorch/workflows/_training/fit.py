"""Fit one network on cached features."""

import copy
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Callback, Checkpoint, LambdaCallback, ProgressBar
from lightning.pytorch.loggers import Logger
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch._processes import watch_parent
from eegtorch._provenance import described
from eegtorch._settings import running
from eegtorch._wording import LOG
from eegtorch.data import FeatureDataModule
from eegtorch.models import CachedHeads, Network, WindowClassifier, warm_cosine
from eegtorch.workflows._shared.progress import progress_bar
from eegtorch.workflows._shared.team import ALONE, Team
from eegtorch.workflows._shared.trainer import make_trainer, quiet_lightning
from eegtorch.workflows._training.callbacks import BestEpoch, Independent
from eegtorch.workflows._training.checkpoints import Checkpoints, PeriodicCheckpoint
from eegtorch.workflows._training.feature_store import FeatureStore
from eegtorch.workflows._training.forks import Forks
from eegtorch.workflows._training.logs import Logs
from eegtorch.workflows._training.loop import callbacks_for, optimizer_of, stops_by_itself
from eegtorch.workflows._training.settings import Fitting, Schedule
from eegtorch.workflows._training.solving import History, solve_heads, solve_ridges
from eegtorch.workflows._training.target import one_row_each, target_of

_FINISH_PACE = 0.5
_STEPS_BETWEEN_LOGS = 50


@dataclass(frozen=True)
class _Stage:
    fit: str
    name: str
    epochs: int
    heads: CachedHeads
    class_weights: Tensor | None  # None for a number
    data: FeatureDataModule
    subjects: np.ndarray  # of the windows


@dataclass(frozen=True)
class Fitter:
    """``trainer`` holds Lightning's options, with the ``callbacks`` that each fit gets afresh.

    Each of the ``team`` fits networks of its own, unless a ``strategy`` such as ddp joins them.
    """

    settings: Fitting
    trainer: Mapping[str, Any]
    seed: int
    logs: Logs
    device: torch.device
    team: Team = ALONE
    checkpoints: Checkpoints | None = None
    fine_tune: bool = False
    wave_batches: int | None = None
    forks: Forks | None = None
    may_capture: bool = False
    stop_if_orphaned: Callable[[], None] = field(default_factory=watch_parent)

    @property
    def is_joint(self) -> bool:
        return is_joint(self.trainer)

    @property
    def across_fits(self) -> Team:
        return ALONE if self.is_joint else self.forks or self.team

    @property
    def within_a_fit(self) -> Team:
        return self.team if self.is_joint else ALONE

    @property
    def schedule(self) -> Schedule:
        return self.settings._schedule(self.wave_batches)

    @property
    def patience(self) -> int | None:
        """None if the user's own callback stops the fit."""
        callbacks = callbacks_for(self.trainer.get("callbacks"), "", validates=True)
        return self.settings.patience if stops_by_itself(callbacks) else self.schedule.patience

    def solved(self, network: Network) -> list[str]:
        solves = self.settings.solver == "newton" and not self.fine_tune
        return list(network.convex_heads()) if solves else []

    def suited_to(self, network: Network, windows: int) -> "Fitter":
        """With the schedule for this network on so many training windows."""
        left = set(network.branches) - set(self.solved(network))
        if not left or left - network.wave_branches():
            return self
        processes = self.within_a_fit.size
        batches = windows // (processes * self.settings.batch_for_each(processes))
        return replace(self, wave_batches=batches)

    def as_run(self, network: Network, validates: bool) -> dict[str, Any]:
        """The settings of a fit in plain values. What was left open and is not needed is None."""
        settings, schedule = vars(self.settings).copy(), self.schedule._asdict()
        if not validates:
            schedule |= {"validation": 0, "finish_epochs": 0}
        schedule["patience"] = self.patience if validates else self.settings.patience
        if len(self.solved(network)) == len(network.branches):
            solved = {"validation": schedule["validation"], "optimizer": None}
            return dict(described(settings | solved))
        settings["optimizer"] = self.settings.optimizer or optimizer_of(self.settings)
        if self.settings.scheduler is None:
            settings["scheduler"] = "warm-up, then cosine"
        return dict(described(settings | schedule))

    def begin_log(self, fit: str, stage: str, network: Network, validates: bool) -> list[Logger]:
        model = {"name": network.spec.architecture, **network.spec.options}
        settings = {"model": described(model), "fit": self.as_run(network, validates)}
        return self.logs.begin(fit, stage, settings)

    def _run(self, stage: _Stage, validates: bool) -> History:
        store, network, solved = self.checkpoints, stage.heads.network, stage.heads.solved
        if store and (result := store.finished(stage.name)):
            network.load_state_dict(result["state"])
            return list(result["history"])
        history = self._solve(stage) if solved else []
        if len(solved) < len(network.branches):
            loggers = self.begin_log(stage.fit, stage.name, network, validates)
            with _frozen(network, solved):
                history = self._descend(stage, loggers)
        elif self.within_a_fit.rank == 0:
            self.begin_log(stage.fit, stage.name, network, validates)
            self.logs.add(stage.fit, [_with_val_loss(row) for row in history])
        if store and self.within_a_fit.rank == 0:
            store.finish(stage.name, {"state": network.state_dict(), "history": history})
        return history

    def _solve(self, stage: _Stage) -> History:
        data = stage.data
        network, features = stage.heads.network.to(self.device), dict(data.features)
        labels = data.labels.cpu().numpy()
        rows = {"train": data.train, "validation": data.validation}
        if stage.class_weights is None:
            logits, history = solve_ridges(
                network, features, labels, rows, self.device, stage.subjects, stage.heads.n_examples
            )
        else:
            weights = stage.class_weights
            logits, history = solve_heads(network, features, labels, weights, rows, self.device)
        data.features = {**data.features, **logits}
        if self.team.size > 1:
            self.stop_if_orphaned()
        return history

    def _module(self, stage: _Stage) -> WindowClassifier:
        settings = self.settings
        loss, weights = settings.loss, stage.class_weights
        with running({}, quiet=True):  # The user has heard of what is unused.
            return WindowClassifier(
                stage.heads,
                lr=self.schedule.lr,
                weight_decay=settings.weight_decay,
                optimizer=optimizer_of(settings),
                scheduler=warm_cosine if settings.scheduler is None else settings.scheduler,
                loss=copy.deepcopy(loss) if isinstance(loss, torch.nn.Module) else loss,
                class_weights=None if weights is None else weights.tolist(),
            )

    def _options(self, stage: _Stage, callbacks: list[Callback]) -> dict[str, Any]:
        """Those of the stage's trainer that follow from its data and callbacks."""
        given, batches = self.trainer, len(stage.data.train_dataloader())
        usual_interval = min(_STEPS_BETWEEN_LOGS, max(1, batches // self.within_a_fit.size))
        options = {
            "max_epochs": stage.epochs,
            "callbacks": callbacks,
            "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
            "log_every_n_steps": given.get("log_every_n_steps", usual_interval),
            "default_root_dir": Path(given.get("default_root_dir", self.logs.folder), stage.name),
        }
        if any(isinstance(callback, ProgressBar) for callback in callbacks):
            options["enable_progress_bar"] = True
        if not len(stage.data.validation):
            options["limit_val_batches"] = 0
        return options

    def _descend(self, stage: _Stage, loggers: list[Logger]) -> History:
        name, data, store = stage.name, stage.data, self.checkpoints
        best = BestEpoch(stage.heads.network, self.patience)
        resume_from = store.to_resume(name) if store else None
        if resume_from:
            LOG.info("Resuming %s from its checkpoint", name)
        with progress_bar(name, stage.epochs) as advance, quiet_lightning(), self.logs.audible():
            callbacks = [Independent(data.seed), best, _after_each_epoch(advance)]
            validates = len(data.validation) > 0 and self.trainer.get("limit_val_batches") != 0
            callbacks += callbacks_for(self.trainer.get("callbacks"), name, validates)
            if self.team.size > 1:
                callbacks.append(_after_each_epoch(self.stop_if_orphaned))
            if store:
                seconds = self.settings.checkpoint_seconds
                callbacks.append(PeriodicCheckpoint(store.running(name), seconds))
            trainer = make_trainer(
                self.trainer,
                alone_on=None if self.is_joint else self.device,
                logger=loggers or False,
                **self._options(stage, callbacks),
            )
            module = self._module(stage)
            try:
                trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
            except MisconfigurationException as error:
                raise InputError(f"The settings of fit and trainer do not work: {error}") from error
            finally:
                # Lightning would exit with 0, or go on if the signal came after the last step.
                if trainer.received_sigterm:
                    raise SystemExit(128 + signal.SIGTERM)
        if trainer.precision == "64-true":
            stage.heads.network.float()  # as its features are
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
        schedule, target = self.schedule, target_of(network.spec)
        labels = target.coded(store.summaries.labels(table), network)
        groups, extra = store.groups(network), train[:0]
        if groups is not None and unlabelled is not None:
            extra = store.summaries.with_mirrors(unlabelled)
            labels[extra] = target.unlabelled
        plans = [(name, np.setdiff1d(train, validation), validation, schedule.epochs, 1.0)]
        if len(validation) and schedule.finish_epochs:
            finish = f"{name}-finish", train, validation[:0], schedule.finish_epochs, _FINISH_PACE
            plans.append(finish)
        history: History = []
        for k, (stage_name, rows, held_out, epochs, pace) in enumerate(plans):
            rows = store.summaries.with_mirrors(rows)
            n_examples = len(rows)
            if network.spec.continuous:  # Windows that share a value are one example of it.
                n_examples = len(one_row_each(table.iloc[rows], store.label_level))
            heads = CachedHeads(
                network,
                n_examples,
                solved=self.solved(network),
                by_subject=groups is not None,
                fine_tune=self.fine_tune,
                pace=pace,
                may_capture=self.may_capture,
            )
            data = FeatureDataModule(
                store.table.arrays,
                labels,
                np.concatenate([rows, extra]),
                held_out,
                batch_size=self.settings.batch_for_each(self.within_a_fit.size),
                seed=2 * self.seed + k,
                workers=self.settings.workers,
                groups=groups,
            )
            weights, subjects = target.class_weights(labels[rows]), table["subject"].to_numpy()
            stage = _Stage(name, stage_name, epochs, heads, weights, data, subjects)
            history += self._run(stage, len(validation) > 0)
        return history


def is_joint(trainer: Mapping[str, Any]) -> bool:
    return trainer.get("strategy", "auto") != "auto"


def _with_val_loss(row: dict[str, float]) -> dict[str, float]:
    return row | {"val_loss": row["validation_loss"]} if "validation_loss" in row else row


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
