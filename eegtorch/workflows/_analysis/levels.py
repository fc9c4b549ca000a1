"""Each channel's power in each band, how far that lies above its noise, and how it is spread."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from eegtorch._arrays import mean_of_known
from eegtorch.data import Windows
from eegtorch.functional import Band

_SECONDS, _LOWEST_HZ, _HIGHEST_HZ, _OF_THE_RATE = 2.0, 1.0, 45.0, 0.45
# White noise cannot be louder than the spectrum's quietest part.
_QUIETEST = 0.1


class Levels(NamedTuple):
    """(bands, channels) in dB, and the ``width`` in Hz; NaN for a flat channel."""

    power: np.ndarray
    snr: np.ndarray
    width: np.ndarray


N_LEVELS = len(Levels._fields)


def _densities(segments: Windows) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and (channels, frequencies) in µV²/Hz; NaN for a flat channel."""
    data, sfreq = segments.data, segments.sfreq
    length = min(round(_SECONDS * sfreq), data.shape[-1])
    taper = np.hanning(length + 2)[1:-1].astype(np.float32)
    hz, density = scipy.fft.rfftfreq(length, 1 / sfreq), np.zeros((data.shape[1], length // 2 + 1))
    for channel in range(data.shape[1]):
        pieces = data[:, channel, : data.shape[-1] // length * length].reshape(-1, length)
        microvolts = (1e6 * (pieces - pieces.mean(-1, keepdims=True))).astype(np.float32)
        density[channel] = np.square(abs(scipy.fft.rfft(microvolts * taper))).mean(0)
    density /= sfreq * (taper @ taper) / 2
    density[np.ptp(data, axis=-1).max(0) == 0] = np.nan
    return hz, density


def spectrum_frequencies(sfreq: float, bands: Sequence[Band]) -> np.ndarray:
    top = min(max(_HIGHEST_HZ, *(band.fmax for band in bands)), _OF_THE_RATE * sfreq)
    return np.arange(_LOWEST_HZ, top + 1e-6, 1 / _SECONDS)


def mean_spectrum(segments: Windows, bands: Sequence[Band]) -> np.ndarray:
    """Over the channels, at the ``spectrum_frequencies``, whatever the segments' length."""
    hz, density = _densities(segments)
    return np.interp(spectrum_frequencies(segments.sfreq, bands), hz, mean_of_known(density))


def band_levels(segments: Windows, bands: Sequence[Band], low_pass: float | None) -> Levels:
    (hz, density), sfreq = _densities(segments), segments.sfreq
    length = min(round(_SECONDS * sfreq), segments.data.shape[-1])

    def within(fmin: float, fmax: float) -> np.ndarray:
        half = sfreq / length / 2
        return density[:, (fmin - half <= hz) & (hz <= max(fmax, fmin) + half)]

    top = max(_HIGHEST_HZ, *(band.fmax for band in bands))
    passed = within(_LOWEST_HZ, min(top, _OF_THE_RATE * sfreq, low_pass or top))
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [within(band.fmin, band.fmax) for band in bands]
        power = 10 * np.log10([part.mean(1) for part in parts])
        snr = power - 10 * np.log10(np.quantile(passed, _QUIETEST, axis=1))
        # Of the flat spectrum that would give as much coupling by chance.
        bins = np.array([part.sum(1) ** 2 / np.square(part).sum(1) for part in parts])
        return Levels(power, snr, bins * sfreq / length)
