"""What drives a predictor: a plain loop if it can, since Lightning takes seconds to load."""

from collections.abc import Mapping
from typing import Any, Protocol

import torch

from eegtorch._processes import has_rank
from eegtorch._settings import unused
from eegtorch.workflows._prediction.side_by_side import run_side_by_side, useful_processes
from eegtorch.workflows._prediction.worker import Assignment, Place, Predictor
from eegtorch.workflows._shared.slurm import in_job

_PLAIN = {"devices": 1, "num_nodes": 1, "strategy": "auto", "precision": "32-true"}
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

    def run(self, predictor: Predictor, assignment: Assignment | None) -> None:
        """Only the main process knows the assignment."""


class _OnOneCpu:
    precision, processes = "32-true", 1

    def run(self, predictor: Predictor, assignment: Assignment | None) -> None:
        assert assignment is not None
        predictor.model.cpu()
        loader = predictor.loader(assignment, Place(torch.device("cpu")))
        with torch.inference_mode(), predictor.working():
            if predictor.workers is None and (processes := useful_processes(assignment)):
                run_side_by_side(predictor, assignment, processes)
                return
            for index, file in enumerate(loader):
                predictor.step(file, index)


def runner_for(trainer: Mapping[str, Any]) -> Runner:
    """``trainer`` holds Lightning's options."""
    for_training = [key for key in trainer if key.startswith(_FOR_TRAINING)]
    unused("predict trains and logs nothing", *(f"trainer.{key}" for key in for_training))
    trainer = {k: v for k, v in trainer.items() if v is not None and k not in for_training}
    asked = {key for key, value in trainer.items() if key not in _PLAIN or value != _PLAIN[key]}
    accelerator = trainer.get("accelerator", "auto")
    on_cpu = accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available())
    if on_cpu and asked <= {"accelerator"} and not (in_job() or has_rank()):
        return _OnOneCpu()
    from eegtorch.workflows._prediction.with_lightning import WithLightning

    return WithLightning(trainer)
