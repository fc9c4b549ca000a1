"""What shows only second by second: muscle bursts, and electrodes that come loose at times."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from eegtorch.data._preprocessing.artefacts import LONELY, TYPICAL_COMPANY, in_band
from eegtorch.data._preprocessing.filters import zero_phase
from eegtorch.data._preprocessing.settings import Preprocessing

MUSCLE_HZ = 30.0, 100.0
LOWEST_RATE_FOR_MUSCLE = 80.0
_BURST_RATIO, _BURST_FRACTION = 10.0, 0.1
_LOOSE_SECONDS, _LOOSE_FRACTION = 1.0, 0.1
_NOISY_RATIO, _LOUD_RATIO = 1.5, 3.0  # times the median channel, and times the third largest
_SAME_SOURCE = 0.8  # a correlation; blinks are loud too, but alike in several channels
_BELOW_MUSCLE_HZ = 15.0  # Above it, a tense jaw sets the temporal channels apart too.
_FEWEST_CHANNELS, _FEWEST_SEGMENTS = 8, 10


def segment_edges(start: int, stop: int, origin: int, length: float) -> list[int]:
    """Those of a stretch, on a grid from ``origin``. Under half a segment joins its neighbour."""
    counts = np.arange((start - origin) // length, (stop - origin) / length)
    grid = origin + np.round(counts * length).astype(int)
    inner = grid[(grid - start >= length / 2) & (stop - grid >= length / 2)]
    return [start, *inner.tolist(), stop]


def muscle_bursts(
    parts: Sequence[np.ndarray], edges: Sequence[Sequence[int]], sfreq: float
) -> np.ndarray:
    """For each segment, whether a channel has ten times its usual power from 30 to 100 Hz.

    ``edges`` has those of each part's segments, in its own samples.
    """
    low, high = MUSCLE_HZ
    band = Preprocessing(fmin=low, fmax=high if high < sfreq / 2 else None)
    fast, whole = [], []
    for part, part_edges in zip(parts, edges, strict=True):
        passed = zero_phase(part, sfreq, band)
        fast += [passed[:, a:b].var(1) for a, b in pairwise(part_edges)]
        whole += [part[:, a:b].var(1) for a, b in pairwise(part_edges)]
    # After a low-pass, ten times next to nothing is still nothing.
    limit = np.maximum(_BURST_RATIO * np.median(fast, 0), _BURST_FRACTION * np.median(whole, 0))
    return (np.array(fast) > limit)[:, limit > 0].any(1)


def loose_channels(parts: Sequence[np.ndarray], sfreq: float) -> list[int]:
    """Those that in over a tenth of the seconds stand still, or are noisy on their own.

    That is the correlation criterion of PREP (Bigdely-Shamlo et al. 2015), second by second. The
    rules of ``find_bad_channels`` take medians, and so pass what is sound most of the time.
    """
    length = round(_LOOSE_SECONDS * sfreq)
    company, sizes, still = [], [], []
    for part in (part for part in parts if part.shape[1] >= length):
        passed = in_band([part], sfreq, _BELOW_MUSCLE_HZ)
        for start in range(0, part.shape[1] - length + 1, length):
            x = passed[:, start : start + length]
            x = x - x.mean(1, keepdims=True)
            size = np.linalg.norm(x, axis=1)
            x /= np.where(size > 0, size, 1)[:, None]
            related = np.abs(x @ x.T)
            np.fill_diagonal(related, 0)
            company.append(related.max(1))
            sizes.append(size)
            still.append(np.ptp(part[:, start : start + length], axis=1) == 0)
    if len(company) < _FEWEST_SEGMENTS or len(company[0]) < _FEWEST_CHANNELS:
        return []
    amplitudes, nearest = np.array(sizes), np.array(company)
    is_off = np.array(still)
    if np.median(nearest) > TYPICAL_COMPANY:  # On a sparse cap all go their own way.
        # A slow swing resembles some other channel by chance, but has no equal in size.
        is_loud = amplitudes > _LOUD_RATIO * np.sort(amplitudes)[:, -3:-2]
        is_noisy = amplitudes > _NOISY_RATIO * np.median(amplitudes, 1, keepdims=True)
        is_off |= (is_loud & (nearest < _SAME_SOURCE)) | (is_noisy & (nearest < LONELY))
    return np.flatnonzero(is_off.mean(0) > _LOOSE_FRACTION).tolist()
