"""Starting a Triton kernel."""

import threading
from typing import Any

import torch
from torch import Tensor

# The autotuner keeps a call's arguments in itself, and a stream calibrates in a second thread.
_launching = threading.Lock()


def launch(kernel: Any, grid: Any, *args: Any, **constants: Any) -> None:
    z = args[0]
    if z.numel() == 0:
        return
    inputs = [arg.contiguous() if isinstance(arg, Tensor) else arg for arg in args]
    # Triton launches on the current device, which need not be the tensors'.
    with _launching, torch.cuda.device_of(z):
        kernel[grid](*inputs, **constants, enable_fp_fusion=True)  # off by default from Triton 3.10
