"""Fused loops behind ``torch.library`` ops. Internal: use :mod:`eegtorch.functional`."""

from eegtorch.kernels._memory import empty
from eegtorch.kernels._ops import channel_gain, lane_fft, pair_means, phasors, rici_growth
from eegtorch.kernels._recursion import all_pole, torchaudio_functional
from eegtorch.kernels._reference.rici import LOST_SHARE, prefix_sums
from eegtorch.kernels._reference.traceable import plain_form
from eegtorch.kernels._terms import LAG, PRODUCT, SIGN, SOFT_SIGN, SQUARE

__all__: list[str] = []
