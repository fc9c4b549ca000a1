"""Each op as the rest of the package calls it: fused, or plain under a transform."""

from torch import Tensor

from eegtorch.kernels import _ops
from eegtorch.kernels._reference import ops as reference, traceable
from eegtorch.kernels._transforms import transformed


def channel_gain(z: Tensor) -> Tensor:
    return (reference.channel_gain if transformed() else _ops.channel_gain)(z.detach())


def phasors(z: Tensor, gain: Tensor) -> Tensor:
    return (reference.phasors if transformed() else _ops.phasors)(z, gain)


def pair_means(z: Tensor, gain: Tensor, term: int, softness: float) -> Tensor:
    return (traceable.pair_means if transformed() else _ops.pair_means)(z, gain, term, softness)
