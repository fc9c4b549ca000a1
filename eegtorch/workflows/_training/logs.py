"""Lightning's loggers, with a run of their own for each stage of each fit."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import (
    CSVLogger,
    Logger,
    MLFlowLogger,
    TensorBoardLogger,
    WandbLogger,
)
from lightning.pytorch.utilities import rank_zero_only

from eegtorch._checks import as_list, check_choice
from eegtorch._errors import InputError, import_extra
from eegtorch._targets import as_factory, fixed_options, made, open_parameters, target_of

_KEY = "trainer.logger"
_BY_NAME = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
# What Lightning's loggers keep of a run that they have begun.
_UNUSED = {"_experiment": None, "_run_id": None, "_initialized": False}


def _check_installed(kind: Any) -> None:
    if kind is MLFlowLogger:
        import_extra("mlflow", "mlflow", "MLFlowLogger")
    # Lightning writes with tensorboardX too.
    if kind is TensorBoardLogger and find_spec("tensorboardX") is None:
        import_extra("tensorboard", "tensorboard", "TensorBoardLogger")


def logger_patterns(given: Any) -> list[Any]:
    """Each a logger to copy, or a factory."""
    patterns = []
    for item in filter(None, as_list(given)):
        item = "csv" if item is True else item
        if isinstance(item, str) and "." not in item:
            check_choice(f"{_KEY} (or give a _target_)", item, _BY_NAME)
            item = _BY_NAME[item]
        if not isinstance(item, Logger):
            item = as_factory(_KEY, item)
            _check_installed(target_of(item))
        patterns.append(item)
    return patterns


def _below(own_name: Any, name: str) -> str:
    return f"{own_name}/{name}" if own_name else name


def _copy_for(pattern: Logger, name: str) -> Logger:
    logger = copy.copy(pattern)
    state = vars(logger)
    if type(pattern).__module__.startswith("lightning") or "_run_name" in state:
        state |= {key: dict(value) for key, value in state.items() if isinstance(value, dict)}
        state |= {key: value for key, value in _UNUSED.items() if key in state}
    key = "_run_name" if "_run_name" in state else "_name"
    if key in state:
        state[key] = _below(state[key], name)
    if isinstance(logger, WandbLogger):
        logger._wandb_init["name"] = state[key]
    return logger


def _logger_for(pattern: Any, name: str, folder: Path) -> Logger:
    if isinstance(pattern, Logger):
        return _copy_for(pattern, name)
    accepted, fixed = open_parameters(pattern), fixed_options(pattern)
    options: dict[str, Any] = {"save_dir": str(folder)} if "save_dir" in accepted else {}
    required = [key for key, is_required in accepted.items() if is_required and key not in options]
    for key in ("run_name", "name", *required):
        if key in open_parameters(target_of(pattern)):
            options[key] = _below(fixed.get(key), name)
            break
    logger = made(_KEY, pattern, **options)
    if not isinstance(logger, Logger):
        raise InputError(f"{_KEY} takes Lightning's loggers, not a {type(logger).__name__}.")
    return logger


class Logs:
    """A run stays open until the next begins, so that a fold's test score can join it."""

    def __init__(self, given: Any, folder: Path, is_joint: bool = False) -> None:
        self._patterns, self.folder, self._is_joint = logger_patterns(given), folder, is_joint
        self._fit, self._loggers = "", list[Logger]()

    @contextmanager
    def audible(self) -> Iterator[None]:
        """Lightning's loggers keep silent in all processes but the first."""
        if self._is_joint:
            yield
            return
        state = vars(rank_zero_only)
        rank, state["rank"] = state["rank"], 0
        try:
            yield
        finally:
            state["rank"] = rank

    def begin(self, fit: str, stage: str, settings: Mapping[str, Any]) -> list[Logger]:
        self.close()
        with self.audible():
            loggers = [_logger_for(pattern, stage, self.folder) for pattern in self._patterns]
            for logger in loggers:  # This is where most of them first reach their store.
                made(_KEY, logger.log_hyperparams, dict(settings))
        self._fit, self._loggers = fit, loggers
        return loggers

    def add(self, fit: str, rows: list[dict[str, float]]) -> None:
        """To the fit's last run. A fit that was finished before a resume has none open."""
        with self.audible():
            for logger in self._loggers if fit == self._fit else ():
                for step, row in enumerate(rows):
                    logger.log_metrics(row, step)
                logger.finalize("success")

    def close(self) -> None:
        with self.audible():
            for logger in self._loggers:
                if isinstance(logger, WandbLogger):  # It would go on in the same run.
                    logger.experiment.finish()
        self._fit, self._loggers = "", []
