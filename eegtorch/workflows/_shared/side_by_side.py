"""On a CPU, processes that each read and work through whole jobs.

Readers that feed one process leave cores idle whenever reading and the rest differ in cost, and
small operations gain little from threads.
"""

import multiprocessing
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch.utils.data import DataLoader, Dataset

from eegtorch._resources import spare_cores, torch_threads
from eegtorch._wording import one_line
from eegtorch.workflows._shared.shares import MOST_WORKERS, Worker, unchanged

_FEWEST_JOBS_EACH = 2


def may_start_processes() -> bool:
    """Not within a process of the user's own pool, for one."""
    return not multiprocessing.current_process().daemon


def can_fork() -> bool:
    """Only then do processes inherit the model, the user's own measures and loaded kernels."""
    return may_start_processes() and multiprocessing.get_start_method() == "fork"


def useful_processes(sizes: Sequence[int]) -> int:
    """0 unless jobs of these sizes can be shared out evenly."""
    if not sizes or not can_fork():
        return 0
    loads = [size + 1 for size in sizes]
    count = min(spare_cores(1) + 1, MOST_WORKERS, sum(loads) // max(loads) // _FEWEST_JOBS_EACH)
    return count if count > 1 else 0


@contextmanager
def explaining_lost_workers() -> Iterator[None]:
    """PyTorch has no class for the death of a loader's process, and raises it at any moment."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("DataLoader worker (pid"):
            raise
        cause = one_line(error).removeprefix("DataLoader worker ").split(".")[0]
        raise ChildProcessError(
            f"A worker process {cause}. The system may have run out of memory; workers=0 starts "
            "none."
        ) from error


class _Jobs(Dataset[int | Exception]):
    """An item is the number of a finished job's steps. Its results are in the shared folder."""

    def __init__(self, worker: Worker, jobs: Sequence[range]) -> None:
        self.worker, self.jobs = worker, jobs

    def __len__(self) -> int:
        return len(self.jobs)

    def __getitem__(self, index: int) -> int | Exception:
        try:
            self.worker.do_alone(self.jobs[index])
        except (OSError, ValueError) as error:  # The loader would bury these in a traceback.
            return error
        return len(self.jobs[index])


def run_side_by_side(worker: Worker, jobs: Sequence[range], processes: int) -> None:
    first, *others = jobs
    with torch_threads(1):
        worker.do_alone(first)  # The others then inherit the kernels that it has loaded.
        worker.count(len(first))
        loader: DataLoader[int | Exception] = DataLoader(
            _Jobs(worker, others),
            batch_size=None,
            collate_fn=unchanged,
            num_workers=processes,
            in_order=False,
            generator=torch.Generator(),  # The user's own random numbers stay as they are.
        )
        for result in loader:
            if isinstance(result, Exception):
                raise result
            worker.count(result)
