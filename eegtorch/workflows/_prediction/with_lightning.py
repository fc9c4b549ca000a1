"""A predictor under a Lightning trainer, for GPUs, other precisions and several processes."""

import signal
import threading
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import distributed
from torch.utils.data import DataLoader

from eegtorch.workflows._prediction.worker import Assignment, Place, Predictor
from eegtorch.workflows._shared.slurm import requeue_on_signal
from eegtorch.workflows._shared.team import patient_group
from eegtorch.workflows._shared.trainer import fresh_callbacks, make_trainer, quiet_lightning


class _Steps(LightningModule):
    def __init__(self, predictor: Predictor, given: Assignment | None, cleanup: ExitStack) -> None:
        super().__init__()
        self.model, self._predictor = predictor.model, predictor
        self._given, self._cleanup = given, cleanup

    def predict_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        given = trainer.strategy.broadcast(self._given)
        assert given is not None
        device, dtype = trainer.strategy.root_device, cast(torch.dtype, self.dtype)
        place = Place(device, dtype, trainer.global_rank, trainer.world_size, trainer.num_devices)
        return self._predictor.loader(given, place)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch

    def on_predict_start(self) -> None:
        if self.trainer.world_size > 1:
            self._finish_line: Any = patient_group()
        self._cleanup.enter_context(self._predictor.working())
        if threading.current_thread() is threading.main_thread():
            # Lightning's handler waits for a training step. Here any moment is safe to stop at.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def predict_step(self, file: Any, index: int) -> int:
        self._predictor.step(file, index)
        return index

    def on_predict_end(self) -> None:
        self._cleanup.close()
        if self.trainer.world_size > 1:
            distributed.barrier(self._finish_line)


class WithLightning:
    def __init__(self, options: Mapping[str, Any]) -> None:
        callbacks = fresh_callbacks(options.get("callbacks"))
        self._trainer = make_trainer(options, logger=False, callbacks=callbacks)
        self.precision: str = self._trainer.precision
        self.processes = self._trainer.world_size

    def run(self, predictor: Predictor, assignment: Assignment | None) -> None:
        try:
            with quiet_lightning(), requeue_on_signal(), ExitStack() as cleanup:
                warnings.filterwarnings("ignore", ".*persistent_workers")  # there is one pass
                steps = _Steps(predictor, assignment, cleanup)
                self._trainer.predict(steps, return_predictions=False)
        except SystemExit as error:
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        self.processes = self._trainer.world_size
