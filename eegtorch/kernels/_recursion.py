"""torchaudio's recursive filter as an op that can be compiled and traced."""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor, library
from torch.nn.functional import pad

from eegtorch._errors import MissingExtraError
from eegtorch.kernels._defining import defined
from eegtorch.kernels._transforms import transformed


def torchaudio_functional(purpose: str) -> ModuleType:
    try:
        import torchaudio.functional
    except (ImportError, OSError, RuntimeError) as error:
        raise MissingExtraError(
            f"{purpose} needs torchaudio, which did not load ({error}). Install torchaudio from "
            "the same index as torch: its CUDA build does not load beside a CPU-only torch."
        ) from error
    return torchaudio.functional


@defined
def all_pole(x: Tensor, feedback: Tensor) -> Tensor:
    """Filter (batch, filters, times) from rest by 1 / A(z), with A as (filters, taps)."""
    lfilter = torchaudio_functional("The causal filter").lfilter
    if x.numel() == 0:
        return x.new_empty(x.shape)
    passing = torch.zeros_like(feedback)
    passing[:, 0] = 1
    filtered = lfilter(x.contiguous(), feedback.contiguous(), passing, clamp=False)
    return filtered.clone(memory_format=torch.contiguous_format)


def _keep_feedback(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
    """The adjoint of a causal filter is the same filter run backwards in time."""
    return recursive_filter(grad.flip(-1), *ctx.saved_tensors).flip(-1), None


library.register_fake(all_pole, lambda x, feedback: x.new_empty(x.shape))
library.register_autograd(all_pole, _backward, setup_context=_keep_feedback)


def recursive_filter(x: Tensor, feedback: Tensor) -> Tensor:
    """``all_pole``; under a transform, as a convolution with its impulse response."""
    if not transformed() or x.numel() == 0:
        return all_pole(x, feedback)
    times = x.shape[-1]
    impulse = pad(feedback.new_ones(1, len(feedback), 1), (0, times - 1))
    response = torch.fft.rfft(all_pole(impulse, feedback), 2 * times)
    return torch.fft.irfft(torch.fft.rfft(x, 2 * times) * response)[..., :times]
