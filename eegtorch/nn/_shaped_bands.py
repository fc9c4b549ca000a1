"""Bands whose shape in frequency, and whose weight in time, are learned."""

import torch
from torch import Tensor, nn

from eegtorch._checks import check_count
from eegtorch.functional import Bands, BandSignals, onnx_ready, resolve_bands, scaled
from eegtorch.kernels import constant


def _shares(positions: Tensor, knots: int) -> Tensor:
    """``(..., knots, n)``: each knot's part in the local mean at positions from 0 to 1."""
    places = torch.arange(knots, device=positions.device, dtype=positions.dtype)
    shares = (-(positions[..., None, :] * (knots - 1) - places[:, None]).square()).softmax(-2)
    # Only the shape is learned: a common factor would drift freely.
    return shares - 1 / knots


def _shares_of_steps(
    lines: tuple[tuple[float, float], ...],
    count: int,
    knots: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """Each of the ``lines`` is a first position and a step."""
    first, step = constant(lines, dtype, device)[:, None].unbind(-1)
    return _shares(first + step * torch.arange(count, device=device, dtype=dtype), knots)


def _smooth(knots: Tensor, shares: Tensor) -> Tensor:
    """A positive curve, whose logarithm is a local mean of ``(..., knots)``."""
    return (knots.to(shares.dtype)[..., None] * shares).sum(-2).exp()


class ShapedBands(nn.Module):
    """Analytic signals of bands whose shape in frequency, and weight in time, are learned.

    Maps ``(..., channels, times)`` to complex ``(..., bands, channels, samples)``. Each band of
    :func:`eegtorch.functional.analytic` is multiplied by a smooth, positive gain over its
    frequencies and by such a weight over the window. Both start at 1, and all channels share them.
    The signals are shifted to 0 Hz, which changes no pairwise measure and needs fewer samples.

    Parameters
    ----------
    sfreq, bands
        As in :class:`Connectivity`.
    knots : int
        The number of parameters in each band's gain, spread evenly from edge to edge.
    time_knots : int
        The number in each band's weight over the window. With 0, there is no such weight.
    oversampling : int
        The samples for each FFT bin of the widest band; their total is rounded up to a multiple
        of 8. CPCC and cross-spectra are exact with 1. Measures such as wPLI come closer to those
        of the full signal with more.

    Notes
    -----
    Each band is shifted by another frequency, so phases compare only within a band.

    Examples
    --------
    Before training, 160 samples give the cross-spectra of all 640:

    >>> import torch
    >>> from eegtorch import functional as F, nn
    >>> x, bands = torch.randn(8, 19, 640), ["alpha", "beta"]
    >>> z = nn.ShapedBands(160, bands)(x)
    >>> z.shape
    torch.Size([8, 2, 19, 160])
    >>> torch.allclose(nn.CrossSpectra()(z), F.cross_spectra(x, 160, bands), atol=1e-5)
    True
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
        """One band's learned gain, without the slopes of the band-pass itself.

        Parameters
        ----------
        band : int
            The band's index.
        frequencies : Tensor
            ``(n,)``, floating-point, in Hz.

        Returns
        -------
        Tensor
            ``(n,)``: the factor on the amplitude at each frequency.
        """
        _, fmin, fmax = self.bands[band]
        knots = self.log_gain[band]
        return _smooth(knots, _shares((frequencies - fmin) / (fmax - fmin), len(knots)))

    def weights(self, shares: Tensor) -> Tensor:
        """Each band's learned weight over the window.

        Parameters
        ----------
        shares : Tensor
            ``(n,)`` places in the window, from 0 at its start to 1 at its end.

        Returns
        -------
        Tensor
            ``(bands, n)``: the factor on the amplitude there. All 1 without ``time_knots``.
        """
        if self.log_weight is None:
            return shares.new_ones(len(self.bands), len(shares))
        return _smooth(self.log_weight, _shares(shares, self.log_weight.shape[-1]))

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        signals = BandSignals(x, self.sfreq, self.bands)

        def curves(knots: Tensor, lines: list[tuple[float, float]], count: int) -> Tensor:
            layout = tuple(lines), count, knots.shape[-1], signals.x.dtype
            return _smooth(knots, signals.table(_shares_of_steps, *layout))

        def gains(firsts: list[float], step: float, count: int) -> Tensor:
            lines = [
                ((first - fmin) / (fmax - fmin), step / (fmax - fmin))
                for first, (_, fmin, fmax) in zip(firsts, self.bands, strict=True)
            ]
            return curves(self.log_gain, lines, count)

        z = signals.at_one_rate(self.oversampling, gains)
        if self.log_weight is None:
            return z
        return scaled(z, curves(self.log_weight, [(0.0, 1 / z.shape[-1])], z.shape[-1])[:, None])

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq:g}, bands={[band.name for band in self.bands]}"
