"""Checkpoints of a training run: plain tensors and numbers, written atomically."""

import json
import time
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from eegtorch._files import remove, whole, write_json
from eegtorch._migrations import as_stored, migrated, migrated_weights
from eegtorch._wording import LOG
from eegtorch.data import Pipeline
from eegtorch.models import NetworkSpec
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.team import Team
from eegtorch.workflows._training.settings import CrossValidation, Fitting

FOLDER = "checkpoints"
_INDEPENDENT = "independent"  # marks checkpoints whose fits each began afresh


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
    """``NAME.ckpt`` is a stage under way and ``NAME.pt`` a finished one."""

    def __init__(self, output: Output, settings: Mapping[str, Any]) -> None:
        self.folder, self._settings = output.folder / FOLDER, settings
        self._resume = output.resumes(self.folder / "settings.json", settings, _migrated)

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

    def to_resume(self, name: str) -> Path | None:
        path = self.running(name)
        if not (self._resume and path.exists()):
            return None
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        weights = migrated_weights(checkpoint["state_dict"])
        if weights.keys() != checkpoint["state_dict"].keys():
            with whole(path) as part:
                torch.save(checkpoint | {"state_dict": weights}, part)
        return path

    def finished(self, name: str) -> dict[str, Any] | None:
        path = self.folder / f"{name}.pt"
        if not (self._resume and path.exists()):
            return None
        return dict(torch.load(path, map_location="cpu", weights_only=True))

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


def _migrated(begun: dict[str, Any]) -> dict[str, Any]:
    model = migrated(f"model {begun['model']['name']}", begun["model"])
    return begun | {"model": model} | {key: migrated(key, begun[key]) for key in ("cv", "fit")}


def fitted_as_begun(output: Output, spec: NetworkSpec, fit: Fitting) -> tuple[NetworkSpec, Fitting]:
    """A run goes on without what came after its release."""
    if not (begun := _begun(output)) or begun["model"]["name"] != spec.architecture:
        return spec, fit
    options = as_stored(f"model {spec.architecture}", spec.options, begun["model"])
    return replace(spec, options=options), Fitting(**as_stored("fit", vars(fit), begun["fit"]))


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
