"""What drives a predictor: a plain loop if it can, since Lightning takes seconds to load."""

from collections.abc import Mapping
from typing import Any, Protocol

import torch

from eegtorch._processes import has_rank
from eegtorch.workflows._prediction.worker import Assignment, Place, Predictor
from eegtorch.workflows._shared.slurm import in_job

_PLAIN = {"devices": 1, "num_nodes": 1, "strategy": "auto", "precision": "32-true"}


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
            for index, file in enumerate(loader):
                predictor.step(file, index)


def runner_for(trainer: Mapping[str, Any]) -> Runner:
    """``trainer`` holds Lightning's options."""
    asked = {key for key, value in trainer.items() if key not in _PLAIN or value != _PLAIN[key]}
    accelerator = trainer.get("accelerator", "auto")
    on_cpu = accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available())
    if on_cpu and asked <= {"accelerator", "logger"} and not (in_job() or has_rank()):
        return _OnOneCpu()
    from eegtorch.workflows._prediction.with_lightning import WithLightning

    return WithLightning(trainer)
