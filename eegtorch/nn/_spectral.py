"""The spectrogram and global field synchronization as layers on raw windows."""

from typing import Any

from torch import Tensor, nn

from eegtorch.functional import Bands, Detrend, Window, band_gfs, check_rate, spectrogram
from eegtorch.nn._front import BandLayer


class Spectrogram(nn.Module):
    """:func:`eegtorch.functional.spectrogram`: ``(..., channels, bins, segments)``."""

    def __init__(
        self,
        sfreq: float,
        *,
        n_per_seg: int | None = None,
        window: Window = "hamming",
        detrend: Detrend = "constant",
    ) -> None:
        super().__init__()
        check_rate(sfreq)
        self.sfreq, self.n_per_seg, self.window, self.detrend = sfreq, n_per_seg, window, detrend

    def forward(self, x: Tensor) -> Tensor:
        return spectrogram(
            x, self.sfreq, n_per_seg=self.n_per_seg, window=self.window, detrend=self.detrend
        )

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq:g}, n_per_seg={self.n_per_seg}"


class GFS(BandLayer):
    """:func:`eegtorch.functional.gfs`: map raw ``(..., channels, times)`` to ``(..., bands)``.

    ``learnable`` takes ``learn_bands``, ``n_channels`` and ``n_filters`` as :class:`Connectivity`.
    """

    def __init__(
        self, sfreq: float, bands: Bands, *, n_per_seg: int | None = None, **learnable: Any
    ) -> None:
        super().__init__(sfreq, bands, **learnable)
        self.n_per_seg = n_per_seg

    def forward(self, x: Tensor) -> Tensor:
        edges = None if self.band_edges is None else self.band_edges()
        return band_gfs(self._mixed(x), self.sfreq, self.bands, self.n_per_seg, edges)
