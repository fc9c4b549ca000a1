"""Run Numba loops on as many threads as torch uses, also in forked workers."""

import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

# Numba's fallback thread pool aborts the process when two threads enter it at once.
_pool_lock = threading.Lock()
_forked = False


def _mark_forked() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_mark_forked)


def thread_count() -> int:
    """Threads for the next kernel. OpenMP does not survive a fork, so a forked child gets one."""
    return 1 if _forked else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def launch(serial: Callable[..., None], parallel: Callable[..., None], *args: Any) -> None:
    """Call ``serial(0, 1, *args)`` or ``parallel(threads, *args)``, which must do the same work."""
    threads = thread_count()
    if threads == 1:
        serial(0, 1, *args)
        return
    torch_threads = torch.get_num_threads()
    with _pool_lock:
        numba.set_num_threads(threads)
        parallel(threads, *args)
    # Starting Numba's pool resets the OpenMP thread count, which torch shares.
    if torch.get_num_threads() != torch_threads:
        torch.set_num_threads(torch_threads)
