"""Band power and its ratios as layers on raw windows."""

from typing import Any

from torch import Tensor

from eegtorch import functional as F
from eegtorch._errors import InputError
from eegtorch.functional import Bands, Detrend, Window
from eegtorch.nn._front import BandLayer


class BandPower(BandLayer):
    """Each channel's power in each band, by Welch's method.

    Maps ``(..., channels, times)`` to ``(..., bands, channels)``, in the square of the input's
    unit. See :func:`eegtorch.functional.band_power` for the formula. A learnable edge counts the
    bin that it cuts in proportion.

    Parameters
    ----------
    sfreq, bands, learn_bands, n_channels, n_filters
        As in :class:`Connectivity`.
    n_per_seg, window, detrend
        Welch's segments, as in :class:`Spectrogram`.
    edges : {"half_open", "outward"}
        Take the bins with ``fmin <= f < fmax``, or run out to the bins at or beyond both edges.
        ``"outward"`` cannot go with ``learn_bands``.
    relative : bool
        Divide by the power of the whole spectrum.

    Notes
    -----
    EEG in volts has powers of about 1e-10, too small for a linear layer to learn from. Take the
    logarithm, or follow with :class:`SubjectNorm`.

    Examples
    --------
    A sine with the amplitude 2 has the power 2:

    >>> import torch
    >>> from eegtorch import nn
    >>> x = 2 * torch.sin(2 * torch.pi * 10 * torch.arange(640) / 160)
    >>> nn.BandPower(160, ["alpha", "beta"])(x[None]).round(decimals=3).flatten()
    tensor([2., 0.])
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

    @F.onnx_ready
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
    """Ratios of band power in each channel.

    Maps ``(..., channels, times)`` to ``(..., ratios, channels)``; see
    :func:`eegtorch.functional.power_ratio`. The layer's ``bands`` and :meth:`current_bands` hold
    the numerators, and then as many denominators.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.
    numerator, denominator : str, sequence or mapping
        Bands, written as in :class:`Connectivity`. They pair up in order, and a single band on
        either side serves every ratio.
    **options
        The keywords of :class:`BandPower`, except ``relative``.

    Notes
    -----
    With ``learn_bands``, a band that serves several ratios is learned for each of them apart.

    Examples
    --------
    Twice the amplitude is four times the power:

    >>> import torch
    >>> from eegtorch import nn
    >>> phase = 2 * torch.pi * torch.arange(640) / 160
    >>> x = 2 * torch.sin(6 * phase) + torch.sin(20 * phase)
    >>> nn.PowerRatio(160, "theta", "beta")(x[None]).round(decimals=2)
    tensor([[4.]])
    """

    def __init__(self, sfreq: float, numerator: Bands, denominator: Bands, **options: Any) -> None:
        # Shares of the total have the same ratios, and cannot underflow.
        super().__init__(
            sfreq, F.ratio_bands(numerator, denominator, sfreq), relative=True, **options
        )

    @F.onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return F.ratio(*super().forward(x).chunk(2, -2))
