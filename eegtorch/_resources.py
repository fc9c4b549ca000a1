"""Devices, threads and memory."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import numpy as np
import torch

from eegtorch._errors import InputError

_LARGEST_REUSED_BLOCK = 31 * 2**20
_ALWAYS_THERE = 2**28
_sharers = ContextVar("sharers", default=1)


class CrowdedError(Exception):
    """The memory would do for this process alone, but not for all that work beside it."""


def usable_device(name: str | torch.device) -> torch.device:
    """What ``device=`` names, once it has shown that it works. "auto" is a GPU if there is one."""
    if name in ("auto", "gpu"):
        name = "cuda" if name == "gpu" or torch.cuda.is_available() else "cpu"
    if str(name).startswith("cuda") and not torch.cuda.is_available():
        raise InputError(f"device={name}, but PyTorch sees no GPU; run 'eegtorch doctor'.")
    try:
        probe = torch.zeros(1, dtype=torch.float32, device=torch.device(name))
        probe.cpu()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise InputError(
            f"device={name} cannot be used ({str(error).splitlines()[0][:120]}); choose cpu, "
            "cuda, cuda:N or auto."
        ) from error
    return probe.device


def memory_limit() -> float:
    """The least of the machine's memory, its container's, and this process's limits."""
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def peak_memory() -> int:
    """The most bytes that this process has held, where processes can fork."""
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


@contextmanager
def sharing_memory(processes: int) -> Iterator[None]:
    """Within it, ``check_memory`` allows for so many processes that each need as much."""
    token = _sharers.set(processes)
    try:
        yield
    finally:
        _sharers.reset(token)


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse settings that need more bytes than there are, before they are allocated."""
    if needed <= _ALWAYS_THERE:
        return
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but there are "
            f"{limit / 1e9:,.1f}; {advice}."
        )
    if needed * _sharers.get() > limit:
        raise CrowdedError(what)


def free_bytes(device: torch.device) -> int:
    """On an accelerator; 0 where that is unknown."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0


def spare_cores(processes: int) -> int:
    """For each of so many processes on this machine, besides the core that it runs on."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // processes - 1)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def keep_freed_memory() -> None:
    """Spare each batch the page faults of fresh memory.

    glibc hands large blocks back to the system, but learns from each freed one, up to 32 MB, to
    keep blocks of that size for reuse.
    """
    np.empty(_LARGEST_REUSED_BLOCK, np.uint8)
