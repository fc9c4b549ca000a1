"""The user's parts of the training loop: checked before the work begins, and made for each fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch.callbacks import (
    Callback,
    DeviceStatsMonitor,
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
)

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._settings import is_given, unused
from eegtorch._targets import open_parameters
from eegtorch._wording import LOG
from eegtorch.models import Loss, NetworkSpec, make_optimizer, make_scheduler, optimizer_factory
from eegtorch.workflows._shared.trainer import fresh_callbacks
from eegtorch.workflows._training.logs import logger_patterns
from eegtorch.workflows._training.settings import Fitting, Schedule

_LOGGED = ("train_loss", "val_loss", "validation_loss", "val_balanced_accuracy")
_FOR_ANY_MODEL = ("accelerator", "devices", "num_nodes", "strategy", "plugins", "logger")
_FOR_STEPS = (
    *("epochs", "finish_epochs", "patience", "lr", "quick", "batch_size", "global_batch_size"),
    *("optimizer", "scheduler", "loss", "weight_decay", "workers", "checkpoint_seconds"),
    "cuda_graph",
)


def optimizer_of(fit: Fitting) -> Any:
    if fit.optimizer is not None:
        return optimizer_factory("fit.optimizer", fit.optimizer)
    return partial(torch.optim.AdamW if fit.weight_decay else torch.optim.Adam, foreach=True)


def _needs_validation(callback: Callback) -> bool:
    return str(getattr(callback, "monitor", "")).startswith("val")


def stops_by_itself(callbacks: list[Callback]) -> bool:
    return any(isinstance(callback, EarlyStopping) for callback in callbacks)


def callbacks_for(given: Any, name: str, validates: bool) -> list[Callback]:
    """Fresh ones for a stage. Without validation, those that watch it are left out."""
    callbacks = [c for c in fresh_callbacks(given) if validates or not _needs_validation(c)]
    for callback in callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath:
            callback.dirpath = f"{callback.dirpath}/{name}"
    return callbacks


def warn_of_watchers(fit: Fitting, trainer: Mapping[str, Any], reason: str) -> None:
    """Of what watches the validation, in a run that has none."""
    for callback in filter(_needs_validation, fresh_callbacks(trainer.get("callbacks"))):
        LOG.warning(
            "%s in trainer.callbacks has no effect: it watches %s, but %s.",
            *(type(callback).__name__, vars(callback).get("monitor", "the validation"), reason),
        )
    if isinstance(fit.scheduler, Mapping) and str(fit.scheduler.get("monitor")).startswith("val"):
        LOG.warning("fit.scheduler watches train_loss instead of its monitor, as %s.", reason)


def step_keys(trainer: Mapping[str, Any]) -> list[str]:
    """The settings that only gradient steps use."""
    of_trainer = {*trainer, "max_epochs"} - {*_FOR_ANY_MODEL}
    return [*(f"fit.{key}" for key in _FOR_STEPS), *(f"trainer.{key}" for key in of_trainer)]


def _with_optimizer(fit: Fitting) -> tuple[Fitting, bool]:
    """Try the optimiser and the scheduler out. Also says whether that one watches validation."""
    factory, lr = optimizer_of(fit), fit._schedule().lr
    trial = {1.0: [torch.nn.Parameter(torch.zeros(2, 2))]}
    optimizer = make_optimizer(
        "fit.optimizer", factory, trial, lr=lr, weight_decay=fit.weight_decay
    )
    accepted = open_parameters(factory)
    for key in ("lr", "weight_decay"):
        if key not in accepted:
            unused("fit.optimizer decides that itself", f"fit.{key}")
    if (
        "lr" not in accepted
        and isinstance(default_lr := optimizer.defaults.get("lr"), float)
        and default_lr > 0
    ):
        fit = replace(fit, lr=default_lr)
    if "weight_decay" not in accepted or fit.optimizer is not None:
        fit = replace(fit, weight_decay=optimizer.defaults.get("weight_decay"))
    if not fit.scheduler:
        return fit, False
    scheduler = make_scheduler("fit.scheduler", fit.scheduler, optimizer, lambda: (10, 100), "")
    if isinstance(fit.scheduler, Mapping | partial):
        options = fit.scheduler if isinstance(fit.scheduler, Mapping) else fit.scheduler.keywords
        if "max_lr" in options:
            unused("fit.scheduler has a max_lr", "fit.lr")
    return fit, scheduler.get("monitor", "").startswith("val")


def _checked_callbacks(trainer: dict[str, Any]) -> list[Callback]:
    callbacks = fresh_callbacks(trainer.get("callbacks"))
    # One of the user's own may log anything.
    if all(type(callback).__module__.startswith("lightning.") for callback in callbacks):
        for callback in callbacks:
            if isinstance(callback, EarlyStopping) and not callback.monitor.startswith("lr-"):
                check_choice("monitor of EarlyStopping", callback.monitor, _LOGGED)
    monitors = LearningRateMonitor | DeviceStatsMonitor
    has_loggers = bool(logger_patterns(trainer.get("logger")))
    if not has_loggers and any(isinstance(callback, monitors) for callback in callbacks):
        LOG.info("A callback needs a logger, so trainer.logger=csv is used.")
        trainer["logger"] = "csv"
    return callbacks


def settled_loop(
    fit: Fitting, trainer: Mapping[str, Any] | None, can_validate: bool = True
) -> tuple[Fitting, dict[str, Any]]:
    """The settings as they will run, where one of them decides another."""
    if not isinstance(trainer, Mapping | None):
        raise InputError("trainer is a group of settings; write trainer.NAME=VALUE, or a mapping.")
    options = {key: value for key, value in (trainer or {}).items() if value is not None}
    if (epochs := options.pop("max_epochs", -1)) != -1 and not is_given("fit.epochs"):
        fit = replace(fit, epochs=epochs)
    elif epochs != fit.epochs:
        unused("fit.epochs decides", "trainer.max_epochs")
    options.pop("enable_checkpointing", None)
    unused(
        "a run always keeps what it needs to resume; for more, add a ModelCheckpoint callback",
        "trainer.enable_checkpointing",
        even_off=True,
    )
    if fit.global_batch_size is not None:
        unused("fit.global_batch_size takes its place", "fit.batch_size")
    if fit.loss is not None:
        Loss("fit.loss", fit.loss)
    fit, watches_validation = _with_optimizer(fit)
    watches_validation |= any(map(_needs_validation, _checked_callbacks(options)))
    if watches_validation and can_validate and not (fit.validation or is_given("fit.validation")):
        fit = replace(fit, validation=Schedule().validation)
    return fit, options


def check_loss(fit: Fitting, trainer: Mapping[str, Any], spec: NetworkSpec) -> None:
    """Whether the loss, and what watches the scores, suit the target."""
    n_classes = spec.n_classes
    logits, labels = torch.eye(n_classes).repeat(2, 1), torch.arange(2 * n_classes) // 2
    takes = f"(windows, {n_classes}) logits and each window's class number"
    if spec.continuous:
        labels, takes = torch.tensor([-1.0, 1.0]), "the predicted and the true numbers"
        for callback in fresh_callbacks(trainer.get("callbacks")):
            if getattr(callback, "monitor", None) == "val_balanced_accuracy":
                raise InputError("A number has no val_balanced_accuracy; monitor val_loss.")
    if fit.loss is None:
        return
    try:
        Loss("fit.loss", fit.loss)(logits, labels)
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"fit.loss must take {takes}, and give a tensor; it fails with: {error}"
        ) from error
