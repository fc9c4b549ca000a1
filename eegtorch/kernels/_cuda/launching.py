"""Starting a Triton kernel."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

# The autotuner keeps a call's arguments in itself, and a stream calibrates in a second thread.
_launching = threading.Lock()
_tile = ContextVar[int | None]("tile", default=None)
N_TILES = 3  # of each tuned kernel
_ALIGNMENT = 16


@contextmanager
def with_tile(number: int) -> Iterator[None]:
    """A tuned kernel takes this one of its tiles, and not the fastest."""
    token = _tile.set(number)
    try:
        yield
    finally:
        _tile.reset(token)


def _laid_out(x: Tensor) -> Tensor:
    """Triton would compile another binary for a view that starts at an odd address."""
    x = x.contiguous()
    return x.clone() if x.data_ptr() % _ALIGNMENT else x


def launch(kernel: Any, grid: Any, *args: Any, **constants: Any) -> None:
    z = args[0]
    if z.numel() == 0:
        return
    inputs = [_laid_out(arg) if isinstance(arg, Tensor) else arg for arg in args]
    if (tile := _tile.get()) is not None and hasattr(kernel, "configs"):
        kernel, constants = kernel.fn, constants | kernel.configs[tile].all_kwargs()
    # Triton launches on the current device, which need not be the tensors'.
    with _launching, torch.cuda.device_of(z):
        kernel[grid](*inputs, **constants, enable_fp_fusion=True)  # off by default from Triton 3.10
