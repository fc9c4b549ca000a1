"""Measures of the coherency C(f) = Pxy / sqrt(Pxx Pyy), estimated from Welch segments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from eegtorch._errors import InputError
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import Bands, band_bins
from eegtorch.functional._checks import end_rounding, ratio
from eegtorch.functional._chunks import in_chunks
from eegtorch.functional._pairs import lag_floor, not_proportional
from eegtorch.functional._spectra.welch import (
    Detrend,
    Window,
    segment_length,
    segment_spectra,
    taper,
    weighted_bins,
)
from eegtorch.kernels import full_precision, with_diagonal

# Up to this many segments, sums over bins are cheapest without a matrix for each bin.
_FEW_SEGMENTS = 4


class _UnitSpectra(NamedTuple):
    """One band's spectra with unit norm over segments, so that inner products are coherencies."""

    real: Tensor  # (windows, bins, segments, channels)
    imag: Tensor
    rounding: Tensor  # (windows, bins, 1, channels), relative
    weights: Tensor  # (bins, 1, 1)


def _by_band(
    reduce: Callable[[_UnitSpectra], Tensor],
    signals: BandSignals,
    n_per_seg: int | None = None,
    window: Window = "hamming",
    detrend: Detrend = "constant",
) -> Tensor:
    x = signals.x
    channels, times = x.shape[-2:]
    n = segment_length(x, signals.sfreq, n_per_seg, window)
    segments = (times - n) // (n - n // 2) + 1
    if segments < 2:
        raise InputError(
            f"Coherence from a single segment is always 1: {times} samples hold only one "
            f"segment of {n}; use longer windows or n_per_seg={times // 2} or less."
        )
    bins = weighted_bins(signals.bands, signals.sfreq, n, signals.edges, x)
    start, stop = min([span.start for span, _ in bins]), max([span.stop for span, _ in bins])
    weights = taper(window, n, x)
    noise_gain = torch.linalg.vector_norm(weights.detach()) * math.sqrt(segments) / 2

    def of_windows(x: Tensor) -> Tensor:
        spectra = segment_spectra(x, weights, detrend, slice(start, stop))
        spread = (x.detach().amax(-1) - x.detach().amin(-1))[:, None, None]
        gain = ratio(torch.ones_like(spread), spread)
        # Channels go last: the other axes are too short to vectorise over.
        by_bin = spectra.permute(0, 3, 2, 1).contiguous()
        real, imag = by_bin.real * gain, by_bin.imag * gain
        power = torch.addcmul(real * real, imag, imag).sum(-2, keepdim=True)
        inverse = threshold(power, torch.finfo(x.dtype).tiny ** 0.5, math.inf).rsqrt()
        rounding = inverse.detach() * (gain * end_rounding(x)[:, None, None] * noise_gain)
        whole, matrices = (real * inverse, imag * inverse, rounding), []
        for span, shares in bins:
            real, imag, error = (part[:, span.start - start : span.stop - start] for part in whole)
            matrices.append(reduce(_UnitSpectra(real, imag, error, shares[:, None, None])))
        return torch.stack(matrices, 1)

    windows = x.reshape(math.prod(x.shape[:-2]), channels, times)
    size = channels * max(times, 0 if segments <= _FEW_SEGMENTS else (stop - start) * channels) // 4
    with full_precision(x):
        result = in_chunks(of_windows, windows, item_elements=size)
    return result.reshape(*x.shape[:-2], len(bins), channels, channels)


def _gram(left: Tensor, right: Tensor) -> Tensor:
    """Inner products of channels over all other axes but the first."""
    return left.flatten(1, -2).mT @ right.flatten(1, -2)


def _by_bin(band: _UnitSpectra) -> Tensor:
    """Re C + Im C as (windows, bins, channels, channels). Its transpose is Re C - Im C."""
    real, imag = band.real, band.imag
    return torch.cat([real + imag, imag - real], 2).mT @ torch.cat([real, imag], 2)


def _over_bins(matrices: Tensor, shares: Tensor) -> Tensor:
    return (shares.reshape(1, 1, -1) @ matrices.flatten(2)).reshape(-1, *matrices.shape[2:])


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """Products of every segment with every other, (windows, bins, segments^2, channels)."""
    return (left[:, :, :, None] * right[:, :, None]).flatten(2, 3)


def _mean_coherence(band: _UnitSpectra) -> Tensor:
    real, imag, shares = band.real, band.imag, band.weights / (2 * band.weights.sum())
    if real.shape[2] <= _FEW_SEGMENTS:
        # |a^H b|^2 is the inner product of a a^H and b b^H, and Re + Im of a Hermitian matrix
        # keeps inner products.
        outer = _outer(real + imag, real).add_(_outer(imag - real, imag))
        half = _gram(outer * shares, outer)
    else:
        both = _by_bin(band)
        half = _over_bins(both * both, shares)
    return (half + half.mT).clamp(0, 1)


def _mean_lag(band: _UnitSpectra) -> tuple[Tensor, Tensor]:
    """The mean of Im C over the band, and 0 for pairs that are proportional, else 1."""
    shares = band.weights / band.weights.sum()
    real, imag = band.real * shares, band.imag * shares
    half = _gram(imag, band.real)
    lag = half - half.mT
    zero_lag = _gram(real.detach(), band.real.detach()) + _gram(imag.detach(), band.imag.detach())
    error = (band.rounding * shares.detach()).sum((1, 2))
    keep = not_proportional(zero_lag, lag, lag_floor(torch.ones_like(error), error))
    return lag, keep * keep.mT


def _imaginary_coherency(band: _UnitSpectra) -> Tensor:
    lag, keep = _mean_lag(band)
    return lag * keep


