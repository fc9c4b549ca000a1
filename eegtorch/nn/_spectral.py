"""The spectrogram and global field synchronization as layers on raw windows."""

from typing import Any

from torch import Tensor, nn

from eegtorch.functional import (
    Bands,
    Detrend,
    Window,
    band_gfs,
    check_rate,
    onnx_ready,
    spectrogram,
)
from eegtorch.nn._front import BandLayer


class Spectrogram(nn.Module):
    """The power density of each of a window's half-overlapping segments.

    Maps ``(..., channels, times)`` to ``(..., channels, bins, segments)``, in the square of the
    input's unit per Hz; see :func:`eegtorch.functional.spectrogram`. Bin k lies at
    ``k * sfreq / n_per_seg`` Hz.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.
    n_per_seg : int, optional
        A segment's length in samples. By default the number of weights in ``window``, or else 2 s
        or the whole signal, whichever is shorter.
    window : str, tuple or array_like
        The taper: a SciPy window such as ``"hann"``, or its weights.
    detrend : {"constant", "linear", False}
        What is removed from each segment first: its mean, its line or nothing.

    Examples
    --------
    A tone that jumps from 10 Hz to 20 Hz, in bins of 1 Hz:

    >>> import torch
    >>> from eegtorch import nn
    >>> time = torch.arange(640) / 160
    >>> x = torch.sin(2 * torch.pi * torch.where(time < 2, 10, 20) * time)
    >>> nn.Spectrogram(160, n_per_seg=160)(x[None])[0].argmax(0)[[0, -1]]
    tensor([10, 20])
    """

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

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return spectrogram(
            x, self.sfreq, n_per_seg=self.n_per_seg, window=self.window, detrend=self.detrend
        )

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq:g}, n_per_seg={self.n_per_seg}"


class GFS(BandLayer):
    """Global field synchronization: how nearly all channels share one phase axis, from 0 to 1.

    Maps ``(..., channels, times)`` to ``(..., bands)``. See :func:`eegtorch.functional.gfs` for the
    formula and caveats.

    Parameters
    ----------
    sfreq, bands
        As in :class:`Connectivity`.
    n_per_seg : int, optional
        The length of the untapered segments in samples, by default 2 s or the whole signal,
        whichever is shorter.
    **learnable
        ``learn_bands``, and ``n_channels`` with ``n_filters``, as in :class:`Connectivity`.

    References
    ----------
    Koenig et al. 2001

    Examples
    --------
    One source that reaches every channel at once:

    >>> import torch
    >>> from eegtorch import nn
    >>> nn.GFS(160, ["alpha", "beta"])(torch.randn(19, 1) * torch.randn(640)).round(decimals=3)
    tensor([1., 1.])
    """

    def __init__(
        self, sfreq: float, bands: Bands, *, n_per_seg: int | None = None, **learnable: Any
    ) -> None:
        super().__init__(sfreq, bands, **learnable)
        self.n_per_seg = n_per_seg

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        edges = None if self.band_edges is None else self.band_edges()
        return band_gfs(self._mixed(x), self.sfreq, self.bands, self.n_per_seg, edges)
