"""Lightning trainers from the ``trainer`` config group."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy, deepcopy
from pathlib import Path
from tempfile import gettempdir
from typing import Any
from uuid import uuid4

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)

from eegtorch._checks import as_list
from eegtorch._errors import InputError
from eegtorch._targets import as_factory, made
from eegtorch.workflows._shared.slurm import in_job
from eegtorch.workflows._shared.slurm_tasks import SlurmTasks

_GPU = ("cuda", "gpu")
# Advice that does not apply: features are cached, and validation is optional.
_ADVICE = (
    ".*does not have many workers",
    ".*have no `val_dataloader`",
    ".*smaller than the logging interval",
    ".*module\\(s\\) in eval mode",
    ".*`srun` command is available",
    ".*GPU available but not used",
    ".*LeafSpec",
    ".*sync_dist=True",  # What is logged again has been reduced already.
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    names = ("lightning", "lightning.pytorch", "lightning.fabric")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings():
        for message in _ADVICE:
            warnings.filterwarnings("ignore", message)
        for logger in levels:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


def fresh_callbacks(given: Any) -> list[Callback]:
    """From configs, factories or objects, in a list or by name. An object is copied."""
    if isinstance(given, Mapping) and "_target_" not in given:
        given = list(given.values())
    callbacks = []
    for item in filter(None, as_list(given or [])):
        key = "trainer.callbacks"
        callback = (
            made(key, _copied, item) if _is_callback(item) else made(key, as_factory(key, item))
        )
        if not _is_callback(callback):
            raise InputError(f"{key} takes Lightning's callbacks, not a {type(callback).__name__}.")
        callbacks.append(callback)
    return callbacks


def _is_callback(item: Any) -> bool:
    return hasattr(item, "on_fit_start") and not isinstance(item, type)


def _copied(callback: Callback) -> Callback:
    try:
        return deepcopy(callback)
    except TypeError:  # it holds an open file or the like, which its copies then share
        return copy(callback)


def _trainer(settings: Mapping[str, Any], environment: ClusterEnvironment | None) -> Trainer:
    plugins = [*as_list(settings.get("plugins") or []), *filter(None, [environment])]
    strategy = copy(settings.get("strategy", "auto"))  # An instance serves only one trainer.
    try:
        with quiet_lightning():
            trainer = Trainer(**{**settings, "plugins": plugins, "strategy": strategy})
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"The trainer settings do not work on this machine: {error}") from error
    if trainer.precision in ("16-true", "bf16-true"):
        raise InputError(
            f"trainer.precision={trainer.precision} is too coarse for EEG in volts; "
            "use bf16-mixed or 16-mixed."
        )
    return trainer


def _has_own_device(tasks: SlurmTasks, settings: Mapping[str, Any]) -> bool:
    """Whether each of a node's tasks sees only its own device, as under ``--gpus-per-task=1``."""
    if tasks.tasks <= tasks.nodes or tasks.nodes != settings.get("num_nodes", 1):
        return False
    if settings["accelerator"] not in _GPU:
        return settings["devices"] == 1
    fitting = (-1, "auto", 1, tasks.tasks / tasks.nodes)
    return torch.cuda.device_count() == 1 and settings["devices"] in fitting


def _precision_for(accelerator: Any) -> str:
    """Before Ampere, a card only emulates bfloat16; and 16-mixed would make each step wait."""
    cards = range(torch.cuda.device_count() if accelerator in _GPU else 0)
    if cards and all(torch.cuda.get_device_capability(card) >= (8, 0) for card in cards):
        return "bf16-mixed"
    return "32-true"


def make_trainer(
    options: Mapping[str, Any],
    *,
    alone_on: torch.device | None = None,
    divides_work: bool = True,
    **fixed: Any,
) -> Trainer:
    """A silent trainer that writes nothing by itself. ``options`` are Lightning's own.

    With ``alone_on``, it keeps to that device and knows of no other process. Without
    ``divides_work``, Slurm's tasks never count as further devices.
    """
    settings: dict[str, Any] = {
        "devices": 1,
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        **{key: value for key, value in options.items() if value is not None},
        # Under Slurm, Lightning starts from any hpc_ckpt_* here. This folder is never made.
        "default_root_dir": Path(gettempdir(), f"eegtorch-{uuid4().hex}"),
        **fixed,
    }
    # Lightning would pick Apple's GPU, which lacks the complex linear algebra used here.
    if settings.get("accelerator", "auto") == "auto":
        settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if settings.get("precision") == "auto":
        settings["precision"] = _precision_for(settings["accelerator"])
    plugins = as_list(settings.get("plugins") or [])
    others = [plugin for plugin in plugins if not isinstance(plugin, ClusterEnvironment)]
    if alone_on is not None:
        single = {"devices": 1 if alone_on.index is None else [alone_on.index], "num_nodes": 1}
        return _trainer(settings | single | {"plugins": others}, LightningEnvironment())
    if not in_job() or TorchElasticEnvironment.detect() or len(others) < len(plugins):
        return _trainer(settings, None)
    tasks = SlurmTasks()
    if divides_work and _has_own_device(tasks, settings):
        apart = {"devices": 1, "num_nodes": tasks.tasks}
        return _trainer(settings | apart, tasks.taken_as_nodes())
    plain = _trainer(settings, LightningEnvironment())
    return _trainer(settings, tasks) if tasks.serve(plain.num_devices, plain.num_nodes) else plain


def hardware_of(trainer: Trainer) -> dict[str, Any]:
    """What ``auto`` has come to."""
    device = trainer.strategy.root_device.type
    return {"accelerator": device, "devices": trainer.num_devices, "precision": trainer.precision}
