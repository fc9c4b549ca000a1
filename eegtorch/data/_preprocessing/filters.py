"""Filter design, shared by the zero-phase and the causal path.

The designs are those of ``scipy.signal``, which takes a second to import. They are written out so
that prediction, which filters in torch, does without it.
"""

import functools
from fractions import Fraction

import numpy as np

from eegtorch._errors import InputError
from eegtorch.data._preprocessing.settings import Preprocessing

ORDER = 4
_NOTCH_QUALITY = 30
_MAX_HARMONICS = 10
_RESAMPLER_PERIODS, _KAISER = 10, 5.0


def rate_ratio(source: float, target: float) -> tuple[int, int]:
    """``(up, down)``."""
    step = Fraction(min(source, target) / max(source, target)).limit_denominator(20_000)
    small, large = max(step.numerator, 1), step.denominator
    return (small, large) if target <= source else (large, small)


@functools.lru_cache(maxsize=8)
def resampling_taps(up: int, down: int) -> np.ndarray:
    """The anti-aliasing filter at ``up`` times the source's rate."""
    most = max(up, down)
    lags = np.arange(-_RESAMPLER_PERIODS * most, _RESAMPLER_PERIODS * most + 1)
    taps = np.sinc(lags / most) * np.kaiser(len(lags), _KAISER)
    # Phases with unequal sums would turn a DC-coupled amplifier's offset into a tone.
    phase = np.arange(len(taps)) % up
    return taps / np.bincount(phase, taps)[phase]


def resampled(data: np.ndarray, source: float, target: float) -> np.ndarray:
    up, down = rate_ratio(source, target)
    if up == down:
        return data
    from scipy import signal

    taps = resampling_taps(up, down) / up
    return signal.resample_poly(data, up, down, axis=-1, window=taps, padtype="edge")


def _notch(cycles: float, quality: float) -> list[float]:
    """At so many cycles a sample."""
    gain, cosine = 1 / (1 + np.tan(np.pi * cycles / quality)), np.cos(2 * np.pi * cycles)
    return [gain, -2 * gain * cosine, gain, 1, -2 * gain * cosine, 2 * gain - 1]


def _butterworth(cycles: float, is_high_pass: bool) -> list[list[float]]:
    """The bilinear transform of each pair of poles, the least damped last."""
    edge, sections = np.tan(np.pi * cycles), []
    zeros = [1, -2, 1] if is_high_pass else [edge**2, 2 * edge**2, edge**2]
    for pair in range(ORDER // 2):
        damping = 2 * edge * np.cos(np.pi * (pair + 0.5) / ORDER)
        poles = [1 + damping + edge**2, 2 * (edge**2 - 1), 1 - damping + edge**2]
        sections.append([value / poles[0] for value in (*zeros, *poles)])
    return sections


@functools.lru_cache(maxsize=32)
def _designed(
    sfreq: float, notch: float | None, fmin: float | None, fmax: float | None
) -> np.ndarray:
    sections = []
    for k in range(1, _MAX_HARMONICS + 1):
        if notch and k * notch < sfreq / 2:
            sections.append(_notch(k * notch / sfreq, k * _NOTCH_QUALITY))
    for key, edge in (("fmin", fmin), ("fmax", fmax)):
        if edge is None:
            continue
        if edge >= sfreq / 2:
            raise InputError(
                f"The filter edge {edge:g} Hz must lie below the Nyquist frequency, "
                f"{sfreq / 2:g} Hz; lower preprocess.{key}."
            )
        sections += _butterworth(edge / sfreq, is_high_pass=key == "fmin")
    return np.array(sections).reshape(-1, 6)


def filter_sections(settings: Preprocessing, sfreq: float) -> np.ndarray:
    """The notches and the band-pass as second-order sections; none if both are off."""
    if not (settings.notch or settings.fmin or settings.fmax):
        return np.empty((0, 6))
    return _designed(sfreq, settings.notch, settings.fmin, settings.fmax)


def mirrored_samples(settings: Preprocessing, sfreq: float) -> int:
    """How far a zero-phase filter sees the ends mirrored: for as long as it rings."""
    return max(round(max(1.0, 3 / (settings.fmin or settings.fmax or np.inf)) * sfreq), 1)


def zero_phase(data: np.ndarray, sfreq: float, settings: Preprocessing) -> np.ndarray:
    """Filter forwards and backwards."""
    sections = filter_sections(settings, sfreq)
    if not len(sections):
        return data
    from scipy import signal

    padding = min(mirrored_samples(settings, sfreq), data.shape[-1] - 1)
    return signal.sosfiltfilt(sections, data, padtype="even", padlen=padding)
