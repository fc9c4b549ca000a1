"""How much to work on at once, and tensors that cost less than fresh ones."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch.kernels._transforms import transformed

_HUGE_PAGE = 2**21
# A CPU is fastest on what stays in its cache, and a GPU on enough to hide each launch.
_DEVICE_ELEMENTS = 2**25
_afresh = ContextVar("afresh", default=False)


def items_at_once(x: Tensor, item_elements: int, on_cpu: int) -> int:
    """How many items fit the budget of ``x``'s device; ``on_cpu`` is the CPU's."""
    budget = on_cpu if x.is_cpu else _DEVICE_ELEMENTS
    return max(1, budget // max(item_elements, 1))


@functools.lru_cache(maxsize=1024)
def _kept(make: Callable[..., Tensor], given: Any, device: Any, fake_mode: Any) -> Tensor:
    # The host waits for a copy, so the tensor is whole for whichever stream reads it later.
    with torch.inference_mode(False):
        return make(*given, torch.device("cpu")).to(device)


@contextmanager
def computing_afresh() -> Iterator[None]:
    """For a run that has to meet every op which a trace will meet."""
    token = _afresh.set(True)
    try:
        yield
    finally:
        _afresh.reset(token)


def computed_once(make: Callable[..., Tensor], *given: Any, device: Any) -> Tensor:
    """``make(*given, device)``: a small tensor that is only read, and depends on nothing else."""
    if not (torch.compiler.is_compiling() or transformed() or device is None or _afresh.get()):
        mode, kinds = torch._C._get_dispatch_mode, torch._C._TorchDispatchModeKey
        if mode(kinds.PROXY) is None and not torch.jit.is_tracing():
            return _kept(make, given, device, mode(kinds.FAKE))
    return make(*given, device)


def _of_values(values: tuple[Any, ...], dtype: torch.dtype, device: Any) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: Any) -> Tensor:
    """A tensor to be only read. It goes to a GPU once, as the host waits for every such copy."""
    if device is not None and device.type == "cpu":
        return _of_values(values, dtype, device)
    return computed_once(_of_values, values, dtype, device=device)


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like ``torch.empty``. NumPy asks for huge pages, which fault in several times faster."""
    size = math.prod(shape) * dtype.itemsize
    if size <= _HUGE_PAGE:
        return torch.empty(shape, dtype=dtype, device="cpu")
    raw = np.empty(size + _HUGE_PAGE, np.uint8)
    skip = -raw.ctypes.data % _HUGE_PAGE
    kind = str(dtype).removeprefix("torch.")
    return torch.from_numpy(raw[skip : skip + size].view(kind).reshape(shape))
