"""The aperiodic (1/f) part of a spectrum, and the peak above it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from eegtorch._checks import is_number
from eegtorch._errors import InputError
from eegtorch.functional._bands import check_rate
from eegtorch.functional._checks import real_signal
from eegtorch.functional._spectra.power import power_by_bin
from eegtorch.functional._spectra.welch import segment_length

FIT_RANGE, PEAK_RANGE = (2, 40), (5, 14)
# In nepers: a bin this far above the line counts half in the next fit of it.
_PEAK_TOLERANCE = 0.1
_REFITS, _FEWEST_BINS = 4, 3
_PEAK_REACH_HZ = 1.0


class Line(NamedTuple):
    """A line in log-log space, and how far the log spectrum lies ``above`` it."""

    offset: Tensor
    slope: Tensor
    above: Tensor


def aperiodic_line(logs: Tensor, hz: Tensor, fitted: Tensor) -> Line:
    """Of log power ``(..., bins)``, where ``fitted`` is 1. Each refit weighs the peaks less."""
    x, weights = hz.log(), fitted.expand_as(logs)
    for _ in range(_REFITS):
        shares = weights / weights.sum(-1, keepdim=True)
        centre, level = ((shares * v).sum(-1, keepdim=True) for v in (x, logs))
        lever = shares * (x - centre)
        slope = (lever * logs).sum(-1, keepdim=True) / (lever * x).sum(-1, keepdim=True)
        above = logs - level - slope * (x - centre)
        weights = fitted / (1 + (above.clamp(min=0) / _PEAK_TOLERANCE).square())
    return Line(level - slope * centre, slope, above)


def checked_range(name: str, span: Sequence[float]) -> tuple[float, float]:
    is_pair = isinstance(span, Sequence) and len(span) == 2 and all(map(is_number, span))
    if not is_pair or not 0 < span[0] < span[1]:
        raise InputError(f"{name} must be [low,high] in Hz, above 0, not {span!r}.")
    return float(span[0]), float(span[1])


def _bins(name: str, span: Sequence[float], sfreq: float, n: int) -> slice:
    low, high = checked_range(name, span)
    if high > sfreq / 2:
        raise InputError(
            f"{name} ends at {high:g} Hz, past the Nyquist frequency of {sfreq / 2:g} Hz; lower it."
        )
    first, stop = math.ceil(low * n / sfreq), min(math.floor(high * n / sfreq) + 1, (n + 1) // 2)
    if stop - first < _FEWEST_BINS:
        raise InputError(
            f"{name} holds fewer than {_FEWEST_BINS} frequencies in segments of {n / sfreq:.2g} s; "
            "widen it, or use longer ones."
        )
    return slice(first, stop)


def _fitted_spectrum(
    x: Tensor, sfreq: float, n_per_seg: int | None, fit_range: Sequence[float]
) -> tuple[Line, Tensor, Tensor, int]:
    """The line, the bins' frequencies, which channels are flat, and the segments' length."""
    x = real_signal(x)
    check_rate(sfreq)
    n = segment_length(x, sfreq, n_per_seg, "hann")
    bins = _bins("fit_range", fit_range, sfreq, n)
    power = power_by_bin(x, n, "hann", "constant", relative=True)
    numbers = torch.arange(power.shape[-1], dtype=power.dtype, device=power.device)
    hz = numbers.clamp(min=0.5) * (sfreq / n)  # 0 Hz has no logarithm, and is never fitted.
    fitted = ((numbers >= bins.start) & (numbers < bins.stop)).to(power.dtype)
    logs = (power + torch.finfo(power.dtype).eps ** 2).log()
    return aperiodic_line(logs, hz, fitted), hz, power.sum(-1) == 0, n


def aperiodic_slope(
    x: Tensor, sfreq: float, *, fit_range: Sequence[float] = FIT_RANGE, n_per_seg: int | None = None
) -> Tensor:
    """The slope of the spectrum's aperiodic (1/f) part, in log power against log frequency.

    A line is fitted to Welch's spectrum, and refitted with less weight on what rises above it. The
    slope is the aperiodic exponent of FOOOF (specparam) with a minus sign.

    Parameters
    ----------
    x, sfreq
        As in :func:`analytic`.
    fit_range : (float, float)
        The frequencies of the fit, in Hz.
    n_per_seg : int, optional
        The samples in a Hann-tapered segment; by default 2 s, or the whole signal if shorter.

    Returns
    -------
    Tensor
        ``(..., channels)``; 0 for white noise and for a flat channel.

    Notes
    -----
    Keep ``fit_range`` inside the pass band of your filters. Muscle activity flattens the slope.

    References
    ----------
    Donoghue et al. 2020

    Examples
    --------
    A random walk has a slope near -2:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.aperiodic_slope(torch.randn(1, 50_000).cumsum(-1), 500).round()
    tensor([-2.])
    """
    line, _, is_flat, _ = _fitted_spectrum(x, sfreq, n_per_seg, fit_range)
    return line.slope[..., 0].masked_fill(is_flat, 0)


def peak_frequency(
    x: Tensor,
    sfreq: float,
    *,
    peak_range: Sequence[float] = PEAK_RANGE,
    fit_range: Sequence[float] = FIT_RANGE,
    n_per_seg: int | None = None,
) -> Tensor:
    """The frequency of the highest peak above the aperiodic fit, such as the alpha peak.

    It is the centre of gravity of the flattened spectrum's square within 1 Hz of its highest bin.

    Parameters
    ----------
    x, sfreq, fit_range, n_per_seg
        As in :func:`aperiodic_slope`.
    peak_range : (float, float)
        Where to look, in Hz. The default also finds a slowed alpha rhythm.

    Returns
    -------
    Tensor
        ``(..., channels)`` in Hz; 0 for a flat channel.

    Notes
    -----
    A spectrum without a peak still has a highest bin, so look at the spectra too.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> alpha = torch.sin(2 * torch.pi * 9.5 * torch.arange(3200) / 160)
    >>> F.peak_frequency(alpha + torch.randn(1, 3200), 160).round(decimals=1)
    tensor([9.5000])
    """
    line, hz, is_flat, n = _fitted_spectrum(x, sfreq, n_per_seg, fit_range)
    bins = _bins("peak_range", peak_range, sfreq, n)
    above, hz = line.above[..., bins], hz[bins]
    highest = hz[above.argmax(-1, keepdim=True)]
    is_far = (hz - highest).abs() > 1.001 * max(_PEAK_REACH_HZ, sfreq / n)
    weights = (2 * above).masked_fill(is_far, -math.inf).softmax(-1)
    return (weights * hz).sum(-1).masked_fill(is_flat, 0)
