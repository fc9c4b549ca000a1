"""Derivatives beyond one backward pass, which take an op's form in plain PyTorch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def transformed() -> bool:
    """Whether ``torch.func`` or forward-mode autograd is at work.

    Neither sees into a custom op, whose derivative they would silently take for zero.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_differentiated() -> bool:
    """Whether the backward pass that is running will be differentiated or transformed itself."""
    return torch.is_grad_enabled() or transformed()


def pulled_back(plain: Callable[[Tensor], Tensor], x: Tensor, grad: Tensor) -> Tensor:
    return torch.func.vjp(plain, x)[1](grad)[0]


class _ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Any, backward: Any) -> Tensor:
        result, *saved = forward(x)
        ctx.save_for_backward(x, *saved)
        ctx.functions = forward, backward
        return result.detach()  # or a view could not be changed in place

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (x, *saved), (forward, backward) = ctx.saved_tensors, ctx.functions
        if is_differentiated():
            return pulled_back(lambda x: forward(x)[0], x, grad), None, None
        return backward(grad, *saved), None, None


def with_gradient(
    forward: Callable[[Tensor], tuple[Tensor, ...]], backward: Callable[..., Tensor], x: Tensor
) -> Tensor:
    """The first result of ``forward``, whose gradient is ``backward(grad, *the others)``.

    A gradient in closed form takes a fraction of autograd's ops. Transforms, compilers and further
    derivatives follow ``forward`` itself.
    """
    if torch.compiler.is_compiling() or transformed() or torch.jit.is_tracing():
        return forward(x)[0]
    if not (x.requires_grad and torch.is_grad_enabled()):
        return forward(x)[0]
    return _ByHand.apply(x, forward, backward)
