"""The learnable parts that can come before a measure."""

import torch
from torch import Tensor, nn

from eegtorch._errors import InputError
from eegtorch._settings import tracked, unused
from eegtorch.functional import Band, Bands, BandSignals, full_precision, real_signal, resolve_bands
from eegtorch.nn._band_edges import BandEdges


class SpatialFilter(nn.Module):
    """A learnable mix of the channels.

    Maps ``(..., n_channels, times)`` to ``(..., n_filters, times)`` by ``weight @ x``. A square
    filter starts as the identity, and any other as a random orthogonal matrix.

    Parameters
    ----------
    n_channels : int
        The number of channels in the input.
    n_filters : int, optional
        The number of mixes, by default ``n_channels``.

    Attributes
    ----------
    weight : torch.nn.Parameter
        ``(n_filters, n_channels)``.

    Notes
    -----
    The weights are no map of where a source lies: a channel can get a large one because it cancels
    noise in others.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> x = torch.randn(4, 19, 640)
    >>> torch.allclose(nn.SpatialFilter(19)(x), x, atol=1e-5)
    True
    >>> nn.SpatialFilter(19, 6)(x).shape
    torch.Size([4, 6, 640])
    """

    def __init__(self, n_channels: int, n_filters: int | None = None) -> None:
        super().__init__()
        n_filters = n_channels if n_filters is None else n_filters
        if min(n_channels, n_filters) < 1:
            raise InputError("n_channels and n_filters must be at least 1.")
        self.weight = nn.Parameter(torch.eye(n_filters, n_channels))
        if n_filters != n_channels:
            nn.init.orthogonal_(self.weight)

    def forward(self, x: Tensor) -> Tensor:
        x = real_signal(x)
        if x.shape[-2] != self.weight.shape[1]:
            raise InputError(
                f"The spatial filter takes {self.weight.shape[1]} channels, "
                f"but the input has {x.shape[-2]}."
            )
        # Backward passes and exported programs may run in TF32, where an offset drowns the EEG.
        weight, offset = self.weight.to(x.dtype), x[..., :1].detach()
        with full_precision(x):
            return (weight @ (x - offset)).add_(weight @ offset)

    def extra_repr(self) -> str:
        return f"n_channels={self.weight.shape[1]}, n_filters={self.weight.shape[0]}"


class BandLayer(nn.Module):
    """The settings and optional parameters of every layer that splits raw windows into bands."""

    @tracked
    def __init__(
        self,
        sfreq: float,
        bands: Bands,
        *,
        learn_bands: bool = False,
        n_channels: int | None = None,
        n_filters: int | None = None,
    ) -> None:
        super().__init__()
        if n_filters is not None and n_channels is None:
            raise InputError("A spatial filter needs n_channels as well as n_filters.")
        if n_filters is None:
            unused("it sizes a spatial filter, which also needs n_filters", "n_channels")
        self.sfreq = sfreq
        self.bands = resolve_bands(bands, sfreq)
        self.band_edges = BandEdges(sfreq, self.bands) if learn_bands else None
        self.spatial = (
            None
            if n_channels is None or n_filters is None
            else SpatialFilter(n_channels, n_filters)
        )

    def current_bands(self) -> tuple[Band, ...]:
        """The bands, with their edges as learned so far.

        Returns
        -------
        tuple of eegtorch.functional.Band
            Each has its first ``name``, and its present ``fmin`` and ``fmax`` in Hz.
        """
        if self.band_edges is None:
            return self.bands
        edges = self.band_edges().tolist()
        return tuple(Band(band.name, *pair) for band, pair in zip(self.bands, edges, strict=True))

    def _mixed(self, x: Tensor) -> Tensor:
        return real_signal(x) if self.spatial is None else self.spatial(x)

    def _signals(self, x: Tensor, ends: str) -> BandSignals:
        edges = None if self.band_edges is None else self.band_edges()
        return BandSignals(self._mixed(x), self.sfreq, self.bands, ends=ends, edges=edges)

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq:g}, bands={[band.name for band in self.bands]}"
