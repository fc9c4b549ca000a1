"""On a CPU, processes that each read and work through whole jobs.

Readers that feed one process leave cores idle whenever reading and the rest differ in cost, and
small operations gain little from threads.
"""

import multiprocessing
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from threadpoolctl import threadpool_limits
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
def explaining_lost_workers(setting: str = "workers=0") -> Iterator[None]:
    """PyTorch has no class for the death of a loader's process, and raises it at any moment."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("DataLoader worker (pid"):
            raise
        cause = one_line(error).removeprefix("DataLoader worker ").split(".")[0]
        raise ChildProcessError(
            f"A worker process {cause}. The system may have run out of memory; {setting} starts "
            "none."
        ) from error


class _Jobs(Dataset[bytes]):
    """An item is a job's index with its result or error, as bytes that need no shared memory."""

    def __init__(self, do: Callable[[int], Any], count: int) -> None:
        self.do, self.count = do, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> bytes:
        try:
            return pickle.dumps((index, self.do(index), None))
        except (OSError, ValueError, MemoryError) as error:  # The loader would add a traceback.
            return pickle.dumps((index, None, error))
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            return pickle.dumps((index, None, KeyboardInterrupt()))  # Lightning exits on Ctrl-C.


def forked(do: Callable[[int], Any], count: int, processes: int) -> Iterator[tuple[int, Any]]:
    """Each index below ``count`` and what ``do`` makes of it, as they come from the forks."""
    loader: DataLoader[bytes] = DataLoader(
        _Jobs(do, count),
        batch_size=None,
        collate_fn=unchanged,
        num_workers=processes,
        prefetch_factor=1,
        in_order=False,
        generator=torch.Generator(),  # The user's own random numbers stay as they are.
    )
    # NumPy's threads would spin on the cores of the other forks.
    with torch_threads(1), threadpool_limits(1, "blas"):
        arriving: Any = iter(loader)
        try:
            for index, result, error in map(pickle.loads, arriving):
                if error is not None:
                    raise error
                yield index, result
        finally:  # An error's traceback would keep them alive.
            arriving._shutdown_workers()


def run_side_by_side(worker: Worker, jobs: Sequence[range], processes: int) -> None:
    """The results are in the shared folder."""
    first, *others = jobs
    with torch_threads(1):
        worker.do_alone(first)  # The others then inherit the kernels that it has loaded.
    worker.count(len(first))
    for index, _ in forked(lambda index: worker.do_alone(others[index]), len(others), processes):
        worker.count(len(others[index]))
