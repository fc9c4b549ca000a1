"""How Numba compiles the kernels, keeps them on disk and runs them on torch's threads.

A kernel takes ``(worker, workers, ...)`` and does that worker's share. It allocates nothing.
"""

import functools
import hashlib
import logging
import math
import os
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch
from numba import njit, prange
from numba.core import event

from eegtorch._wording import LOG

Array = np.ndarray
# No "nnan" or "ninf": a NaN sample must reach the result. np.isfinite is folded to True anyway.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_CACHE_LINE = 64
# Numba's fallback thread pool aborts the process when two threads enter it at once.
_pool_lock = threading.Lock()
_forked = False
_kernel: Any = None  # each entry point has globals of its own, in which this is its kernel


def compiled(function: Callable[..., Any], variant: int | None = None) -> Any:
    """For a kernel and what it calls. Closures need a ``variant``, as machine code goes by name."""
    function.__qualname__ += "" if variant is None else f"_{variant}"
    inner: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return njit(**_OPTIONS, **inner)(function)


def as_array(values: torch.Tensor) -> Array:
    return values.detach().contiguous().numpy()


def scratch(*shape: int, dtype: Any = np.float32) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


@functools.cache
def _can_cache() -> bool:
    """Numba tries NUMBA_CACHE_DIR, this folder and the user's cache, and then raises."""
    try:
        njit(cache=True)(scratch)
    except RuntimeError:
        LOG.warning(
            "No folder can be written to keep compiled kernels in, so each process compiles them "
            "again. Set NUMBA_CACHE_DIR to one."
        )
        return False
    return True


@functools.cache
def _digest_of_sources() -> str:
    folder = Path(__file__).parent
    paths = [*sorted(folder.glob("*.py")), *folder.parent.glob("_terms.py")]
    paths += folder.parent.glob("_reference/rici.py")
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def _together(workers: int, arguments: Any) -> None:
    for worker in prange(workers):
        _kernel(np.int64(worker), workers, *arguments)


def _cached(entry: FunctionType, kernel: Any, way: str, **options: Any) -> Any:
    """Numba's cache sees edits only to an entry point's own file, so the name holds the others."""
    source = kernel.py_func
    parts = source.__module__.rpartition(".")[2], source.__qualname__.replace(".<locals>.", "_")
    entry.__qualname__ = "_".join([*parts, way, _digest_of_sources()])
    entry.__module__ = __name__  # by which _Notice knows it
    return njit(nogil=True, cache=_can_cache(), **options, **_OPTIONS)(entry)


@functools.cache
def _for_one_thread(kernel: Any) -> Any:
    """A copy that Python calls directly. Inside a caller, the kernel would be compiled twice."""
    source = kernel.py_func
    entry = FunctionType(source.__code__, source.__globals__, closure=source.__closure__)
    return _cached(entry, kernel, "alone", _nrt=False)


@functools.cache
def _for_all_threads(kernel: Any) -> Any:
    entry = FunctionType(_together.__code__, globals() | {"_kernel": kernel})
    return _cached(entry, kernel, "together", parallel=True)


class _Notice(event.Listener):
    """Says once why a first call takes seconds."""

    given = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.given and compiling.data["dispatcher"].py_func.__module__ == __name__:
            _Notice.given = True
            level = logging.INFO if LOG.isEnabledFor(logging.INFO) else logging.WARNING
            LOG.log(level, "Compiling eegtorch's kernels for this CPU; each takes seconds, once.")

    def on_end(self, compiling: event.Event) -> None:
        pass


def _mark_forked() -> None:
    global _forked
    _forked = True


event.register("numba:compile", _Notice())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_mark_forked)


def thread_count() -> int:
    """Threads for the next kernel. OpenMP does not survive a fork, so a forked child gets one."""
    return 1 if _forked else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def launch(kernel: Any, workers: int, *arguments: Any) -> None:
    """``workers`` is at most :func:`thread_count`."""
    if thread_count() == 1:
        _for_one_thread(kernel)(0, workers, *arguments)
        return
    torch_threads = torch.get_num_threads()
    with _pool_lock:
        numba.set_num_threads(thread_count())
        _for_all_threads(kernel)(workers, arguments)
    # Starting Numba's pool resets the OpenMP thread count, which torch shares.
    if torch.get_num_threads() != torch_threads:
        torch.set_num_threads(torch_threads)
