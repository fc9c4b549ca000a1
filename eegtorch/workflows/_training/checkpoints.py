"""Checkpoints of a training run: plain tensors and numbers, written atomically."""

import json
import time
import zipfile
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from eegtorch._files import digest_of, remove, whole, write_json
from eegtorch._migrations import as_stored, migrated, migrated_weights
from eegtorch._provenance import described
from eegtorch._settings import is_given
from eegtorch._wording import LOG
from eegtorch.data import Corpus, Pipeline
from eegtorch.models import NetworkSpec
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.team import Team
from eegtorch.workflows._training.settings import CrossValidation, Fitting, Schedule

FOLDER = "checkpoints"
_INDEPENDENT = "independent"  # marks checkpoints whose fits each began afresh
# The trainer's options that change what a fit gives.
_DECISIVE = (
    *("gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches"),
    *("min_epochs", "min_steps", "max_steps", "check_val_every_n_epoch"),
    *("limit_train_batches", "limit_val_batches"),
)


class PeriodicCheckpoint(Checkpoint):
    """Saves at the end of an epoch once ``seconds`` have passed since the last save."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.saved_at = path, seconds, time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        due = trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.seconds)
        # The result of a stage that ends now is saved anyway.
        if not due or trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            return
        with whole(self.path) if trainer.is_global_zero else nullcontext(self.path) as part:
            trainer.save_checkpoint(part, weights_only=False)  # with the optimiser's state
        self.saved_at = time.monotonic()


class Checkpoints:
    """``NAME.ckpt`` is a stage under way and ``NAME.pt`` a finished one.

    They are of use for as long as the ``stamp`` stays the same. Other ``callbacks`` only get a
    warning, as most of them leave the result as it is.
    """

    def __init__(self, output: Output, stamp: Mapping[str, Any], callbacks: list[str]) -> None:
        self.folder, self._settings = output.folder / FOLDER, {**stamp, "callbacks": callbacks}

        def migrate(begun: dict[str, Any]) -> dict[str, Any]:
            return {key: stamp[key] for key in ("recordings", "trainer")} | _migrated(begun)

        self._resume = output.resumes(self.folder / "settings.json", stamp, migrate)
        begun = _begun(output) if self._resume else self._settings
        if "recordings" not in begun:
            LOG.warning(
                "These checkpoints do not say which samples they come from. If a recording has "
                "changed since, start again with overwrite=true."
            )
        if begun.get("callbacks", []) != callbacks:
            LOG.warning("The fits that are finished ran with other trainer.callbacks.")

    def begin(self, team: Team) -> None:
        """The main process clears what an earlier run left, before any other looks."""
        (self._resume,) = team.map(lambda _: self._cleared(), [None])

    def _cleared(self) -> bool:
        if not self._resume:
            remove(self.folder)
            self.folder.mkdir(parents=True)
            write_json(self._settings, self.folder / "settings.json")
        elif not (self.folder / _INDEPENDENT).exists():
            self._drop_leaked()
        (self.folder / _INDEPENDENT).touch()
        return self._resume

    def _drop_leaked(self) -> None:
        """In the first release, every fit after a Slurm requeue began from the interrupted one."""
        requeues = [path.stat().st_mtime for path in self.folder.parent.glob("logs/hpc_ckpt_*")]
        stages = [*self.folder.glob("*.pt"), *self.folder.glob("*.ckpt")] if requeues else []
        if leaked := [path for path in stages if path.stat().st_mtime >= min(requeues)]:
            LOG.warning(
                "%d fits may have begun from another's state, and start again.", len(leaked)
            )
        for path in leaked:
            path.unlink()

    def running(self, name: str) -> Path:
        return self.folder / f"{name}.ckpt"

    def _read(self, path: Path) -> dict[str, Any] | None:
        if not (self._resume and path.exists()):
            return None
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip():
                    raise ValueError("its checksum differs")
            return dict(torch.load(path, map_location="cpu", weights_only=True))
        except Exception as error:  # a damaged file can end in any
            cause = str(error).partition("\n")[0][:80] or type(error).__name__
            LOG.warning("%s cannot be read (%s), so that fit is done again.", path, cause)
            return None

    def to_resume(self, name: str) -> Path | None:
        if (checkpoint := self._read(path := self.running(name))) is None:
            return None
        weights = migrated_weights(checkpoint["state_dict"])
        if weights.keys() != checkpoint["state_dict"].keys():
            with whole(path) as part:
                torch.save(checkpoint | {"state_dict": weights}, part)
        return path

    def finished(self, name: str) -> dict[str, Any] | None:
        return self._read(self.folder / f"{name}.pt")

    def finish(self, name: str, result: Mapping[str, Any]) -> None:
        with whole(self.folder / f"{name}.pt") as part:
            torch.save(dict(result), part)
        self.running(name).unlink(missing_ok=True)


def _begun(output: Output) -> dict[str, Any]:
    """The settings of the run to resume, if there is one."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        begun = json.loads((output.folder / FOLDER / "settings.json").read_bytes())
        if output.resume and all(isinstance(begun[key], dict) for key in ("model", "cv", "fit")):
            return dict(begun)
    return {}


