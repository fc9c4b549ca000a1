"""Matrix products in the precision of their operands, whatever the user has switched on."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from eegtorch._wide import has_float64

_PRODUCTS = ("matmul", "__matmul__", "einsum", "conv1d")

# PyTorch 2.9 warns once of its older switches, which would blame the user for our reading them.
with warnings.catch_warnings(action="ignore"), suppress(RuntimeError):
    torch.get_float32_matmul_precision()


def _switch_reduced_precision_off() -> list[Any]:
    """Returns the calls that undo it.

    PyTorch has two sets of switches. The older also writes to the newer, and cannot be read once
    a user has made the two disagree.
    """
    backends: Any = torch.backends
    parts = [backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv]
    parts += [backends.cudnn.conv, backends.cudnn.rnn]
    undo = [partial(setattr, part, "fp32_precision", part.fp32_precision) for part in parts]
    with suppress(RuntimeError):
        undo.append(
            partial(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        )
        torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        undo.append(partial(torch._C._set_cudnn_allow_tf32, backends.cudnn.allow_tf32))
        torch._C._set_cudnn_allow_tf32(False)
    for part in parts:
        part.fp32_precision = "ieee"
    return undo[::-1]


class _Switches:
    """They belong to the process, so the first thread in sets them and the last one out resets."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._undo: list[Any] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = _switch_reduced_precision_off()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for call in () if self._users else self._undo:
                call()


class _InDouble(TorchFunctionMode):
    """A compiled graph cannot set switches, but none of them touches float64."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in _PRODUCTS:
            return func(*args, **(kwargs or {}))
        wide = [
            a.to(torch.promote_types(a.dtype, torch.float64)) if isinstance(a, Tensor) else a
            for a in args
        ]
        return func(*wide, **(kwargs or {})).to(args[1].dtype)


_SWITCHES = _Switches()


def _is_reduced() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:
        return True


# What torch.compiler.assume_constant_result does, without its second of importing the compiler.
vars(_is_reduced)["_dynamo_marked_constant"] = True


@contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """A context in which neither autocast nor TF32 rounds the operands of matrix products."""
    products: Any = _SWITCHES
    if torch.compiler.is_compiling():
        products = _InDouble() if _is_reduced() and has_float64(like.device) else nullcontext()
    with torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False), products:
        yield
