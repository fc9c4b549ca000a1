"""A worker under a Lightning trainer, for GPUs, other precisions and several processes."""

import signal
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import distributed

from eegtorch._processes import is_main_process
from eegtorch.workflows._shared.shares import Place, Worker
from eegtorch.workflows._shared.side_by_side import explaining_lost_workers
from eegtorch.workflows._shared.slurm import requeue_on_signal
from eegtorch.workflows._shared.team import patient_group
from eegtorch.workflows._shared.trainer import fresh_callbacks, make_trainer, quiet_lightning


@contextmanager
def _explaining_lost_peers() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # Gloo's, about a closed connection
        raise ConnectionError(
            "Another process of this run has ended before its time. If it names no cause, it was "
            "killed, perhaps for lack of memory."
        ) from error


class _Steps(LightningModule):
    def __init__(self, worker: Worker, given: Any, cleanup: ExitStack) -> None:
        super().__init__()
        self.model, self._worker = worker.model, worker
        self._given, self._cleanup = given, cleanup
        self.everyone: Any = None

    def predict_dataloader(self) -> Iterable[Any]:
        trainer = self.trainer
        given = trainer.strategy.broadcast(self._given)
        assert given is not None
        device, dtype = trainer.strategy.root_device, cast(torch.dtype, self.dtype)
        place = Place(device, dtype, trainer.global_rank, trainer.world_size, trainer.num_devices)
        return self._worker.loader(given, place)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch

    def on_predict_start(self) -> None:
        if self.trainer.world_size > 1:
            self.everyone = patient_group()
        self._cleanup.enter_context(self._worker.working())
        if threading.current_thread() is threading.main_thread():
            # Lightning's handler waits for a training step. Here any moment is safe to stop at.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def predict_step(self, read: Any, index: int) -> int:
        self._worker.step(read, index)
        return index

    def on_predict_end(self) -> None:
        self._cleanup.close()
        if self.trainer.world_size > 1:
            with _explaining_lost_peers():
                distributed.barrier(self.everyone)


class WithLightning:
    def __init__(self, options: Mapping[str, Any]) -> None:
        callbacks = fresh_callbacks(options.get("callbacks"))
        self._trainer = make_trainer(options, logger=False, callbacks=callbacks)
        self.precision: str = self._trainer.precision
        self.processes, self.neighbours = self._trainer.world_size, self._trainer.num_devices
        self.device = self._trainer.strategy.root_device
        self.is_main = is_main_process()
        self._everyone: Any = None

    def run(self, worker: Worker, assignment: Any) -> None:
        self._everyone = None  # After a failure, nobody is waiting for a message.
        try:
            with quiet_lightning(), requeue_on_signal(), ExitStack() as cleanup:
                warnings.filterwarnings("ignore", ".*persistent_workers")  # there is one pass
                steps = _Steps(worker, assignment, cleanup)
                with explaining_lost_workers():
                    self._trainer.predict(steps, return_predictions=False)
        except SystemExit as error:
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        self.processes, self._everyone = self._trainer.world_size, steps.everyone

    def tell(self, message: Any) -> Any:
        if self._everyone is None:  # also in a notebook, whose further processes end with the run
            return message
        messages = [message]
        with _explaining_lost_peers():
            distributed.broadcast_object_list(messages, 0, self._everyone)
        return messages[0]