def _phase_slope(band: _UnitSpectra) -> Tensor:
    shares = band.weights[1:] * band.weights[:-1]
    if band.real.shape[2] <= _FEW_SEGMENTS:
        # conj(C(f)) C(f + df) is an inner product of each channel's a(f + df) a(f)^H.
        high, low = (band.real[:, 1:], band.imag[:, 1:]), (band.real[:, :-1], band.imag[:, :-1])
        real = _outer(high[0], low[0]) + _outer(high[1], low[1])
        imag = _outer(high[1], low[0]) - _outer(high[0], low[1])
        half = _gram(imag * shares, real)
    else:
        both = _by_bin(band)
        half = _over_bins(both[:, 1:] * both[:, :-1].mT, shares / 2)
    return (half - half.mT) * _mean_lag(band)[1]


def band_coherence(signals: BandSignals, **options: Any) -> Tensor:
    return with_diagonal(_by_band(_mean_coherence, signals, **options), 1)


def band_imcoh(signals: BandSignals, **options: Any) -> Tensor:
    return _by_band(_imaginary_coherency, signals, **options)


def band_psi(signals: BandSignals, **options: Any) -> Tensor:
    window = options.get("window", "hamming")
    n = segment_length(signals.x, signals.sfreq, options.get("n_per_seg"), window)
    for band in signals.bands:
        span = band_bins(band, signals.sfreq, n)
        if span.stop - span.start < 2:
            raise InputError(
                f"A phase slope needs two frequency bins, but segments of {n} samples put one in "
                f"{band.fmin:g}-{band.fmax:g} Hz; widen the band or raise n_per_seg."
            )
    return _by_band(_phase_slope, signals, **options)


def coherence(
    x: Tensor,
    sfreq: float,
    bands: Bands,
    *,
    n_per_seg: int | None = None,
    window: Window = "hamming",
    detrend: Detrend = "constant",
) -> Tensor:
    """Magnitude-squared coherence, from Welch segments.

    With the coherency ``C(f) = Pxy / sqrt(Pxx Pyy)``, it is the mean of ``|C(f)|^2`` over the bins
    with ``fmin <= f < fmax``.

    Parameters
    ----------
    x, sfreq, bands
        As in :func:`analytic`.
    n_per_seg, window, detrend
        As in :func:`band_power`. The signal must hold two segments or more.

    Returns
    -------
    Tensor
        Symmetric ``(..., bands, channels, channels)`` from 0 to 1, with diagonal 1.

    Notes
    -----
    Unrelated channels give about one over the number of segments, which is a third for 4 s with the
    defaults, so compare only windows of one length. It includes volume conduction.

    Examples
    --------
    Half of the second channel's power comes from the first:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> x = torch.randn(2, 16000).cumsum(0)
    >>> F.coherence(x, 160, "beta")[0, 0, 1].round(decimals=1)
    tensor(0.5000)
    """
    signals = BandSignals(x, sfreq, bands)
    return band_coherence(signals, n_per_seg=n_per_seg, window=window, detrend=detrend)


def imcoh(
    x: Tensor,
    sfreq: float,
    bands: Bands,
    *,
    n_per_seg: int | None = None,
    window: Window = "hamming",
    detrend: Detrend = "constant",
) -> Tensor:
    """Imaginary coherence, from Welch segments.

    It is the mean of ``Im C(f)`` over a band's bins, with C the coherency of :func:`coherence`.
    Coupling at zero lag adds nothing to it.

    Parameters
    ----------
    x, sfreq, bands, n_per_seg, window, detrend
        As in :func:`coherence`.

    Returns
    -------
    Tensor
        Antisymmetric ``(..., bands, channels, channels)`` from -1 to 1, with diagonal 0. Entry
        (i, j) is positive when i leads j.

    Notes
    -----
    The sign turns round where a delay passes half a period, so the bins of a wide band can cancel.

    References
    ----------
    Nolte et al. 2004

    Examples
    --------
    Four samples are a quarter of a period at 10 Hz:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> source = torch.randn(1600)
    >>> F.imcoh(torch.stack([source, source.roll(4)]), 160, (9, 11))[0].round(decimals=1)
    tensor([[ 0.,  1.],
            [-1.,  0.]])
    """
    signals = BandSignals(x, sfreq, bands)
    return band_imcoh(signals, n_per_seg=n_per_seg, window=window, detrend=detrend)


def psi(
    x: Tensor,
    sfreq: float,
    bands: Bands,
    *,
    n_per_seg: int | None = None,
    window: Window = "hamming",
    detrend: Detrend = "constant",
) -> Tensor:
    """The phase slope index: which channel leads, from how their phase grows with frequency.

    It is ``Im sum conj(C(f)) C(f + df)`` over a band's neighbouring bins, with C the coherency of
    :func:`coherence`.

    Parameters
    ----------
    x, sfreq, bands, n_per_seg, window, detrend
        As in :func:`coherence`. Each band must hold two bins or more.

    Returns
    -------
    Tensor
        Antisymmetric ``(..., bands, channels, channels)`` with diagonal 0. Entry (i, j) is positive
        when j is a delayed copy of i.

    Notes
    -----
    It is a sum, and is not divided by a standard error: it grows with the band's width, and is no
    z-score.

    References
    ----------
    Nolte et al. 2008

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> source = torch.randn(1600)
    >>> F.psi(torch.stack([source, source.roll(4)]), 160, "beta")[0].sign()
    tensor([[ 0.,  1.],
            [-1.,  0.]])
    """
    signals = BandSignals(x, sfreq, bands)
    return band_psi(signals, n_per_seg=n_per_seg, window=window, detrend=detrend)
