"""Filters and resampling as layers."""

from typing import Any

from torch import Tensor, nn

from eegtorch import functional as F
from eegtorch._checks import check_choice
from eegtorch.functional import ENDS, Bands
from eegtorch.nn._front import BandLayer


class Analytic(BandLayer):
    """:func:`eegtorch.functional.analytic`: complex ``(..., bands, channels, times)``.

    ``learnable`` takes ``learn_bands``, ``n_channels`` and ``n_filters`` as :class:`Connectivity`.
    """

    def __init__(
        self, sfreq: float, bands: Bands, *, ends: str = "match", **learnable: Any
    ) -> None:
        super().__init__(sfreq, bands, **learnable)
        check_choice("ends", ends, ENDS)
        self.ends = ends

    def forward(self, x: Tensor) -> Tensor:
        return self._signals(x, self.ends).analytic()


class Butterworth(nn.Module):
    """The causal band-pass, as ``(..., bands, channels, times)``.

    A call starts from rest. For a stream, :meth:`step` takes and returns the state.

    >>> import torch
    >>> layer, state = Butterworth(160, ["alpha", "beta"]), None
    >>> for chunk in torch.randn(19, 640).split(32, -1):
    ...     filtered, state = layer.step(chunk, state)
    >>> filtered.shape
    torch.Size([2, 19, 32])
    """

    def __init__(self, sfreq: float, bands: Bands, *, order: int = 4) -> None:
        super().__init__()
        self.sfreq, self.bands, self.order = sfreq, F.resolve_bands(bands, sfreq), order
        self._design = F.design_butterworth(self.bands, sfreq, order)

    def step(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The filtered chunk and the next state, as :func:`eegtorch.functional.butterworth`."""
        return F.run_sections(x, self._design, state)

    def forward(self, x: Tensor) -> Tensor:
        return self.step(x)[0]

    def extra_repr(self) -> str:
        names = [band.name for band in self.bands]
        return f"sfreq={self.sfreq:g}, bands={names}, order={self.order}"


class Resample(nn.Module):
    """:func:`eegtorch.functional.resample` along the last axis."""

    def __init__(self, sfreq: float, new_sfreq: float) -> None:
        super().__init__()
        self.sfreq, self.new_sfreq = sfreq, new_sfreq
        self._ratio = F.rate_ratio(sfreq, new_sfreq)

    def forward(self, x: Tensor) -> Tensor:
        return F.resample_by(x, *self._ratio)

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq:g}, new_sfreq={self.new_sfreq:g}"
