"""The Hilbert transform, and band-limited analytic signals from one FFT."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch.functional._bands import Bands, band_bins, resolve_bands
from eegtorch.functional._checks import end_rounding, real_signal
from eegtorch.functional._fft import doubling, fused_bins, ifft, low_spectrum, rfft, scaled
from eegtorch.kernels import computed_once, constant, next_smooth

ENDS = ("match", "periodic", "reflect")
_TRANSITION_HZ = 2.0
_SAMPLES_A_BIN = 4
_LONGEST_KEPT = 2**13


def hilbert(x: Tensor) -> Tensor:
    """The analytic signal, as :func:`scipy.signal.hilbert` gives it.

    It is ``x + 1j * H(x)``, with H the Hilbert transform along the last axis. Its size is the
    envelope, and its angle the phase.

    Parameters
    ----------
    x : Tensor
        Real ``(..., times)``, in any unit.

    Returns
    -------
    Tensor
        Complex ``(..., times)``, in the unit of ``x``.

    Notes
    -----
    Nothing is filtered, and a phase means little unless the signal has a narrow band and no offset.
    The FFT joins the signal's end to its start, which distorts the samples near them.
    :func:`analytic` filters, and softens that joint.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> time = torch.arange(100) / 100
    >>> envelope = F.hilbert(torch.cos(2 * torch.pi * 5 * time)).abs()
    >>> torch.allclose(envelope, torch.ones(100), atol=1e-4)
    True
    """
    x = real_signal(x, axes=1)
    # Taking the offset out keeps a flat channel exactly flat.
    n, offset = x.shape[-1], x[..., :1].detach()
    fused = fused_bins(x, None, "periodic", n)
    spectrum = rfft(x - offset) if fused is None else fused.squeeze(-2)
    z = ifft(scaled(spectrum, doubling(n, x)), n)
    return z.add_(offset) if x.numel() else z


def _ramp(position: Tensor) -> Tensor:
    return 0.5 + 0.5 * torch.sin(math.pi * position.clamp(-0.5, 0.5))


def _gains_between(edges: Tensor, sfreq: float, n: int) -> Tensor:
    """(bands, bins): raised-cosine edges that pass half the amplitude at fmin and fmax."""
    (fmin, fmax), step = edges[:, None].unbind(-1), sfreq / n
    width = ((fmax - fmin) / 2).clamp(max=_TRANSITION_HZ)
    frequency = torch.arange(n // 2 + 1, device=edges.device, dtype=edges.dtype) * step
    # Two bins at the least, so that a learnable edge always has a bin on its slope.
    rise = _ramp((frequency - fmin) / torch.minimum(width, fmin).clamp(min=2 * step))
    fall = _ramp((fmax - frequency) / width.clamp(min=2 * step))
    return rise * fall * (frequency > 0) * doubling(n, edges)


class _Filters(NamedTuple):
    """All that the gains of fixed bands depend on."""

    edges: tuple[tuple[float, float], ...]
    sfreq: float
    n: int
    dtype: torch.dtype


def _fixed_gains(filters: _Filters, device: torch.device) -> Tensor:
    return _gains_between(constant(filters.edges, filters.dtype, device), filters.sfreq, filters.n)


def _rising(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.arange(n, device=device, dtype=dtype) / n


def _bins_from(starts: tuple[int, ...], count: int, last: int, device: torch.device) -> Tensor:
    first = constant(starts, torch.int64, device)
    return (first[:, None] + torch.arange(count, device=device)).clamp(max=last)


def _gains_from(
    filters: _Filters, spans: tuple[tuple[int, int], ...], count: int, device: torch.device
) -> Tensor:
    """(bands, count): each band's gains on its span of bins, over n, and then zeros."""
    gains = _fixed_gains(filters, device) / filters.n
    band_gains = [gains[k, start:stop] for k, (start, stop) in enumerate(spans)]
    return torch.stack(
        [torch.nn.functional.pad(part, (0, count - part.shape[0])) for part in band_gains]
    )


