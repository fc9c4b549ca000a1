"""Derivatives beyond one backward pass, which take an op's form in plain PyTorch."""

from collections.abc import Callable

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
