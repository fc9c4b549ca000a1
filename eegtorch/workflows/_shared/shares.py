"""One process's share of the recordings: which they are, where it works, and how far it is."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch

from eegtorch._errors import InputError
from eegtorch._processes import watch_parent
from eegtorch._resources import spare_cores, torch_threads
from eegtorch._wording import LOG
from eegtorch.data import Entry, files_of
from eegtorch.workflows._shared.progress import progress_bar

MOST_WORKERS = 8
_LOG_SECONDS = 30


class Place(NamedTuple):
    """Where a process works. ``neighbours`` counts those on its machine, itself included."""

    device: torch.device
    dtype: torch.dtype = torch.float32
    rank: int = 0
    processes: int = 1
    neighbours: int = 1


class Worker(Protocol):
    """What a runner drives. It hands its results over through a folder that all processes share."""

    @property
    def model(self) -> torch.nn.Module | None:
        """What the runner is to move to the device."""

    def loader(self, given: Any, place: Place) -> Iterable[Any]:
        """This process's share of what the main one has ``given``, for ``step``."""

    def working(self) -> AbstractContextManager[None]:
        """Lasts from the first step to the last."""

    def step(self, read: Any, index: int) -> None:
        """Work on what the loader has read. An empty share has one step, with None."""

    def side_by_side(self) -> tuple[int, Sequence[range]]:
        """How many processes could take the loader's place on a CPU, and the steps of each job."""

    def do_alone(self, indices: range) -> None:
        """Read, and work on, the steps of one job in this process."""

    def count(self, n_steps: int) -> None:
        """Note that ``do_alone`` has done so many more."""


def unchanged(item: Any) -> Any:
    return item


def size_and_time_of_files(entry: Entry) -> tuple[int, int]:
    """Their bytes, and a number that changes when they do. Zeros if they cannot be found."""
    try:
        parts = [path.stat() for path in files_of(Path(entry.name))]
    except (OSError, ValueError):
        return 0, 0
    return sum(part.st_size for part in parts), sum(part.st_mtime_ns for part in parts)


def share_of(sizes: Sequence[int], place: Place) -> list[int]:
    """The numbers of one process's jobs. Each goes to the process that has least so far."""
    loads, assigned = [0] * place.processes, []
    for number, size in enumerate(sizes):
        taker = loads.index(min(loads))
        loads[taker] += size + 1
        if taker == place.rank:
            assigned.append(number)
    return assigned


def check_shared(scratch: Path, out: Path) -> None:
    """The main process has made ``scratch``."""
    if not scratch.is_dir():
        raise InputError(f"out={out} must be a folder that all nodes share.")


class Tally:
    """Shows a process's progress, and leaves it the cores that its ``readers`` do not take."""

    def __init__(self, title: str, total: int, place: Place, readers: int) -> None:
        self._title = title + (f" (process 1 of {place.processes})" if place.processes > 1 else "")
        self._total, self._done = total, 0
        self._cores = max(spare_cores(place.neighbours) + 1 - readers, 1)

    @contextmanager
    def running(self) -> Iterator[None]:
        self.stop_if_orphaned, self._logged_at = watch_parent(), time.monotonic()
        with (
            progress_bar(self._title, self._total) as self._advance,
            torch_threads(min(torch.get_num_threads(), self._cores)),
        ):
            yield

    def count(self, n_recordings: int) -> None:
        self._done += n_recordings
        for _ in range(n_recordings):
            self._advance()
        self.stop_if_orphaned()
        if time.monotonic() - self._logged_at > _LOG_SECONDS:
            LOG.info("%s: %d of %d recordings", self._title, self._done, self._total)
            self._logged_at = time.monotonic()
