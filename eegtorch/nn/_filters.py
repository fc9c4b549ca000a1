"""Filters and resampling as layers."""

from typing import Any

from torch import Tensor, nn

from eegtorch import functional as F
from eegtorch._checks import check_choice
from eegtorch.functional import ENDS, Bands
from eegtorch.nn._front import BandLayer


class Analytic(BandLayer):
    """Each band's analytic signal, by a zero-phase band-pass and the Hilbert transform.

    Maps ``(..., channels, times)`` to complex ``(..., bands, channels, times)``. See
    :func:`eegtorch.functional.analytic` for the filter and its caveats.

    Parameters
    ----------
    sfreq, bands, ends
        As in :class:`Connectivity`.
    **learnable
        ``learn_bands``, and ``n_channels`` with ``n_filters``, as in :class:`Connectivity`.

    Examples
    --------
    The modulus is the envelope, here of a 10 Hz wave with the amplitude 3:

    >>> import torch
    >>> from eegtorch import nn
    >>> x = 3 * torch.cos(2 * torch.pi * 10 * torch.arange(640) / 160)
    >>> nn.Analytic(160, ["alpha", "beta"])(x[None])[:, 0, 320].abs().round(decimals=2)
    tensor([3., 0.])
    """

    def __init__(
        self, sfreq: float, bands: Bands, *, ends: str = "match", **learnable: Any
    ) -> None:
        super().__init__(sfreq, bands, **learnable)
        check_choice("ends", ends, ENDS)
        self.ends = ends

    @F.onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return self._signals(x, self.ends).analytic()


class Butterworth(nn.Module):
    """A causal band-pass, for whole signals or a stream of chunks.

    Maps ``(..., channels, times)`` to ``(..., bands, channels, times)``; see
    :func:`eegtorch.functional.butterworth`. A call starts from rest. For a stream, :meth:`step`
    takes and returns the state.

    Parameters
    ----------
    sfreq, bands
        As in :class:`Connectivity`.
    order : int
        The filter's order, as :func:`scipy.signal.butter` counts it.

    Notes
    -----
    The output lags the input by a time that depends on the frequency, and begins with a transient.
    Both grow as a band narrows.

    Examples
    --------
    Chunk by chunk, the result is that of the whole signal:

    >>> import torch
    >>> from eegtorch import nn
    >>> layer, x = nn.Butterworth(160, ["alpha", "beta"]), torch.randn(19, 640)
    >>> first, state = layer.step(x[:, :100])
    >>> second, state = layer.step(x[:, 100:], state)
    >>> torch.allclose(torch.cat([first, second], -1), layer(x), atol=1e-6)
    True
    """

    def __init__(self, sfreq: float, bands: Bands, *, order: int = 4) -> None:
        super().__init__()
        self.sfreq, self.bands, self.order = sfreq, F.resolve_bands(bands, sfreq), order
        self._design = F.design_butterworth(self.bands, sfreq, order)

    def step(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Filter the next chunk of a stream.

        Parameters
        ----------
        x : Tensor
            ``(..., channels, times)``, of any length.
        state : Tensor, optional
            What the last step returned. None starts from rest.

        Returns
        -------
        filtered : Tensor
            ``(..., bands, channels, times)``.
        state : Tensor
            Float64 ``(..., bands, channels, order, 2)``, for the next step. It is on the CPU if
            the device of ``x`` has no float64.
        """
        return F.run_sections(x, self._design, state)

    @F.onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return self.step(x)[0]

    def extra_repr(self) -> str:
        names = [band.name for band in self.bands]
        return f"sfreq={self.sfreq:g}, bands={names}, order={self.order}"


class Resample(nn.Module):
    """Change the sampling rate along the last axis.

    Maps ``(..., times)`` to ``(..., ceil(times * new_sfreq / sfreq))``. See
    :func:`eegtorch.functional.resample` for the filter.

    Parameters
    ----------
    sfreq, new_sfreq : float
        The rates of the input and the output, in Hz.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> def wave(sfreq):
    ...     return torch.sin(2 * torch.pi * 10 * torch.arange(4 * sfreq) / sfreq)
    >>> error = nn.Resample(500, 160)(wave(500)) - wave(160)
    >>> bool(error[80:-80].abs().max() < 0.01)
    True
    """

    def __init__(self, sfreq: float, new_sfreq: float) -> None:
        super().__init__()
        self.sfreq, self.new_sfreq = sfreq, new_sfreq
        self._ratio = F.rate_ratio(sfreq, new_sfreq)

    @F.onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return F.resample_by(x, *self._ratio)

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq:g}, new_sfreq={self.new_sfreq:g}"
