"""Where float64 and complex128 are computed: on the input's device, or the CPU if that lacks them.

Elsewhere these functions run no op, so an exported program holds no trace of them. Widen only
after the move and narrow before the way back: MPS cannot do both in one copy, nor can its gradient.
"""

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = ("mps",)


def has_float64(device: torch.device) -> bool:
    return device.type not in _WITHOUT_FLOAT64


def wide_device(device: torch.device) -> torch.device:
    return device if has_float64(device) else torch.device("cpu")


def to_wide_device(x: Tensor) -> Tensor:
    """``x`` in its own dtype, where it can be widened."""
    return x if has_float64(x.device) else x.cpu()


def back_on(device: torch.device, result: Tensor) -> Tensor:
    """A ``result`` that is narrow again, on the ``device`` that its input came from."""
    return result if has_float64(device) else result.to(device)
