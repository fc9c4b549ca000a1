"""Triton kernels run on a device only for as long as they are known to work there."""

import threading
from functools import partial
from typing import Any

import torch
from torch import Tensor

from eegtorch._wording import LOG
from eegtorch.kernels._backends import plain, run_fused
from eegtorch.kernels._trials import TOLERANCE, Trial

_checking = threading.Lock()
_passed: set[tuple[torch.device, Trial]] = set()
_given_up: set[torch.device] = set()


def _trial_like(name: str, x: Tensor, *rest: Any) -> Trial:
    """One that compiles the same kernel as this call."""
    if name == "eigen":
        return Trial(name, dtype=x.dtype, shape=(3, x.shape[-1], 2 * x.shape[-1] + 8))
    if name.startswith("pair_"):
        return Trial(name, rest[-2], x.dtype)
    return Trial(name, dtype=x.dtype)


def _check(trial: Trial, device: torch.device) -> None:
    with _checking:
        if (device, trial) not in _passed:
            if (error := trial.error(partial(run_fused, "cuda", trial.op), device)) > TOLERANCE:
                raise ArithmeticError(f"it differs from the reference by {error:.2g}")
            _passed.add((device, trial))


def run_checked(name: str, *args: Any) -> Any:
    """Each kernel is tried on its first use. After one failure, plain PyTorch serves the device."""
    device = args[0].device
    if device not in _given_up:
        try:
            _check(_trial_like(name, *args), device)
            return run_fused("cuda", name, *args)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Compilers, drivers and Triton each have errors of their own.
            _given_up.add(device)
            LOG.warning(
                "The Triton kernel %s does not work on %s (%s). Plain PyTorch takes over, which "
                "is right but slower. Triton needs a C compiler; run 'eegtorch doctor' for more.",
                *(name, device, " ".join(str(error).split())[:200] or type(error).__name__),
            )
    return plain(name)(*args)
