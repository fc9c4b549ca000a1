"""Power spectra and band power."""

import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.functional._bands import Band, Bands, band_bins, check_rate, resolve_bands
from eegtorch.functional._checks import ratio, real_signal, unit_peak
from eegtorch.functional._fft import doubling
from eegtorch.functional._spectra.welch import (
    Detrend,
    Window,
    segment_length,
    segment_spectra,
    taper,
)


def _squared(spectra: Tensor) -> Tensor:
    return torch.addcmul(spectra.real.square(), spectra.imag, spectra.imag)


def power_by_bin(x: Tensor, n: int, window: Window, detrend: Detrend, relative: bool) -> Tensor:
    """The Welch density times the bin width, or its share of the total: (..., channels, bins)."""
    weights = taper(window, n, x)
    spectra = segment_spectra(unit_peak(x) if relative else x, weights, detrend)
    power = _squared(spectra).mean(-2) * (doubling(n, x) / (n * weights.square().sum()))
    return ratio(power, power.sum(-1, keepdim=True)) if relative else power


def spectrogram(
    x: Tensor,
    sfreq: float,
    *,
    n_per_seg: int | None = None,
    window: Window = "hamming",
    detrend: Detrend = "constant",
) -> Tensor:
    """The one-sided power density of each Welch segment.

    Segments overlap by half, and bin k lies at ``k * sfreq / n_per_seg`` Hz.

    Parameters
    ----------
    x, sfreq
        As in :func:`analytic`.
    n_per_seg, window, detrend
        As in :func:`band_power`.

    Returns
    -------
    Tensor
        ``(..., channels, bins, segments)`` with ``n_per_seg // 2 + 1`` bins, in the square of the
        unit of ``x``, per Hz. Samples after the last whole segment are left out.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> sine = torch.sin(2 * torch.pi * 10 * torch.arange(640) / 160)
    >>> density = F.spectrogram(sine[None], 160, n_per_seg=160)
    >>> density.shape
    torch.Size([1, 81, 7])
    >>> density[0].argmax(0)
    tensor([10, 10, 10, 10, 10, 10, 10])
    """
    x = real_signal(x)
    check_rate(sfreq)
    n = segment_length(x, sfreq, n_per_seg, window)
    weights = taper(window, n, x)
    power = _squared(segment_spectra(x, weights, detrend))
    return (power * (doubling(n, x) / (sfreq * weights.square().sum()))).mT


def band_power(
    x: Tensor,
    sfreq: float,
    bands: Bands,
    *,
    n_per_seg: int | None = None,
    window: Window = "hamming",
    detrend: Detrend = "constant",
    edges: str = "half_open",
    relative: bool = False,
) -> Tensor:
    """The power in each band, by Welch's method.

    The one-sided density, averaged over segments that overlap by half, is summed over a band's bins
    and multiplied by their width.

    Parameters
    ----------
    x, sfreq, bands
        As in :func:`analytic`.
    n_per_seg : int, optional
        The samples in a segment. By default as many as ``window`` has weights, or else 2 s, or the
        whole signal if that is shorter.
    window : str, tuple or array-like
        The taper: what :func:`scipy.signal.get_window` takes, such as ``"hann"`` or
        ``("kaiser", 8)``, or the weights themselves.
    detrend : {"constant", "linear", False}
        Removes each segment's mean, its straight line or nothing.
    edges : {"half_open", "outward"}
        ``"half_open"`` takes the bins with ``fmin <= f < fmax``. ``"outward"`` runs from the last
        bin at or below fmin to the first at or above fmax, as MATLAB's ``bandpower`` does.
    relative : bool
        Divides by the power of the whole spectrum.

    Returns
    -------
    Tensor
        ``(..., bands, channels)``, in the square of the unit of ``x``, or as fractions if
        ``relative``.

    Notes
    -----
    Relative power counts everything up to Nyquist in its total, so drift and mains lower every
    fraction. With ``"outward"``, neighbouring bands have bins in common.

    Examples
    --------
    A sine of amplitude 2 has a power of 2:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> sine = 2 * torch.sin(2 * torch.pi * 10 * torch.arange(640) / 160)
    >>> F.band_power(sine[None], 160, ["alpha", "beta"]).round(decimals=3).flatten()
    tensor([2., 0.])
    """
    x = real_signal(x)
    resolved = resolve_bands(bands, sfreq)
    n = segment_length(x, sfreq, n_per_seg, window)
    spans = [band_bins(band, sfreq, n, edges) for band in resolved]
    power = power_by_bin(x, n, window, detrend, relative)
    return torch.stack([power[..., span].sum(-1) for span in spans], -2)


def ratio_bands(numerator: Bands, denominator: Bands, sfreq: float) -> tuple[Band, ...]:
    """The numerators, then as many denominators. A single band on either side is repeated."""
    above, below = resolve_bands(numerator, sfreq), resolve_bands(denominator, sfreq)
    count = max(len(above), len(below))
    if min(len(above), len(below)) not in (1, count):
        raise InputError(
            f"{len(above)} numerator bands do not pair with {len(below)} denominator bands; "
            "give as many of each, or a single one on either side."
        )
    return above * (count // len(above)) + below * (count // len(below))


def power_ratio(
    x: Tensor,
    sfreq: float,
    numerator: Bands,
    denominator: Bands,
    *,
    n_per_seg: int | None = None,
    window: Window = "hamming",
    detrend: Detrend = "constant",
    edges: str = "half_open",
) -> Tensor:
    """Ratios of :func:`band_power`, such as theta over beta.

    Parameters
    ----------
    x, sfreq
        As in :func:`analytic`.
    numerator, denominator : str, sequence or mapping
        Bands, as in :func:`resolve_bands`. They pair up in order, and a single band on either side
        serves every ratio.
    n_per_seg, window, detrend, edges
        As in :func:`band_power`.

    Returns
    -------
    Tensor
        ``(..., ratios, channels)``, without a unit; 0 for a flat channel.

    Notes
    -----
    A ratio does not say which band changed, and it also moves with the slope of the background
    spectrum.

    Examples
    --------
    Twice the amplitude is four times the power:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> turns = 2 * torch.pi * torch.arange(640) / 160
    >>> x = 2 * torch.sin(6 * turns) + torch.sin(20 * turns)
    >>> F.power_ratio(x[None], 160, "theta", "beta").round(decimals=3)
    tensor([[4.]])
    """
    bands = ratio_bands(numerator, denominator, sfreq)
    shares = band_power(
        x,
        sfreq,
        bands,
        n_per_seg=n_per_seg,
        window=window,
        detrend=detrend,
        edges=edges,
        relative=True,
    )
    return ratio(*shares.chunk(2, -2))
