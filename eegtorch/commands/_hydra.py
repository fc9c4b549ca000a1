"""Compose a command's config with Hydra, for one run or a sweep."""

import argparse
import difflib
import functools
import importlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from eegtorch._checks import check_switch
from eegtorch._errors import InputError, how_to_install
from eegtorch._plugins import how_to_register, import_plugins
from eegtorch._processes import is_main_process
from eegtorch.commands._guard import guarded
from eegtorch.commands._plugins import with_plugins
from eegtorch.commands._request import request_of
from eegtorch.commands._shared import Config, Outcome
from eegtorch.commands._sweep import record_job

# Hydra's grammar refuses spaces, brackets and accents, and reads 007 as a number.
_TEXT_KEYS = (
    *("out", "input", "saved_model", "source", "cache", "calibrate_on", "data.root"),
    *("token", "subject", "recording", "baseline"),
)
_WITH_A_MODEL = ("predict", "explain", "evaluate", "finetune", "export", "stream", "serve")
# Groups whose keys are those of the class that they name.
_OPEN_GROUPS = (
    *("fit.optimizer.", "fit.scheduler.", "fit.loss."),
    *("trainer.logger.", "trainer.callbacks."),
)
_EXTRA_OF_CONFIG = {
    "hydra/launcher/submitit_slurm": "slurm",
    "hydra/launcher/submitit_local": "slurm",
    "hydra/sweeper/optuna": "optuna",
}
_FLAGS_WITH_VALUE = ("--cfg", "-c", "--config-dir", "-cd", "--package", "-p", "--info", "-i")
_FLAGS = (*_FLAGS_WITH_VALUE, "--multirun", "-m", "--resolve", "--hydra-help")


def _quoted(path: str) -> str:
    if path.startswith("~/"):  # not every shell expands it after an equals sign
        path = str(Path.home()) + path[1:]
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + (m[2] and "\\'"), path)
    return f"'{escaped}'"


def _for_hydra(command: str, argument: str, sweep: bool) -> str:
    key, equals, value = argument.partition("=")
    if key.startswith(_OPEN_GROUPS):
        key = f"++{key}"
    # Outside train, model= is a folder, but Hydra would take it for the config group.
    if key == "model" and command != "train":
        key = "saved_model"
    # A group called trials would hide finetune's number of that name.
    if key == "trials" and command in ("connectivity", "compare"):
        key = "across_trials@trials"
    # Messages name the training key, but a saved model brings its own preprocess group.
    has_model = command in _WITH_A_MODEL
    if has_model and key in ("preprocess.fill_missing", "preprocess.skew"):
        key = key.removeprefix("preprocess.")
    # A file may be called [draft], too.
    is_list = key == "input" and re.fullmatch(r"\[.*\]", value) and not os.path.lexists(value)
    if (
        (key == "plugins" or is_list)
        and value not in ("", "null", "[]")
        and not re.search(r"['\"]|\],|\$\{", value)
    ):
        names = value.removeprefix("[").removesuffix("]").split(",")
        return f"{key}=[{','.join(_quoted(name.strip()) for name in names)}]"
    literal = value in ("", "null") or value[0] in "'\"" or "${" in value
    if key in _TEXT_KEYS and not literal and not (sweep and "," in value):
        value = _quoted(value)
    return key + equals + value


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if before is None:
            delattr(owner, name)
        else:
            setattr(owner, name, before)


@contextmanager
def _hydra_reading(arguments: list[str]) -> Iterator[None]:
    """Hydra takes its arguments from sys.argv, and exits at an error unless it is told not to."""
    before, os.environ["HYDRA_FULL_ERROR"] = os.environ.get("HYDRA_FULL_ERROR"), "1"
    try:
        with (
            _replaced(sys, "argv", arguments),
            # From Python 3.14 on, argparse refuses the lazy help text in Hydra 1.3's parser.
            _replaced(argparse.ArgumentParser, "_check_help", lambda *_: None),
        ):
            yield
    finally:
        if before is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = before