class BandSignals:
    """A raw signal split into bands. It computes each view once, for all measures to share.

    ``edges``, a ``(bands, 2)`` tensor in Hz, replaces the bands' own edges with learnable ones.
    """

    def __init__(
        self,
        x: Tensor,
        sfreq: float,
        bands: Bands,
        *,
        ends: str = "match",
        edges: Tensor | None = None,
    ) -> None:
        check_choice("ends", ends, ENDS)
        self.x = real_signal(x)
        self.sfreq = sfreq
        self.bands = resolve_bands(bands, sfreq)
        self.ends = ends
        self.edges = edges
        times = self.x.shape[-1]
        for band in self.bands:
            band_bins(band, sfreq, times, first=1)
        self._pad = times // 2 if ends == "reflect" else 0
        self._n = times + 2 * self._pad
        self._spectrum: Tensor | None = None
        self._analytic: Tensor | None = None
        self._decimated: dict[int, list[Tensor]] = {}

    def table(self, make: Callable[..., Tensor], *given: Any) -> Tensor:
        """``make(*given, device)``, which is kept for the next window unless windows are long."""
        if self._n > _LONGEST_KEPT:
            return make(*given, self.x.device)
        return computed_once(make, *given, device=self.x.device)

    def _filters(self) -> _Filters:
        edges = tuple([(band.fmin, band.fmax) for band in self.bands])
        return _Filters(edges, self.sfreq, self._n, self.x.dtype)

    def _joined_ends(self) -> Callable[[Tensor], Tensor]:
        """What is done to rows of the signal before their FFT."""
        pad, ramp = self._pad, self.table(_rising, self._n, self.x.dtype)

        def prepare(x: Tensor) -> Tensor:
            # The filter removes any offset; removing it first keeps a flat channel exactly zero.
            centred = x - x[..., :1].detach()
            if self.ends == "match":
                return centred.addcmul(x[..., :1] - x[..., -1:], ramp)
            if self.ends == "reflect":
                left, right = centred[..., 1 : pad + 1], centred[..., -pad - 1 : -1]
                return torch.cat([left.flip(-1), centred, right.flip(-1)], -1)
            return centred

        return prepare

    def _gains(self) -> Tensor:
        if self.edges is None:
            return self.table(_fixed_gains, self._filters())
        return _gains_between(self.edges.to(self.x.dtype), self.sfreq, self._n)

    def _support(self) -> list[slice]:
        """For each band, bins outside which its gain is zero. The first has zero gain too."""
        if self.edges is not None:
            return [slice(0, self._n // 2 + 1) for _ in self.bands]
        step = self.sfreq / self._n
        reach = max(_TRANSITION_HZ / 2 / step, 1)
        return [
            slice(max(0, math.floor(fmin / step - reach)), math.ceil(fmax / step + reach) + 1)
            for _, fmin, fmax in self.bands
        ]

    def _shared_spectrum(self) -> Tensor:
        if self._spectrum is None:
            stop = max([bins.stop for bins in self._support()])
            fused = fused_bins(self.x, None, self.ends, stop)
            self._spectrum = (
                low_spectrum(self.x, self._joined_ends(), stop)
                if fused is None
                else fused.squeeze(-2)
            )
        return self._spectrum

    def analytic(self) -> Tensor:
        """Complex ``(..., bands, channels, times)``."""
        if self._analytic is None:
            spectrum = self._shared_spectrum()
            passed = scaled(spectrum[..., None, :, :], self._gains()[:, None, : spectrum.shape[-1]])
            padded = ifft(passed, self._n)
            self._analytic = padded[..., self._pad : -self._pad] if self._pad else padded
        return self._analytic

    def decimated(self, parts: int = 1) -> list[Tensor]:
        """For each band, ``(..., channels, samples)``: its signal moved to 0 Hz, at a lower rate.

        All channels turn alike, so amplitudes and phase differences stay. The samples divide evenly
        into ``parts`` of the window. A band that would not get shorter is left as it is.
        """
        if parts not in self._decimated:
            gains = self._gains()
            self._decimated[parts] = [
                self._baseband(gains[k], bins, parts) for k, bins in enumerate(self._support())
            ]
        return self._decimated[parts]

    def _baseband(self, gain: Tensor, bins: slice, parts: int) -> Tensor:
        spectrum, n, pad = self._shared_spectrum(), self._n, self._pad
        band_spectrum, spans = spectrum[..., bins], 2 if pad else 1
        count = band_spectrum.shape[-1]
        n_samples = parts * next_smooth(math.ceil(_SAMPLES_A_BIN * count / (spans * parts)))
        if spans * n_samples >= n:
            passed = scaled(spectrum, gain[: spectrum.shape[-1]])
            return ifft(passed, n)[..., pad : n - pad]
        # Each new sample lies in the middle of the old ones that it stands for.
        size = spans * n_samples
        turn = 2 * math.pi * ((pad - 0.5) / n + 0.5 / size)
        angles = torch.arange(count, device=gain.device, dtype=gain.dtype) * turn
        weights = gain[bins][:count] * (size / n)
        shift = torch.complex(weights * angles.cos(), weights * angles.sin())
        return ifft(band_spectrum * shift, size)[..., :n_samples]

    def rounding(self) -> Tensor:
        """(..., bands, channels): a bound on the RMS that rounding of the input puts in a band."""
        step = end_rounding(self.x)
        shares = [math.sqrt((fmax - fmin) / self.sfreq) for _, fmin, fmax in self.bands]
        return torch.stack([step * share for share in shares], -2)

    def coefficients(self) -> list[Tensor]:
        """For each band, ``(..., channels, n)`` with the same mean products as its analytic signal.

        By Parseval's theorem the band's own bins serve, which saves the inverse transform.
        """
        if self._pad:
            return list(self.analytic().unbind(-3))
        spectrum, gains = self._shared_spectrum(), self._gains()
        parts = [(spectrum[..., bins], gains[k, bins]) for k, bins in enumerate(self._support())]
        return [scaled(part, gain * (math.sqrt(gain.shape[0]) / self._n)) for part, gain in parts]

    def at_one_rate(self, oversampling: int, shape: Callable[..., Tensor]) -> Tensor:
        """``(..., bands, channels, samples)``: all bands moved to 0 Hz, at the widest one's rate.

        ``shape(each band's first frequency, the step, samples)`` gives a further gain for each bin.
        """
        spectrum, step = self._shared_spectrum(), self.sfreq / self._n
        count = spectrum.shape[-1]
        spans = tuple([(bins.start, min(bins.stop, count)) for bins in self._support()])
        starts = tuple([start for start, _ in spans])
        samples = 8 * math.ceil(oversampling * max([stop - start for start, stop in spans]) / 8)
        bins = self.table(_bins_from, starts, samples, count - 1)
        gains = self.table(_gains_from, self._filters(), spans, samples)
        gains = gains * shape([start * step for start in starts], step, samples)
        band_spectra = (
            spectrum.index_select(-1, bins.flatten()).unflatten(-1, bins.shape).transpose(-2, -3)
        )
        passed = scaled(band_spectra, gains[:, None])
        return torch.fft.ifft(passed, norm="forward") if passed.numel() else passed


def analytic(x: Tensor, sfreq: float, bands: Bands, *, ends: str = "match") -> Tensor:
    """The analytic signal in each band: a zero-phase band-pass and Hilbert transform in one.

    Each edge is a raised cosine that passes half the amplitude at the edge itself. It is up to 2 Hz
    wide, or two frequency bins if that is more.

    Parameters
    ----------
    x : Tensor
        Real ``(..., channels, times)``, in any unit.
    sfreq : float
        The sampling rate in Hz.
    bands : str, sequence or mapping
        Names or ``(fmin, fmax)`` in Hz; see :func:`resolve_bands`.
    ends : {"match", "reflect", "periodic"}
        An FFT filter joins a window's end to its start; this says what to do about the jump.
        ``"match"`` subtracts the line from the first sample to the last, ``"reflect"`` mirrors half
        a window on each side (twice the work, best below 4 Hz) and ``"periodic"`` does nothing.

    Returns
    -------
    Tensor
        Complex ``(..., bands, channels, times)``, in the unit of ``x``. Its real part is the
        band-passed signal.

    Notes
    -----
    The filter looks ahead, so a response can show before its cause. :func:`butterworth` does not.

    Examples
    --------
    A 10 Hz wave of amplitude 3 is all in alpha:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> x = 3 * torch.cos(2 * torch.pi * 10 * torch.arange(640) / 160)
    >>> z = F.analytic(x[None], 160, ["alpha", (18, 22)])
    >>> z.shape
    torch.Size([2, 1, 640])
    >>> z.abs().mean(-1).round(decimals=1).flatten()
    tensor([3., 0.])
    """
    return BandSignals(x, sfreq, bands, ends=ends).analytic()
