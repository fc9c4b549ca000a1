"""Ways to work through a large batch in pieces, which bounds temporaries and keeps them cached."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from eegtorch.kernels import empty, items_at_once, transformed

_CPU_ELEMENTS = 2**18


def cpu_budget() -> int:
    return _CPU_ELEMENTS * (1 if torch.compiler.is_compiling() else torch.get_num_threads())


def is_plain_on_cpu(x: Tensor) -> bool:
    """Whether its values can be looked at for free, and no tracer or the like is watching."""
    return not (torch.compiler.is_compiling() or transformed()) and type(x) is Tensor and x.is_cpu


def is_large_on_cpu(x: Tensor, elements: int) -> bool:
    """Whether work of this size is worth splitting."""
    return is_plain_on_cpu(x) and elements > cpu_budget()


def in_chunks(
    function: Callable[..., Tensor], *batches: Tensor, item_elements: int, recompute: bool = False
) -> Tensor:
    """Apply ``function`` to pieces of the first axis, of which an item needs ``item_elements``.

    With ``recompute``, the backward pass repeats each piece instead of keeping its temporaries.
    """
    if torch.compiler.is_compiling() or transformed():
        return function(*batches)
    size = items_at_once(batches[0], item_elements, cpu_budget())
    if len(batches[0]) <= size:
        return function(*batches)
    pieces = zip(*[batch.split(size) for batch in batches], strict=True)
    if recompute and torch.is_grad_enabled() and batches[0].requires_grad:
        options: dict[str, Any] = {"use_reentrant": False, "preserve_rng_state": False}
        return torch.cat([checkpoint(function, *piece, **options) for piece in pieces])
    first = function(*next(pieces))
    if first.requires_grad or not is_plain_on_cpu(first) or len(first) != size:
        return torch.cat([first, *[function(*piece) for piece in pieces]])
    # Joining the results at the end would take their memory twice.
    out = first.new_empty(len(batches[0]), *first.shape[1:])
    out[:size] = first
    for start, piece in zip(range(size, len(out), size), pieces, strict=True):
        out[start : start + size] = function(*piece)
    return out


def stack_bands(matrices_of: Callable[[int], Tensor], count: int) -> Tensor:
    """Each band's matrices on axis -3. Without autograd, one band's memory serves the next."""
    first = matrices_of(0)
    if first.requires_grad or not is_large_on_cpu(first, first.numel() * count):
        return torch.stack([first, *[matrices_of(k) for k in range(1, count)]], -3)
    out = empty((*first.shape[:-2], count, *first.shape[-2:]), first.dtype)
    for k in range(count):
        out[..., k, :, :] = matrices_of(k) if k else first
    return out
