"""Lightning trainers from the ``trainer`` config group."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from eegtorch._errors import InputError

# Advice that does not apply: features are cached, and validation is optional.
_ADVICE = (
    ".*does not have many workers",
    ".*have no `val_dataloader`",
    ".*smaller than the logging interval",
    ".*module\\(s\\) in eval mode",
    ".*`srun` command is available",
    ".*GPU available but not used",
    ".*LeafSpec",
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


def make_trainer(options: Mapping[str, Any], **fixed: Any) -> Trainer:
    """A silent trainer that writes nothing by itself. ``options`` are Lightning's own."""
    settings: dict[str, Any] = {
        "devices": 1,
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        **options,
        **fixed,
    }
    # Lightning would pick Apple's GPU, which lacks the complex linear algebra used here.
    if settings.get("accelerator", "auto") == "auto":
        settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        with quiet_lightning():
            return Trainer(**settings)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"The trainer settings do not work on this machine: {error}") from error
