"""Bands whose shape in frequency, and whose weight in time, are learned."""

import math

import torch
from torch import Tensor, nn

from eegtorch._checks import check_count
from eegtorch.functional import Bands, BandSignals, resolve_bands


def _smooth(knots: Tensor, positions: Tensor) -> Tensor:
    """A positive curve through 0 to 1, whose logarithm is a local mean of ``(..., knots)``."""
    count, logs = knots.shape[-1], knots.to(positions.dtype)
    places = torch.arange(count, device=positions.device, dtype=positions.dtype)
    shares = (-(positions * (count - 1) - places[:, None]).square()).softmax(0)
    # Only the shape is learned: a common factor would drift freely.
    return ((logs - logs.mean(-1, keepdim=True))[..., None] * shares).sum(-2).exp()


class ShapedBands(nn.Module):
    """Map raw ``(..., channels, times)`` to complex ``(..., bands, channels, samples)``.

    Each band's analytic signal is multiplied by a smooth gain over its frequencies, with ``knots``
    parameters, and by a smooth weight over the window, with ``time_knots``. Both start at 1. The
    signals are shifted to 0 Hz, which changes no pairwise measure, and have only ``oversampling``
    samples for each bin of the widest band. CPCC and cross-spectra are exact with 1; measures such
    as wPLI come closer to those of the full signal with more.

    >>> ShapedBands(160, ["alpha", "beta"])(torch.randn(8, 19, 640)).shape
    torch.Size([8, 2, 19, 160])
    """

    def __init__(
        self,
        sfreq: float,
        bands: Bands,
        *,
        knots: int = 8,
        time_knots: int = 0,
        oversampling: int = 2,
    ) -> None:
        super().__init__()
        check_count("knots", knots, 1)
        check_count("time_knots", time_knots, 0)
        check_count("oversampling", oversampling, 1)
        self.sfreq, self.bands, self.oversampling = sfreq, resolve_bands(bands, sfreq), oversampling
        self.log_gain = nn.Parameter(torch.zeros(len(self.bands), knots))
        self.log_weight = (
            nn.Parameter(torch.zeros(len(self.bands), time_knots)) if time_knots else None
        )

    def gain(self, band: int, frequencies: Tensor) -> Tensor:
        """The learned gain of the band with this index, at frequencies in Hz."""
        _, fmin, fmax = self.bands[band]
        return _smooth(self.log_gain[band], (frequencies - fmin) / (fmax - fmin))

    def weights(self, shares: Tensor) -> Tensor:
        """Each band's learned weight at these shares of the window, from 0 to 1."""
        if self.log_weight is None:
            return shares.new_ones(len(self.bands), len(shares))
        return _smooth(self.log_weight, shares)

    def forward(self, x: Tensor) -> Tensor:
        signals = BandSignals(x, self.sfreq, self.bands)
        parts = zip(signals.coefficients(), signals.frequencies(), strict=True)
        shaped = [
            part * (self.gain(k, hz) / math.sqrt(len(hz))) for k, (part, hz) in enumerate(parts)
        ]
        samples = 8 * math.ceil(self.oversampling * max([part.shape[-1] for part in shaped]) / 8)
        padded = [nn.functional.pad(part, (0, samples - part.shape[-1])) for part in shaped]
        z = torch.stack(padded, -3)
        z = torch.fft.ifft(z, norm="forward") if z.numel() else z
        if self.log_weight is None:
            return z
        shares = torch.arange(samples, device=x.device, dtype=signals.x.dtype) / samples
        return z * self.weights(shares)[:, None]

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq:g}, bands={[band.name for band in self.bands]}"