def _no_such_key(command: str, valid_keys: Iterable[str], key: str) -> str:
    valid_keys = sorted(set(valid_keys) - {key})
    top = key.partition(".")[0]
    close = [name for name in valid_keys if name.endswith(f".{top}")]
    close = close or difflib.get_close_matches(key, valid_keys, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return f"There is no setting {key} here.{hint} 'eegtorch {command} --cfg job' lists them."


def _job(command: str, arguments: list[str], config: DictConfig) -> Outcome:
    """Module-level, so that a cluster launcher can send it to another machine."""
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        key = str(error.full_key).replace("saved_model", "model")
        raise InputError(f"{key}= is needed; see eegtorch {command} --help.") from None
    for key in ("overwrite", "resume"):
        check_switch(key, settings.get(key, False))
    state = HydraConfig.get()
    if state.mode == RunMode.MULTIRUN and "out" in settings:
        settings["out"] = str(Path(state.sweep.dir, state.sweep.subdir))
    request = request_of(command, arguments, config)
    offered = _keys({key: value for key, value in settings.items() if key in request.offered})
    job = Config(settings, request, functools.partial(_no_such_key, command, list(offered)))
    import_plugins(job.get("plugins"))  # those of a config file, or on another machine
    result = importlib.import_module(f"eegtorch.commands._{command}").run(job)
    return result if isinstance(result, Outcome) else Outcome(result)


class _Task:
    """Runs a job with the user's own command line in place, which Lightning repeats for DDP."""

    def __init__(self, command: str, overrides: list[str]) -> None:
        self.command, self.argv, self.codes = command, [sys.argv[0], command, *overrides], [0]
        self.pid = os.getpid()

    def __call__(self, config: DictConfig) -> float | None:
        """The score, for a sweeper. A failed job gives a bad one, as Optuna's stops at a NaN."""
        outcome = Outcome()

        def job() -> int:
            nonlocal outcome
            outcome = _job(self.command, self.argv[2:], config)
            return outcome.code

        with _replaced(sys, "argv", self.argv):
            code = guarded(job)
        self.codes.append(code)
        if HydraConfig.get().mode == RunMode.MULTIRUN and is_main_process():
            record_job(outcome._replace(code=code))
        # A cluster job runs on a copy of this object, so only an error reaches the user.
        if code and os.getpid() != self.pid:
            raise InputError(f"A submitted job failed; see its log below {config.get('out')}.")
        if not code and outcome.score is None and "direction" in HydraConfig.get().sweeper:
            raise InputError("This job has no score for the sweeper; train with cv.folds above 0.")
        if code:  # R2 can be below 0.
            return -1.0 if config.get("target") else 0.0
        return outcome.score


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _unknown_key(command: str, key: str, overrides: list[str]) -> str:
    if key == "data.root":
        return "data.root needs a data set to read; add data=manifest, eegmmidb, eegmat or bids."
    if key.startswith("trials.") and not any("@trials=" in item for item in overrides):
        return f"{key} needs a way to measure; add trials=multitaper, fourier or morlet."
    groups = [item for item in overrides if re.fullmatch(r"[\w@]+=\w+", item)]
    with hydra.initialize_config_module("eegtorch.conf", version_base="1.3"):
        valid_keys = {"model", *_keys(OmegaConf.to_container(hydra.compose(command)))}
        for group in groups:
            try:
                valid_keys.update(_keys(OmegaConf.to_container(hydra.compose(command, [group]))))
            except HydraException:
                continue
    return _no_such_key(command, valid_keys, key)


def _explained(error: Exception, command: str, overrides: list[str]) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file in _EXTRA_OF_CONFIG:
        missing = str(error.missing_cfg_file)
        return f"{missing} needs a plugin of Hydra. {how_to_install(_EXTRA_OF_CONFIG[missing])}"
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        kind = {"model": "model", "data": "data set"}.get(group)
        remedy = f" {how_to_register(kind)}" if kind else ""
        return f"Unknown {group} {name!r}. Choose from: {', '.join(error.options)}.{remedy}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}; write key=value, and lists as key=[a,b]."
    if match := re.match(r"Could not override '(.+?)'", text):
        return _unknown_key(command, match[1], overrides)
    return text.split("\n\n")[0]


def run_with_hydra(command: str, overrides: list[str]) -> int:
    sweep = bool({"-m", "--multirun"} & set(overrides))
    flags, settings = [], []
    for before, argument in zip(["", *overrides], overrides, strict=False):
        flag = argument.partition("=")[0]
        if flag.startswith("-") and flag not in _FLAGS:
            raise InputError(f"Unknown option {flag}; settings are written as key=value.")
        if argument.startswith("-") or before in _FLAGS_WITH_VALUE:
            flags.append(argument)
        else:
            settings.append(_for_hydra(command, argument, sweep))
    if "hydra/sweeper=optuna" in settings:  # The user's own direction comes later, and wins.
        settings.insert(0, "hydra.sweeper.direction=maximize")
    task = _Task(command, overrides)

    def job(config: DictConfig) -> float | None:
        return task(config)

    entry = hydra.main("pkg://eegtorch.conf", command, version_base="1.3")(job)
    try:
        settings = with_plugins(settings)
        with _hydra_reading([f"eegtorch {command}", *settings, *flags]):
            entry()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error, command, settings)) from error
    return max(task.codes)
