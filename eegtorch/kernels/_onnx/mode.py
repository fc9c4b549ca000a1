"""Swaps the operations while a module is traced for ONNX."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.kernels._onnx.fourier import TRANSFORMS
from eegtorch.kernels._onnx.matrices import SOLVERS
from eegtorch.kernels._onnx.missing import REPLACEMENTS
from eegtorch.kernels._onnx.split import Split, joined, no_onnx_form, on_split
from eegtorch.kernels._reference.traceable import PlainForms

Forward = TypeVar("Forward", bound=Callable[..., Any])
_OTHER_FORMS: dict[str, Callable[..., Any]] = {
    **TRANSFORMS,
    "complex": joined,
    "view_as_complex": lambda parts: Split(*parts.unbind(-1)),
}
_REAL_FORMS = REPLACEMENTS | SOLVERS


class _Tracing(threading.local):
    for_onnx = False


_TRACING = _Tracing()


def _is_complex(value: Any) -> bool:
    return isinstance(value, Split) or (isinstance(value, torch.dtype) and value.is_complex)


class _RealForms(PlainForms):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "eye" and _is_complex(kwargs.get("dtype")):  # Sums with a Split take it as real.
            kwargs = {**kwargs, "dtype": kwargs["dtype"].to_real()}
        is_complex = name != "promote_types" and any(map(_is_complex, tree_leaves([args, kwargs])))
        form = _OTHER_FORMS.get(name)
        if not form and is_complex:
            form = functools.partial(on_split, name, func)
        if form := form or _REAL_FORMS.get(name):
            with self:
                return form(*args, **kwargs)
        if name.startswith(("linalg_", "fft_")) and name != "linalg_vector_norm":
            raise no_onnx_form(f"torch.{name.replace('_', '.', 1)}")
        return super().__torch_function__(func, types, args, kwargs)


def in_onnx_form() -> bool:
    return _TRACING.for_onnx


@contextmanager
def onnx_forms() -> Iterator[None]:
    """Within it, complex tensors are of the class ``Split``."""
    _TRACING.for_onnx = True
    try:
        with _RealForms():
            yield
    finally:
        _TRACING.for_onnx = False


def _as_split(x: Tensor) -> Tensor | Split:
    return Split(*torch.view_as_real(x).unbind(-1)) if x.is_complex() else x


def onnx_ready(forward: Forward) -> Forward:
    """For a module's ``forward``, so that ``torch.onnx.export`` can follow it."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not torch.compiler.is_exporting() or in_onnx_form():
            return forward(*args, **kwargs)
        if not torch.onnx.is_in_onnx_export():
            return forward(*args, **kwargs)
        args, kwargs = tree_map_only(Tensor, _as_split, (args, kwargs))
        try:
            with onnx_forms():
                result = forward(*args, **kwargs)
        except InputError as error:  # The exporter goes on to another tracer, and reports that one.
            LOG.error("%s: %s", type(args[0]).__name__, error)
            raise
        return tree_map_only(Split, lambda z: torch.complex(z.real, z.imag), result)

    # torch.compile limits the variants of one code object, so no two layers may share one.
    wrapper.__code__ = wrapper.__code__.replace(co_name=forward.__name__)
    return cast(Forward, functools.wraps(forward)(wrapper))