def began_from_scratch(output: Output) -> bool:
    """Whether the run to resume, if there is one, has a model without a ``start``."""
    return bool(begun := _begun(output)) and not begun["model"].get("start")


def stamp_of(
    settings: Mapping[str, Any],
    fit: Fitting,
    trainer: Mapping[str, Any],
    table: pd.DataFrame,
    corpus: Corpus,
    files: list[dict[str, Any]],
) -> dict[str, Any]:
    """All that changes a fit's result, in plain values. The ``files`` may move."""
    spans = [(entry.start, entry.stop, entry.reading) for entry in corpus.entries]
    fitting = described(vars(fit)) | fit._schedule()._asdict()
    fitting |= {
        "quick": fit.quick and not fit._stated(),
        "workers": None,
        "checkpoint_seconds": None,
    }
    del fitting["cuda_graph"], fitting["processes"]
    columns = [name for name in ("subject", "onset", "label", "group") if name in table]
    return {
        **settings,
        "fit": fitting,
        "trainer": {key: described(trainer[key]) for key in _DECISIVE if key in trainer},
        "data": sha256(table[columns].to_csv().encode()).hexdigest(),
        "recordings": digest_of([spans, [file.get("sha256") for file in files]]),
    }


def _had_usual_schedule(fit: Mapping[str, Any]) -> bool:
    """Before ``fit.optimizer``, the usual values counted as none given."""
    return (
        "optimizer" not in fit and Schedule(*(fit[key] for key in Schedule._fields)) == Schedule()
    )


def _migrated(begun: dict[str, Any]) -> dict[str, Any]:
    model = migrated(f"model {begun['model']['name']}", begun["model"])
    fit = migrated("fit", begun["fit"])
    if "optimizer" not in begun["fit"]:
        fit["quick"] = fit["quick"] and _had_usual_schedule(begun["fit"])
    return begun | {"model": model, "cv": migrated("cv", begun["cv"]), "fit": fit}


def fitted_as_begun(output: Output, spec: NetworkSpec, fit: Fitting) -> tuple[NetworkSpec, Fitting]:
    """A run goes on without the defaults that came after its release."""
    if not (begun := _begun(output)) or begun["model"]["name"] != spec.architecture:
        return spec, fit
    options = as_stored(f"model {spec.architecture}", spec.options, begun["model"])
    then = as_stored("fit", vars(fit), begun["fit"])
    fit = replace(fit, **{key: then[key] for key in then if not is_given(f"fit.{key}")})
    if _had_usual_schedule(begun["fit"]) and fit._schedule() == Schedule():
        fit = replace(fit, epochs=None, finish_epochs=None, patience=None, validation=None, lr=None)
    return replace(spec, options=options), fit


def as_begun(
    output: Output, model: Any, pipeline: Pipeline, cv: CrossValidation
) -> tuple[Any, Pipeline, CrossValidation]:
    """A run from before ``cv.repeats`` keeps one split, its skew, and what ``cohort`` named."""
    if not (begun := _begun(output)) or "repeats" in begun["cv"]:
        return model, pipeline, cv
    name = model.get("name") if isinstance(model, Mapping) else model
    renamed = name == "cohort" and begun["model"]["name"] == "ensemble"
    steps = replace(pipeline.preprocessing, skew=pipeline.preprocessing.skew or False)
    unaligned = replace(pipeline, preprocessing=steps)
    return begun["model"] if renamed else model, unaligned, replace(cv, repeats=1)
