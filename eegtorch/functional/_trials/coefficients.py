"""The complex coefficients of each trial, from tapers or from wavelets."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch._errors import InputError
from eegtorch._wide import back_on, wide_device
from eegtorch.functional._chunks import stack_bands
from eegtorch.functional._fft import ifft
from eegtorch.functional._spectra.welch import segment_spectra
from eegtorch.kernels import constant, next_smooth

_CONCENTRATED = 0.9
Slepians = tuple[tuple[tuple[float, ...], ...], tuple[float, ...]]


@functools.lru_cache(maxsize=256)
def _kept_slepians(n: int, half_bandwidth: float, count: int, low_bias: bool) -> Slepians:
    from scipy.signal.windows import dpss

    tapers, inside = dpss(n, half_bandwidth, count, sym=False, return_ratios=True)
    is_concentrated = (inside > _CONCENTRATED) | (inside == inside.max()) | (not low_bias)
    tapers, inside = tapers[is_concentrated], inside[is_concentrated]
    return tuple(map(tuple, tapers.tolist())), tuple(inside.tolist())


def _traceable_slepians(n: int, half_bandwidth: float, count: int, low_bias: bool) -> Slepians:
    return _kept_slepians(n, half_bandwidth, count, low_bias)


# What torch.compiler.assume_constant_result does, without its second of importing the compiler.
vars(_traceable_slepians)["_dynamo_marked_constant"] = True


def slepians(
    n: int, half_bandwidth: float, count: int, like: Tensor, low_bias: bool = True
) -> tuple[Tensor, Tensor]:
    """(tapers, n), and weights by their concentration that give a one-sided spectrum."""
    table = _traceable_slepians(n, half_bandwidth, count, low_bias)
    tapers, inside = (constant(part, like.dtype, like.device) for part in table)
    return tapers, (2 * inside / inside.sum()).sqrt()[:, None]


def _half_bandwidth(n: int, sfreq: float, bandwidth: float | None) -> float:
    half = 4.0 if bandwidth is None else bandwidth * n / (2 * sfreq)
    if not 0.5 <= half < n / 2:
        raise InputError(
            f"The tapers' bandwidth must be from {sfreq / n:.3g} Hz to below {sfreq:g} Hz for "
            f"trials of {n} samples, not {2 * half * sfreq / n:.3g} Hz."
        )
    return half


def tapers_of(
    mode: str, like: Tensor, sfreq: float, bandwidth: float | None = None, low_bias: bool = True
) -> Tensor:
    """(tapers, times): one symmetric Hann window for "fourier", else Slepian sequences."""
    n = like.shape[-1]
    if mode == "fourier":
        hann = torch.hann_window(n, periodic=False, dtype=like.dtype, device=like.device)
        return math.sqrt(2) * hann[None]
    half = _half_bandwidth(n, sfreq, bandwidth)
    return torch.mul(*slepians(n, half, int(2 * half), like, low_bias))


def concentrations(
    n: int, sfreq: float, bandwidth: float | None, low_bias: bool
) -> tuple[float, ...]:
    """Of each Slepian sequence of ``tapers_of``, the fraction of its power within the bandwidth."""
    half = _half_bandwidth(n, sfreq, bandwidth)
    return _kept_slepians(n, half, int(2 * half), low_bias)[1]


def tapered_bins(x: Tensor, tapers: Tensor, bins: Sequence[int]) -> Tensor:
    """``(..., bins, channels, trials, tapers)`` of ``(..., trials, channels, times)``, centred."""
    span = slice(min(bins), max(bins) + 1)
    parts = [segment_spectra(x, taper, "constant", span)[..., 0, :] for taper in tapers]
    if len(bins) < span.stop - span.start:
        chosen = constant(tuple([k - span.start for k in bins]), torch.int64, x.device)
        parts = [part.index_select(-1, chosen) for part in parts]
    spectra = (
        stack_bands(parts.__getitem__, len(parts)) if len(parts) > 1 else parts[0][..., None, :, :]
    )
    return spectra.permute(*range(x.ndim - 3), -1, -2, -4, -3)


def morlet(hz: float, cycles: float, sfreq: float, like: Tensor, zero_mean: bool = True) -> Tensor:
    """(1, length): a wavelet to five standard deviations on each side, with a power of 2."""
    spread = cycles / (2 * math.pi * hz)
    reach = math.ceil(5 * spread / (1 / sfreq))
    time = (
        torch.arange(1 - reach, reach, dtype=torch.float64, device=wide_device(like.device)) / sfreq
    )
    angle, bell = 2 * math.pi * hz * time, torch.exp(-0.5 * (time / spread).square())
    wave = torch.complex(angle.cos() - zero_mean * math.exp(-(cycles**2) / 2), angle.sin()) * bell
    return (wave * (math.sqrt(2) / torch.linalg.vector_norm(wave)))[None]


def convolved(x: Tensor, wavelets: Sequence[Tensor], hop: int = 1) -> Iterator[Tensor]:
    """For each ``(tapers, length)`` wavelet, ``(..., tapers, times)``. Beyond its ends x is 0."""
    times, longest = x.shape[-1], max([wavelet.shape[-1] for wavelet in wavelets])
    hop = min(hop, times)  # A longer one keeps only the first sample too.
    n = hop * next_smooth(math.ceil((times + min(longest // 2 + 1, times)) / hop))
    padded = pad(x, (0, n - times))
    spectrum = torch.fft.fft(padded) if x.numel() else torch.complex(padded, padded)
    for wavelet in wavelets:
        # No sample meets the part of a wavelet that lies further from its centre than x is long.
        centre = (wavelet.shape[-1] - 1) // 2
        near = wavelet[:, max(centre - times + 1, 0) : centre + times]
        centred = pad(near, (0, n - near.shape[-1])).roll(-min(centre, times - 1), -1)
        response = (torch.fft.fft(centred) / hop).to(spectrum.dtype)
        passed = spectrum[..., None, :] * back_on(x.device, response)
        if hop > 1:  # folding the spectrum keeps every hop-th sample
            passed = passed.unflatten(-1, (hop, n // hop)).sum(-2)
        yield ifft(passed, n // hop)[..., : -(-times // hop)]
