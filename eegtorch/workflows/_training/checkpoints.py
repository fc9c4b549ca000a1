"""Checkpoints of a training run: plain tensors and numbers, written atomically."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from eegtorch._errors import InputError
from eegtorch._processes import is_main_process
from eegtorch.workflows._shared.output import remove, write_json


class PeriodicCheckpoint(Checkpoint):
    """Saves at the end of an epoch once ``seconds`` have passed since the last save."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.saved_at = path, seconds, time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        due = trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.seconds)
        # The result of a stage that ends now is saved anyway.
        if not due or trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            return
        scratch = self.path.with_suffix(".tmp")
        trainer.save_checkpoint(scratch, weights_only=False)  # with the optimiser's state
        if trainer.is_global_zero:
            scratch.replace(self.path)
        self.saved_at = time.monotonic()


class Checkpoints:
    """``NAME.ckpt`` is a stage under way and ``NAME.pt`` a finished one."""

    def __init__(self, folder: Path, settings: Mapping[str, Any], resume: bool) -> None:
        self.folder = folder
        self._settings = json.loads(json.dumps(settings, default=str))
        stamp = folder / "settings.json"
        self._resume = self._started = resume and stamp.exists()
        if self._resume:
            earlier = json.loads(stamp.read_bytes())
            changed = [key for key, value in self._settings.items() if earlier.get(key) != value]
            if changed:
                raise InputError(
                    f"The run in {folder.parent} had other settings for {', '.join(changed)}; "
                    "resume with the same ones, or start again with overwrite=true."
                )

    def running(self, name: str) -> Path:
        """Where a stage saves. The first call clears what an earlier run left."""
        if not self._started and is_main_process():
            remove(self.folder)
            self.folder.mkdir(parents=True)
            write_json(self._settings, self.folder / "settings.tmp")
            (self.folder / "settings.tmp").replace(self.folder / "settings.json")
        self._started = True
        return self.folder / f"{name}.ckpt"

    def to_resume(self, name: str) -> Path | None:
        path = self.running(name)
        return path if self._resume and path.exists() else None

    def finished(self, name: str) -> dict[str, Any] | None:
        path = self.folder / f"{name}.pt"
        if not (self._resume and path.exists()):
            return None
        return dict(torch.load(path, map_location="cpu", weights_only=True))

    def finish(self, name: str, result: Mapping[str, Any]) -> None:
        if is_main_process():
            scratch = self.folder / f"{name}.tmp"
            torch.save(dict(result), scratch)
            scratch.replace(self.folder / f"{name}.pt")
            self.running(name).unlink(missing_ok=True)
