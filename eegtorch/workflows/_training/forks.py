"""Fits side by side on a CPU, a core each, as the small ops of a step gain little from threads."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch

from eegtorch._resources import memory_limit, peak_memory, spare_cores
from eegtorch._wording import LOG
from eegtorch.workflows._shared.shares import MOST_WORKERS
from eegtorch.workflows._shared.side_by_side import explaining_lost_workers, forked
from eegtorch.workflows._shared.team import Item, Result, Team

# All threads together make a step about this many times as fast, at best.
_GAIN_FROM_THREADS = 3
_SECONDS_BETWEEN_LOOKS = 0.5


def affordable_processes() -> int:
    """A core each, and room for each to grow to twice what this one has needed."""
    cores = min(torch.get_num_threads(), spare_cores(1) + 1, MOST_WORKERS)
    return max(1, int(min(cores, memory_limit() / (2 * peak_memory()))))


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)  # Checkpoints are written whole or not at all.


@cache
def _watch(parent: int) -> None:
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()


def _can_take_gradients(_: int) -> bool:
    """PyTorch refuses them in the fork of a process that has taken one itself."""
    try:
        torch.ones((), requires_grad=True).exp().backward()
    except RuntimeError:
        return False
    return True


@dataclass(frozen=True)
class Forks(Team):
    """One process, whose lists of work go to so many forks of it.

    Unless the user ``insists``, it keeps a list that would leave most of its threads idle.
    """

    processes: int = 2
    insists: bool = False

    def map(
        self,
        work: Callable[[Item], Result],
        items: Sequence[Item],
        report: Callable[[Item, Result], None] = lambda *_: None,
    ) -> list[Result]:
        count, parent = min(self.processes, len(items)), os.getpid()
        pays = _GAIN_FROM_THREADS * count > torch.get_num_threads()
        if count < 2 or not (pays or self.insists):
            return super().map(work, items, report)
        if not dict(forked(_can_take_gradients, 1, 1))[0]:
            LOG.log(
                logging.WARNING if self.insists else logging.INFO,
                "The fits run one after another, as PyTorch takes no gradients in the forks of a "
                "process that has taken any; fit.processes needs a fresh one.",
            )
            return super().map(work, items, report)

        def do(index: int) -> Result:
            _watch(parent)
            try:
                return work(items[index])
            finally:  # Lightning leaves its handler, with which an idle fork could not be ended.
                signal.signal(signal.SIGTERM, signal.SIG_DFL)

        results: dict[int, Any] = {}
        with explaining_lost_workers("fit.processes=1"):
            for index, result in forked(do, len(items), count):
                results[index] = result
                report(items[index], result)
        return [results[index] for index in range(len(items))]
