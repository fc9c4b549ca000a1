"""A Triton kernel runs on a device only for as long as it is known to work there."""

import threading
from functools import partial
from typing import Any

import torch
from torch import Tensor

from eegtorch._wording import LOG, one_line
from eegtorch.kernels._backends import plain, run_fused
from eegtorch.kernels._cuda.launching import N_TILES, with_tile
from eegtorch.kernels._terms import LAG, PRODUCT
from eegtorch.kernels._trials import TOLERANCE, Trial

_checking = threading.Lock()
_passed: set[tuple[torch.device, Trial]] = set()
_given_up: dict[tuple[torch.device, Trial], str] = {}  # with the cause


def _trial_like(name: str, x: Tensor, *rest: Any) -> Trial:
    """One that compiles the same kernel as this call."""
    if name == "eigen":
        return Trial(name, dtype=x.dtype, shape=(3, x.shape[-1], 2 * x.shape[-1] + 8))
    if name.startswith("pair_"):
        return Trial(name, rest[-2], x.dtype)
    if name.startswith("correlation"):
        return Trial(name, LAG if rest[-1] else PRODUCT, x.dtype)
    return Trial(name, dtype=x.dtype)


def error_of_tiles(trial: Trial, device: torch.device) -> float:
    """The largest over the binaries between which tuning may later choose."""
    errors = []
    for tile in range(N_TILES if trial.op.startswith("pair_") else 1):
        with with_tile(tile):
            errors.append(trial.error(partial(run_fused, "cuda", trial.op), device))
    return max(errors)


def _check(trial: Trial, device: torch.device) -> None:
    with _checking:
        if (device, trial) not in _passed:
            if (error := error_of_tiles(trial, device)) > TOLERANCE:
                raise ArithmeticError(f"it differs from the reference by {error:.2g}")
            _passed.add((device, trial))


def _give_up(trial: Trial, device: torch.device, error: Exception) -> None:
    cause = one_line(error)[:200] or type(error).__name__
    if cause not in _given_up.values():  # A missing compiler stops every kernel.
        LOG.warning(
            "The Triton kernel %s does not work on %s (%s). Plain PyTorch takes its place, which "
            "is right but slower. Triton needs a C compiler; run 'eegtorch doctor' for more.",
            *(trial.op, device, cause),
        )
    _given_up[device, trial] = cause


def run_checked(name: str, *args: Any) -> Any:
    """Each kernel is tried on its first use. After a failure, plain PyTorch takes its place."""
    device, trial = args[0].device, _trial_like(name, *args)
    if (device, trial) not in _given_up:
        try:
            _check(trial, device)
            return run_fused("cuda", name, *args)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Compilers, drivers and Triton each have errors of their own.
            _give_up(trial, device, error)
    return plain(name)(*args)
