"""What drives a worker: a plain loop if it can, since Lightning takes seconds to load."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, Protocol

import torch

from eegtorch._processes import has_rank
from eegtorch._settings import unused
from eegtorch.workflows._shared.shares import Place, Worker
from eegtorch.workflows._shared.side_by_side import explaining_lost_workers, run_side_by_side
from eegtorch.workflows._shared.slurm import in_job

_PLAIN = {
    "accelerator": "auto",
    "devices": 1,
    "num_nodes": 1,
    "strategy": "auto",
    "precision": "32-true",
}
_FOR_TRAINING = (
    *(
        "logger",
        "log_every",
        "gradient_clip",
        "accumulate",
        "max_",
        "min_",
        "overfit",
        "enable_checkpointing",
    ),
    *("limit_train", "limit_val", "limit_test", "val_check", "check_val", "num_sanity"),
    *("default_root_dir", "sync_batchnorm", "reload_dataloaders"),
)


class Runner(Protocol):
    precision: str
    processes: int
    neighbours: int  # the processes on each machine
    device: torch.device
    is_main: bool

    def run(self, worker: Worker, assignment: Any) -> None:
        """Only the main process knows the assignment."""

    def tell(self, message: Any) -> Any:
        """After a run: the main process's message, for which the others wait however long."""


class OnOneDevice:
    precision, processes, neighbours, is_main = "32-true", 1, 1, True

    def __init__(self, device: torch.device, inference_mode: bool) -> None:
        self.device, self._inference_mode = device, inference_mode

    def run(self, worker: Worker, assignment: Any) -> None:
        if worker.model is not None:
            worker.model.to(self.device)
        loader = worker.loader(assignment, Place(self.device))
        processes, jobs = worker.side_by_side()
        mode = torch.inference_mode() if self._inference_mode else nullcontext()
        with mode, explaining_lost_workers(), worker.working():
            if processes:
                run_side_by_side(worker, jobs, processes)
                return
            for index, read in enumerate(loader):
                worker.step(read, index)

    def tell(self, message: Any) -> Any:
        return message


def asked_of(trainer: Mapping[str, Any], command: str) -> dict[str, Any]:
    """Those of Lightning's options that apply without training, and differ from the defaults."""
    for_training = [key for key in trainer if key.startswith(_FOR_TRAINING)]
    unused(f"{command} trains and logs nothing", *(f"trainer.{key}" for key in for_training))
    return {
        key: value
        for key, value in trainer.items()
        if value is not None and key not in for_training and value != _PLAIN.get(key)
    }


def runner_for(asked: Mapping[str, Any], inference_mode: bool = True) -> Runner:
    """``asked`` is what ``asked_of`` gives."""
    accelerator = asked.get("accelerator", "auto")
    on_cpu = accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available())
    if on_cpu and asked.keys() <= {"accelerator"} and not (in_job() or has_rank()):
        return OnOneDevice(torch.device("cpu"), inference_mode)
    from eegtorch.workflows._shared.with_lightning import WithLightning

    return WithLightning({"inference_mode": inference_mode, **asked})
