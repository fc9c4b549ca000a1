"""Threads and memory for long runs of small batches."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_LARGEST_REUSED_BLOCK = 31 * 2**20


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
