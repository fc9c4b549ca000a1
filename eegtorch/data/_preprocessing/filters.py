"""Filter design, shared by the zero-phase and the causal path."""

import functools
from fractions import Fraction

import numpy as np

from eegtorch._errors import InputError
from eegtorch.data._preprocessing.settings import Preprocessing

ORDER = 4
_NOTCH_QUALITY = 30
_MAX_HARMONICS = 10
_RESAMPLER_PERIODS = 10


def rate_ratio(source: float, target: float) -> tuple[int, int]:
    """``(up, down)``."""
    step = Fraction(min(source, target) / max(source, target)).limit_denominator(20_000)
    small, large = max(step.numerator, 1), step.denominator
    return (small, large) if target <= source else (large, small)


@functools.lru_cache(maxsize=8)
def resampling_taps(up: int, down: int) -> np.ndarray:
    """The anti-aliasing filter at ``up`` times the source's rate."""
    from scipy import signal

    most = max(up, down)
    taps = signal.firwin(2 * _RESAMPLER_PERIODS * most + 1, 1 / most, window=("kaiser", 5.0))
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


@functools.lru_cache(maxsize=32)
def _designed(
    sfreq: float, notch: float | None, fmin: float | None, fmax: float | None
) -> np.ndarray:
    from scipy import signal

    sections = [np.empty((0, 6))]
    for k in range(1, _MAX_HARMONICS + 1):
        if notch and k * notch < sfreq / 2:
            sections.append(np.hstack(signal.iirnotch(k * notch, k * _NOTCH_QUALITY, fs=sfreq)))
    for key, edge, kind in (("fmin", fmin, "highpass"), ("fmax", fmax, "lowpass")):
        if edge is None:
            continue
        if edge >= sfreq / 2:
            raise InputError(
                f"The filter edge {edge:g} Hz must lie below the Nyquist frequency, "
                f"{sfreq / 2:g} Hz; lower preprocess.{key}."
            )
        sections.append(signal.butter(ORDER, edge, kind, fs=sfreq, output="sos"))
    return np.vstack(sections)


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
