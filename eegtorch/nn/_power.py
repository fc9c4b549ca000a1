"""Band power and its ratios as layers on raw windows."""

from typing import Any

from torch import Tensor

from eegtorch import functional as F
from eegtorch._errors import InputError
from eegtorch.functional import Bands, Detrend, Window
from eegtorch.nn._front import BandLayer


class BandPower(BandLayer):
    """Map raw ``(..., channels, times)`` to ``(..., bands, channels)``.

    The learnable parts are those of :class:`Connectivity`, and the other keywords those of
    :func:`eegtorch.functional.band_power`. A learnable edge counts the bin it cuts in proportion.

    >>> import torch
    >>> BandPower(160, "default", learn_bands=True)(torch.randn(4, 19, 640)).shape
    torch.Size([4, 5, 19])
    """

    def __init__(
        self,
        sfreq: float,
        bands: Bands,
        *,
        learn_bands: bool = False,
        n_channels: int | None = None,
        n_filters: int | None = None,
        n_per_seg: int | None = None,
        window: Window = "hamming",
        detrend: Detrend = "constant",
        edges: str = "half_open",
        relative: bool = False,
    ) -> None:
        super().__init__(
            sfreq, bands, learn_bands=learn_bands, n_channels=n_channels, n_filters=n_filters
        )
        if learn_bands and edges != "half_open":
            raise InputError(f"edges={edges!r} snaps to bins, so it cannot go with learn_bands.")
        self.n_per_seg, self.window, self.detrend = n_per_seg, window, detrend
        self.edges, self.relative = edges, relative

    def forward(self, x: Tensor) -> Tensor:
        x = self._mixed(x)
        if self.band_edges is None:
            return F.band_power(
                x,
                self.sfreq,
                self.bands,
                n_per_seg=self.n_per_seg,
                window=self.window,
                detrend=self.detrend,
                edges=self.edges,
                relative=self.relative,
            )
        n = F.segment_length(x, self.sfreq, self.n_per_seg, self.window)
        for band in self.bands:
            F.band_bins(band, self.sfreq, n)
        power = F.power_by_bin(x, n, self.window, self.detrend, self.relative)
        with F.full_precision(x):
            return F.bin_overlap(self.band_edges().to(x.dtype), self.sfreq, n) @ power.mT


class PowerRatio(BandPower):
    """Map raw ``(..., channels, times)`` to ratios of band power, ``(..., ratios, channels)``.

    The bands pair up as in :func:`eegtorch.functional.power_ratio`; ``bands`` holds the numerators
    and then the denominators. The keywords are those of :class:`BandPower`, except ``relative``.

    >>> import torch
    >>> PowerRatio(160, ["theta", "alpha"], "beta")(torch.randn(4, 19, 640)).shape
    torch.Size([4, 2, 19])
    """

    def __init__(self, sfreq: float, numerator: Bands, denominator: Bands, **options: Any) -> None:
        # Shares of the total have the same ratios, and cannot underflow.
        super().__init__(
            sfreq, F.ratio_bands(numerator, denominator, sfreq), relative=True, **options
        )

    def forward(self, x: Tensor) -> Tensor:
        return F.ratio(*super().forward(x).chunk(2, -2))
