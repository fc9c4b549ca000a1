"""The processes of one run, a device each. All run the same code, and divide lists of work."""

import atexit
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning import Trainer
from torch import distributed

from eegtorch._errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
# One process may have hours of work left when another is done.
_LONGEST_WAIT = timedelta(days=14)


def patient_group() -> Any:
    return distributed.new_group(backend="gloo", timeout=_LONGEST_WAIT)


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1
    group: Any = None

    def map(
        self,
        work: Callable[[Item], Result],
        items: Sequence[Item],
        report: Callable[[Item, Result], None] = lambda *_: None,
    ) -> list[Result]:
        """Each item is worked on once, and every process gets all results, or the first error.

        Tensors in them must be on the CPU. ``report`` hears of each as soon as it is known here.
        """
        done_here: dict[int, Result] = {}
        failure = None
        try:
            for k in range(self.rank, len(items), self.size):
                done_here[k] = work(items[k])
                report(items[k], done_here[k])
        except (InputError, OSError) as error:
            if self.size == 1:
                raise
            failure = str(error)
        if self.size == 1:
            return list(done_here.values())
        shares: list[Any] = [None] * self.size
        distributed.all_gather_object(shares, (done_here, failure), self.group)
        if failure := next(filter(None, (failure for _, failure in shares)), None):
            raise InputError(failure)
        results = [shares[k % self.size][0][k] for k in range(len(items))]
        for k in sorted(set(range(len(items))) - set(done_here)):
            report(items[k], results[k])
        return results

    def each(
        self, work: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """``map`` in rounds, for results that are too large to hold at once."""
        for start in range(0, len(items), self.size):
            some = items[start : start + self.size]
            yield from zip(some, self.map(work, some), strict=True)


ALONE = Team()


def _disconnect() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()


def start_team(trainer: Trainer) -> Team:
    """Start the further processes as Lightning does, by running the user's command again.

    A notebook has none, and stays alone.
    """
    strategy: Any = trainer.strategy
    if trainer.world_size == 1:
        return ALONE
    cluster = getattr(strategy.launcher, "cluster_environment", None)  # none if it forks or spawns
    has_script = Path(getattr(sys.modules["__main__"], "__file__", "")).is_file()
    if cluster is None or not (has_script or cluster.creates_processes_externally):
        return ALONE
    strategy.launcher.launch(lambda: None)
    if on_cuda := strategy.root_device.type == "cuda":
        torch.cuda.set_device(strategy.root_device)
    if not distributed.is_initialized():
        distributed.init_process_group(
            # NCCL connects on first use, which only DDP makes.
            "cpu:gloo,cuda:nccl" if on_cuda and distributed.is_nccl_available() else "gloo",
            f"tcp://{cluster.main_address}:{cluster.main_port}",
            rank=trainer.global_rank,
            world_size=trainer.world_size,
        )
        atexit.register(_disconnect)
    return Team(trainer.global_rank, trainer.world_size, patient_group())
