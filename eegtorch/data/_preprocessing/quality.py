"""What is wrong with a recording as it was made, before preprocessing can hide it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy

from eegtorch._channels import find_channels
from eegtorch.data._preprocessing.artefacts import find_bad_channels, fitted_band
from eegtorch.data._preprocessing.filters import ORDER
from eegtorch.data._preprocessing.flaws import dead_channels, runs
from eegtorch.data._preprocessing.skew import find_skew, segment_spectra
from eegtorch.data._recording import Recording

_EXCERPTS, _EXCERPT_SECONDS, _SHORTEST_SECONDS = 6, 20.0, 1.0
_STILL_SECONDS = 1.0
# Of the usual distance from a channel to the one most like it, and of a channel's own power.
_BRIDGED, _IDENTICAL = 0.03, 1e-4
_MAINS_HZ, _MAINS_DB, _MOST_SEGMENTS = (50.0, 60.0), 6.0, 60


@dataclass(frozen=True)
class Quality:
    """``dropouts`` has the share of the time that a live channel stands still, if it ever does.

    ``mains`` is the line's frequency and its height in dB in the typical channel. ``skew`` has
    each channel's delay in seconds.
    """

    marked: list[str] = field(default_factory=list)
    flat: list[str] = field(default_factory=list)
    dropouts: dict[str, float] = field(default_factory=dict)
    noisy: list[str] = field(default_factory=list)
    bridged: list[tuple[str, str]] = field(default_factory=list)
    mains: tuple[float, float] | None = None
    skew: dict[str, float] = field(default_factory=dict)


def _excerpts(parts: Sequence[np.ndarray], sfreq: float) -> list[np.ndarray]:
    """Two minutes at most, from all over the recording."""
    size, least = round(_EXCERPT_SECONDS * sfreq), max(_SHORTEST_SECONDS * sfreq, 16)
    pieces = [x[:, k : k + size] for x in parts for k in range(0, x.shape[1], size)]
    pieces = [x for x in pieces if x.shape[1] >= least]
    return pieces[:: max(sum(x.shape[1] for x in pieces) // (_EXCERPTS * size), 1)]


def _passed(x: np.ndarray, sfreq: float) -> np.ndarray:
    """``in_band`` by its gain at each frequency, as SciPy's filters take a second to load."""
    n, (fmin, fmax) = x.shape[1], fitted_band(sfreq)
    warped = np.tan(np.pi / 2 * np.arange(n) / n)
    rise = (warped / np.tan(np.pi * fmin / sfreq)) ** (2 * ORDER)
    fall = (warped / np.tan(np.pi * fmax / sfreq)) ** (2 * ORDER) if fmax else 0
    return scipy.fft.idct(scipy.fft.dct(x) * (rise / (1 + rise) / (1 + fall)))


def _still_share(rows: Sequence[np.ndarray], sfreq: float) -> float:
    shortest, still = _STILL_SECONDS * sfreq, 0
    for x in rows:
        repeats = x[1:] == x[:-1]
        if np.count_nonzero(repeats) + 1 >= shortest:  # Seldom, and finding the runs is slow.
            lengths = np.diff(runs(repeats))[:, 0] + 1
            still += int(lengths[lengths >= shortest].sum())
    return still / sum(map(len, rows))


def _bridged(data: np.ndarray) -> np.ndarray:
    """Pairs at next to no electrical distance (Tenke and Kayser 2001)."""
    covariance = np.cov(data)
    power = covariance.diagonal()
    distance = power[:, None] + power - 2 * covariance
    np.fill_diagonal(distance, np.inf)
    least = np.maximum(_BRIDGED * np.median(distance.min(1)), _IDENTICAL * power)
    return np.argwhere(np.triu(distance <= least, 1))


def _mains(parts: Sequence[np.ndarray], sfreq: float) -> tuple[float, float] | None:
    length = max(round(_SHORTEST_SECONDS * sfreq), 16)
    power = (abs(segment_spectra(parts, length, _MOST_SEGMENTS)) ** 2).mean(-1)
    hz, peaks = np.fft.rfftfreq(length, 1 / sfreq), []
    for line in (line for line in _MAINS_HZ if line + 3 < sfreq / 2):
        apart = abs(hz - line)
        beside = power[(apart > 2.5) & (apart < 6)].mean(0) + 1e-12 * power.max()
        ratio = np.median(power[apart.argmin()] / beside)
        if ratio >= 10 ** (_MAINS_DB / 10):
            peaks.append((line, float(10 * np.log10(ratio))))
    return max(peaks, key=lambda peak: peak[1], default=None)


def signal_quality(
    recording: Recording, channels: Sequence[str], stretches: Sequence[tuple[int, int]]
) -> Quality:
    """Of those of the ``channels`` that the recording has, within its good ``stretches``."""
    matches = zip(channels, find_channels(channels, recording.ch_names), strict=True)
    rows, sfreq = {name: k for name, k in matches if k is not None}, recording.sfreq
    marked = [name for name, k in rows.items() if recording.ch_names[k] in recording.bads]
    names = [name for name in rows if name not in marked]
    if not names or not stretches:
        return Quality(marked)
    chosen = [rows[name] for name in names]
    data = recording.data if chosen == list(range(len(recording.data))) else recording.data[chosen]
    parts = [data[:, a:b] for a, b in stretches]
    dead = dead_channels(parts)
    live = [k for k in range(len(names)) if k not in dead and np.isfinite(parts[0][k]).all()]
    flat, names = [names[k] for k in dead], [names[k] for k in live]
    shares = [_still_share([x[k] for x in parts], sfreq) for k in live]
    dropouts = {name: share for name, share in zip(names, shares, strict=True) if share}
    parts = [x[live] for x in _excerpts(parts, sfreq)]
    if not live or not parts or not all(np.isfinite(x).all() for x in parts):
        return Quality(marked, flat, dropouts)
    delays, filtered = find_skew(parts, sfreq), np.hstack([_passed(x, sfreq) for x in parts])
    return Quality(
        marked,
        flat,
        dropouts,
        [names[k] for k in find_bad_channels(filtered, []) if names[k] not in dropouts],
        [(names[a], names[b]) for a, b in (_bridged(filtered) if len(live) > 1 else ())],
        _mains(parts, sfreq),
        {} if delays is None else dict(zip(names, (delays / sfreq).tolist(), strict=True)),
    )
