"""Front ends that hand on the signal itself, spatially whitened."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from eegtorch.functional import full_precision
from eegtorch.models._fronts import FrontEnd, robust_whitener
from eegtorch.models._spec import NetworkSpec

_WHITENING_EDGES_HZ = (4, 8, 13, 20, 30)


class SignalFront(FrontEnd):
    """The window at up to ``rate`` Hz, spatially whitened, for heads that learn their measures."""

    def __init__(self, spec: NetworkSpec, shrinkage: float, rate: float) -> None:
        n_times = min(math.ceil(spec.n_times * rate / spec.sfreq), spec.n_times)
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
    """Whitens each range of frequencies on its own, as slow waves would rule a single whitener."""

    def __init__(self, spec: NetworkSpec, shrinkage: float, rate: float) -> None:
        super().__init__(spec, shrinkage, rate)
        bins = self.shape[1] // 2 + 1
        inner = {math.ceil(edge * self.shape[1] / self.sfreq) for edge in _WHITENING_EDGES_HZ}
        edges = [0, *sorted(edge for edge in inner if 1 < edge < bins), bins]
        self.sizes = [stop - start for start, stop in pairwise(edges)]
        self.whitener = torch.eye(spec.n_channels).repeat(len(self.sizes), 1, 1)

    def _ranges(self, x: Tensor) -> list[Tensor]:
        """Each range's Fourier coefficients, real and imaginary parts in turn."""
        ramp = torch.linspace(-0.5, 0.5, x.shape[-1], device=x.device, dtype=x.dtype)
        spectrum = torch.fft.rfft(x - (x[..., -1:] - x[..., :1]) * ramp, norm="ortho")
        return [part.flatten(-2) for part in torch.view_as_real(spectrum).split(self.sizes, -2)]

    def fit_whitener(self, summaries: Tensor) -> Tensor:
        with full_precision(summaries):
            products = [part @ part.mT / part.shape[-1] for part in self._ranges(summaries)]
            return robust_whitener(torch.stack(products, 1), self.shrinkage)

    def embed(self, summaries: Tensor, whitener: Tensor) -> Tensor:
        with full_precision(summaries):
            parts = [whitener[k] @ part for k, part in enumerate(self._ranges(summaries))]
        spectrum = torch.view_as_complex(torch.cat(parts, -1).unflatten(-1, (-1, 2)))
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
