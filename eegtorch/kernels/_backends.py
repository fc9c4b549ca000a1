"""Where each op's implementations are. Numba and Triton are slow to load, and so load on use."""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor

_MODULES = {
    "rici_growth": "rici",
    "eigen": "eigen",
    "correlations": "correlation",
    "correlation_gradient": "correlation",
}
_sparing = ContextVar("sparing", default=False)


@contextmanager
def without_compiler(small: bool = True) -> Iterator[None]:
    """Plain PyTorch serves the CPU, for a job that is done sooner than Numba would have loaded."""
    token = _sparing.set(small)
    try:
        yield
    finally:
        _sparing.reset(token)


def may_compile() -> bool:
    return not _sparing.get()


def cpu_vectors() -> str:
    """The instructions that the CPU's kernels are compiled for."""
    registers = importlib.import_module("eegtorch.kernels._cpu.registers").REGISTERS
    return f"{registers.name}, {registers.bits}-bit vectors"


def has_triton() -> bool:
    """It comes with torch's CUDA builds for Linux; without it the reference serves."""
    return importlib.util.find_spec("triton") is not None


def _function(backend: str, name: str) -> Any:
    module = importlib.import_module(f"eegtorch.kernels._{backend}.{_MODULES.get(name, 'ops')}")
    return getattr(module, name)


def run_fused(backend: str, name: str, *args: Any) -> Any:
    return _function(backend, name)(*args)


def _contiguous_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = _function("reference", "eigen")(matrices)
    return values, vectors.contiguous()


def plain(name: str) -> Callable[..., Any]:
    """The op in plain PyTorch, with results laid out as the fused one's."""
    return _contiguous_eigen if name == "eigen" else _function("reference", name)


def run_on_cpu(name: str, *args: Any) -> Any:
    return run_fused("cpu", name, *args) if may_compile() else plain(name)(*args)


def listed_means(*args: Any) -> Tensor:
    return importlib.import_module("eegtorch.kernels._cpu.listed").listed_means(*args)


def difference_counts(*args: Any) -> Any:
    return importlib.import_module("eegtorch.kernels._cpu.histograms").difference_counts(*args)
