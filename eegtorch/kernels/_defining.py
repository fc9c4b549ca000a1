"""As ``torch.library.custom_op``, whose first call takes seconds to import PyTorch's compiler."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import library


def _with_views_resolved(function: Callable[..., Any], *args: Any) -> Any:
    """Under a dispatch mode, as in a first compiled call, PyTorch would ignore each ``conj()``."""
    with (
        torch._C._SetExcludeDispatchKeyGuard(torch.DispatchKey.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(torch.DispatchKey.Negative, False),
    ):
        return function(*args)


def _untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """torch.compile must not look inside an op. Unless it is loaded, nothing is looking."""
    function = functools.partial(_with_views_resolved, function)
    hidden = functools.cache(lambda: torch.compiler.disable(function))
    return lambda *args: (hidden() if "torch._dynamo" in sys.modules else function)(*args)


def defined(function: Callable[..., Any], **by_device: Callable[..., Any]) -> Any:
    """The op ``eegtorch::NAME``. ``function`` serves the devices that are not named."""
    key, schema = f"eegtorch::{function.__name__}", library.infer_schema(function, mutates_args=())
    library.define(key, schema, tags=torch.Tag.pt2_compliant_tag)
    for device, implementation in {"default": function, **by_device}.items():
        library.impl(key, device, _untraced(implementation))
    return getattr(torch.ops.eegtorch, function.__name__).default
