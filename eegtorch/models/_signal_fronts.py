"""Front ends that hand on the signal itself, spatially whitened."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from eegtorch.functional import full_precision, robust_whitener, upper_median
from eegtorch.models._fronts import FrontEnd
from eegtorch.models._spec import NetworkSpec

EDGES_HZ = (0, 4, 8, 13, 20, 30, math.inf)
_WINDOW_SHRINKAGE = 0.02
_TYPICAL_VOLTS = 1e-5


class SignalFront(FrontEnd):
    """The window at up to ``rate`` Hz, spatially whitened, for heads that learn their measures."""

    def __init__(self, spec: NetworkSpec, shrinkage: float, rate: float) -> None:
        n_times = math.ceil(min(spec.n_times * rate / spec.sfreq, spec.n_times))
        super().__init__((spec.n_channels, n_times), torch.eye(spec.n_channels))
        self.shrinkage, self.sfreq = shrinkage, spec.sfreq * n_times / spec.n_times

    def summarize(self, x: Tensor) -> Tensor:
        x, n = x - x.mean(-1, keepdim=True), self.shape[1]
        if n == x.shape[-1]:
            return x
        # Mirrored, the window has no jump at its ends for the Fourier resampling to spread.
        spectrum = torch.fft.rfft(torch.cat([x, x.flip(-1)], -1), norm="forward")
        return torch.fft.irfft(spectrum[..., : n + 1], 2 * n, norm="forward")[..., :n]

    def fit_whitener(self, summaries: Tensor) -> Tensor:
        with full_precision(summaries):
            return robust_whitener(summaries @ summaries.mT / self.shape[1], self.shrinkage)

    def embed(self, summaries: Tensor, whitener: Tensor) -> Tensor:
        with full_precision(summaries):
            return whitener @ summaries

    def fit_scaling(self, embedded: Tensor) -> tuple[Tensor, Tensor]:
        return embedded.new_zeros(self.shape), embedded.new_ones(self.shape)

    def standardize(self, embedded: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        return embedded


class BandWhitenedFront(SignalFront):
    """Whitens each range of frequencies on its own, as slow waves would rule a single whitener.

    The ranges lie between the ``edges`` in Hz, and what is outside them is removed.
    """

    def __init__(
        self, spec: NetworkSpec, shrinkage: float, rate: float, edges: Sequence[float] = EDGES_HZ
    ) -> None:
        super().__init__(spec, shrinkage, rate)
        bins = self.shape[1] // 2 + 1
        first, *inner, last = (
            math.ceil(min(hz * self.shape[1] / self.sfreq, bins)) for hz in edges
        )
        self.bins = [first, *sorted({edge for edge in inner if first + 1 < edge < last}), last]
        self.whitener = torch.eye(spec.n_channels).repeat(len(self.bins) - 1, 1, 1)

    def _ranges(self, x: Tensor) -> list[Tensor]:
        """Each range's Fourier coefficients, real and imaginary parts in turn."""
        ramp = torch.linspace(-0.5, 0.5, x.shape[-1], device=x.device, dtype=x.dtype)
        spectrum = torch.fft.rfft(x - (x[..., -1:] - x[..., :1]) * ramp, norm="ortho")
        parts = torch.view_as_real(spectrum)
        return [parts[..., start:stop, :].flatten(-2) for start, stop in pairwise(self.bins)]

    def fit_whitener(self, summaries: Tensor) -> Tensor:
        with full_precision(summaries):
            products = [part @ part.mT / part.shape[-1] for part in self._ranges(summaries)]
            return robust_whitener(torch.stack(products, 1), self.shrinkage)

    def embed(self, summaries: Tensor, whitener: Tensor) -> Tensor:
        with full_precision(summaries):
            parts = [whitener[k] @ part for k, part in enumerate(self._ranges(summaries))]
        passed = torch.nn.functional.pad(torch.cat(parts, -1), (2 * self.bins[0], 0))
        spectrum = torch.view_as_complex(passed.unflatten(-1, (-1, 2)))
        return torch.fft.irfft(spectrum, self.shape[1], norm="ortho")


class WaveFront(SignalFront):
    """The slow time course, whitened, less the mean time course."""

    def embed(self, summaries: Tensor, whitener: Tensor) -> Tensor:
        # Linear up to about three standard deviations, logarithmic beyond.
        return 3 * (super().embed(summaries, whitener) / 3).asinh()

    def fit_scaling(self, embedded: Tensor) -> tuple[Tensor, Tensor]:
        return embedded.mean(0), embedded.new_ones(self.shape)

    def standardize(self, embedded: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        return embedded - mean


class WindowFront(SignalFront):
    """For users' networks: the window times a fixed factor, or whitened if ``by_subject``."""

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__(spec, _WINDOW_SHRINKAGE, math.inf)
        self.whitener = self.whitener / _TYPICAL_VOLTS

    def summarize(self, x: Tensor) -> Tensor:
        return x

    def fit_whitener(self, summaries: Tensor) -> Tensor:
        if self.by_subject:
            return super().fit_whitener(super().summarize(summaries))
        typical = upper_median(summaries.var(-1).mean(-1))
        identity = torch.eye(self.shape[0], dtype=summaries.dtype, device=summaries.device)
        return identity * typical.masked_fill(typical == 0, _TYPICAL_VOLTS**2).rsqrt()

    def embed(self, summaries: Tensor, whitener: Tensor) -> Tensor:
        if self.by_subject:
            return super().embed(super().summarize(summaries), whitener)
        return summaries * whitener[0, 0]
