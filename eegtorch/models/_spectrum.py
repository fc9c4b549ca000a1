"""A front end of the detailed power spectrum, with its peak and its aperiodic slope."""

import math

import torch
from torch import Tensor

from eegtorch import functional as F
from eegtorch._checks import check_number
from eegtorch._errors import InputError
from eegtorch.models._fronts import FrontEnd, log_power, rereferenced
from eegtorch.models._spec import NetworkSpec

_SEGMENT_SECONDS = 2.0
_PEAK_SHARPNESS = 6.0
# Of the variance: for the spectrum's mean over the head, for each channel's, and for its shape.
_SHARES = (0.4, 0.4, 0.2)
SHAPE_NAMES = ("aperiodic_offset", "aperiodic_exponent", "peak_frequency", "peak_height")


def _within(hz: Tensor, span: tuple[int, int]) -> Tensor:
    """1 inside the span; everywhere if that holds too few bins."""
    inside = (span[0] <= hz) & (hz <= span[1])
    return (inside | (inside.sum() < 3)).to(hz.dtype)


def spectrum_shape(logs: Tensor, hz: Tensor) -> Tensor:
    """(..., bins) of log power to the values that ``SHAPE_NAMES`` lists."""
    offset, slope, above = F.aperiodic_line(logs, hz, _within(hz, F.FIT_RANGE))
    peak = (_PEAK_SHARPNESS * above + _within(hz, F.PEAK_RANGE).log()).softmax(-1)
    hz_and_height = [(peak * values).sum(-1, keepdim=True) for values in (hz, above)]
    return torch.cat([offset, -slope, *hz_and_height], -1)


class SpectrumFront(FrontEnd):
    """Log relative power in steps of 0.5 Hz, over the head and by channel, and its shape."""

    hz: Tensor
    emphasis: Tensor

    def __init__(self, spec: NetworkSpec, fmin: float, fmax: float) -> None:
        check_number("model.fmin", fmin)
        check_number("model.fmax", fmax)
        segment = min(round(_SEGMENT_SECONDS * spec.sfreq), spec.n_times)
        step = spec.sfreq / segment
        first, stop = max(math.ceil(fmin / step), 1), min(int(fmax / step) + 1, segment // 2)
        if stop - first < 3:
            raise InputError(
                f"The spectrum from {fmin:g} to {fmax:g} Hz has fewer than 3 bins; widen it, or "
                "raise windows.duration."
            )
        sizes = stop - first, (stop - first) * spec.n_channels, 4
        super().__init__((sum(sizes),))
        self.sfreq, self.segment, self.bins = spec.sfreq, segment, slice(first, stop)
        parts = zip(sizes, _SHARES, strict=True)
        shares = [torch.full((size,), share * sum(sizes) / size) for size, share in parts]
        self.register_buffer("hz", step * torch.arange(first, stop), False)
        self.register_buffer("emphasis", torch.cat(shares).sqrt(), False)

    def summarize(self, x: Tensor) -> Tensor:
        x = rereferenced(x) if self.average_reference else x
        segments = F.spectrogram(x, self.sfreq, n_per_seg=self.segment, window="hann")
        power = segments[..., self.bins, :].mean(-1)
        return log_power(power.flatten(1)).reshape(power.shape)

    def embed(self, summaries: Tensor, whitener: Tensor) -> Tensor:
        relative = summaries.log_softmax(-1)
        head = relative.mean(1)
        return torch.cat([head, relative.flatten(1), spectrum_shape(head, self.hz)], 1)

    def standardize(self, embedded: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        return super().standardize(embedded, mean, scale) * self.emphasis
