"""Sampling skew: an amplifier that samples its channels in turn makes lags that are not there.

A channel's delay is how much later than the clock it is sampled. Delaying it by as much puts its
samples back on the clock.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from eegtorch._channels import find_channels
from eegtorch._errors import InputError
from eegtorch._wording import LOG

_REACH, _KAISER = 12, 6.5  # right to 0.1% up to four fifths of the Nyquist frequency
_SEGMENT_SECONDS, _MOST_SEGMENTS, _FEWEST_SEGMENTS = 0.5, 480, 8
# Above the rhythms that truly travel, and away from the mains, whose phase follows the cables.
_LOWEST_HZ, _HIGHEST_HZ, _MAINS_HZ, _BESIDE_MAINS_HZ = 14.0, 100.0, (50.0, 60.0), 3.0
_COHERENT, _MOST_TRUSTED = 0.1, 0.9
_MOST_VALUES = 2**22
_FEWEST_CHANNELS, _EXPLAINED, _SPAN_SAMPLES = 4, 0.6, (0.15, 1.5)


def stated_delays(
    skew: Mapping[str, float] | Sequence[float], present: Sequence[str], source: str
) -> np.ndarray:
    """Seconds for each of a source's channels; 0 for those that a mapping does not name."""
    if not isinstance(skew, Mapping):
        if len(skew) != len(present):
            raise InputError(
                f"preprocess.skew lists {len(skew)} delays, but {source} has {len(present)} EEG "
                "channels; give one for each, or name them as in {C3:0.001,C4:0.002}."
            )
        return np.array(skew, float)
    delays, indices = list(skew.values()), find_channels(present, list(skew))
    if all(k is None for k in indices):
        raise InputError(f"preprocess.skew names none of the channels of {source}.")
    return np.array([0.0 if k is None else delays[k] for k in indices])


def reach_of(delays: np.ndarray) -> int:
    """How many samples the filter looks ahead, and back, for these delays in samples."""
    return _REACH + int(abs(delays).max())


def delay_taps(delays: np.ndarray, reach: int) -> np.ndarray:
    """``(channels, 2 reach + 1)``, centred."""
    lag = np.arange(-reach, reach + 1) - delays[:, None]
    taps = np.sinc(lag) * np.i0(_KAISER * np.sqrt((1 - (lag / _REACH) ** 2).clip(0)))
    taps[abs(lag) >= _REACH] = 0
    return taps / taps.sum(1, keepdims=True)  # or an offset would change its size


def delayed(padded: np.ndarray, delays: np.ndarray, reach: int) -> np.ndarray:
    """Each channel later by its delay in samples. ``reach`` samples at each end are used up."""
    taps = delay_taps(delays, reach)
    return np.stack(
        [np.convolve(x, kernel, "valid") for x, kernel in zip(padded, taps, strict=True)]
    )


def without_skew(data: np.ndarray, delays: np.ndarray) -> np.ndarray:
    if not delays.any():
        return data
    reach = reach_of(delays)
    return delayed(np.pad(data, ((0, 0), (reach, reach)), "edge"), delays, reach)


def segment_spectra(parts: Sequence[np.ndarray], length: int, most: int) -> np.ndarray:
    """``(bins, channels, segments)`` of up to ``most`` half-overlapping, tapered segments."""
    starts = [(x, k) for x in parts for k in range(0, x.shape[1] - length + 1, length // 2 or 1)]
    if not starts:
        return np.empty((length // 2 + 1, len(parts[0]), 0), complex)
    chosen = starts[:: -(-len(starts) // most)]
    segments = np.stack([x[:, k : k + length] for x, k in chosen])
    return np.fft.rfft((segments - segments.mean(-1, keepdims=True)) * np.hanning(length)).T


def _coherency(parts: Sequence[np.ndarray], sfreq: float) -> tuple[np.ndarray, np.ndarray, int]:
    """``(bins, channels, channels)``, the bins in radians a sample, and the number of segments."""
    length = max(round(_SEGMENT_SECONDS * sfreq), 2)
    hz = np.fft.rfftfreq(length, 1 / sfreq)
    clear = (abs(hz[:, None] - _MAINS_HZ) > _BESIDE_MAINS_HZ).all(1)
    bins = np.flatnonzero(clear & (hz >= _LOWEST_HZ) & (hz <= min(0.4 * sfreq, _HIGHEST_HZ)))
    bins = bins[:: max(len(bins) * len(parts[0]) ** 2 // _MOST_VALUES, 1)]
    most = min(_MOST_SEGMENTS, max(_MOST_VALUES // (length * len(parts[0])), _FEWEST_SEGMENTS * 4))
    spectra = segment_spectra(parts, length, most)[bins]
    for axis in (1, 2):  # the first, so that one burst does not outweigh the other segments
        size = np.linalg.norm(spectra, axis=axis, keepdims=True)
        spectra = spectra / np.where(size > 0, size, 1)
    return spectra @ spectra.conj().swapaxes(1, 2), 2 * np.pi * hz[bins] / sfreq, spectra.shape[2]


def find_skew(parts: Sequence[np.ndarray], sfreq: float) -> np.ndarray | None:
    """The delays in samples, from the earliest channel, or None if the stretches show no skew.

    Volume conduction has no lag. So where most of the phase between coherent channels grows with
    frequency as one delay a channel would make it, and by about a sample at most, it is skew.
    """
    coherency, radians, count = _coherency(parts, sfreq)
    channels, radians = len(parts[0]), radians[:, None, None]
    if count < _FEWEST_SEGMENTS or len(radians) < 2:
        return None
    shared = np.minimum(abs(coherency) ** 2, _MOST_TRUSTED) * (1 - np.eye(channels))
    weight = np.where(shared > max(_COHERENT, 6 / count), shared / (1 - shared), 0)
    links = (weight * radians**2).sum(0)
    linked = weight.any(2).mean(0) >= 0.5  # in half of the bins, which chance does not manage
    if linked.sum() < max(_FEWEST_CHANNELS, channels / 2):
        return None
    solve = np.linalg.pinv(np.diag(links.sum(1)) - links, hermitian=True)
    delays, misfits = np.zeros(channels), []
    for _ in range(4):
        turned = coherency * np.exp(-1j * radians * (delays[:, None] - delays))
        phase = np.angle(turned * np.sign(turned.real))
        misfits.append((weight * phase**2).sum())
        delays += solve @ (weight * radians * phase).sum((0, 2))
    explained = misfits[-1] < (1 - _EXPLAINED) * misfits[0]
    if not explained or not _SPAN_SAMPLES[0] <= np.ptp(delays[linked]) <= _SPAN_SAMPLES[1]:
        return None
    return delays - delays.min()


def estimated_delays(parts: Sequence[np.ndarray], sfreq: float, source: str) -> np.ndarray:
    """For ``skew=auto``: in samples, and zeros if no skew shows."""
    delays = find_skew(parts, sfreq)
    if delays is None:
        LOG.info("%s shows no sampling skew.", source)
        return np.zeros(len(parts[0]))
    LOG.info("%s: removing a sampling skew of %.2g ms.", source, 1e3 * delays.max() / sfreq)
    return delays
