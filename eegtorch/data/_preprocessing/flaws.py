"""Which samples of a recording can be used, and why the others cannot."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegtorch.data._recording import BAD_MARK, BREAK_MARK, EPOCH_EDGE, Recording

NOT_A_NUMBER, FLAT, MARKED_BAD = "NaN samples", "flat signal", "BAD annotation"
ACROSS_GAP, ACROSS_EPOCHS = "gap", "past the epoch's end"
_FEWEST_STILL = 16
_GLANCE, _DEAD_SHARE, _DEAD_VOLTS = 1000, 0.01, 1e-6


class Flaw(NamedTuple):
    """Unusable samples from ``start`` to ``stop``; if these are equal, a break before ``start``."""

    start: int
    stop: int
    reason: str


def runs(mask: np.ndarray) -> np.ndarray:
    """``(runs, 2)``: where each run of true values starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def shortest_flat(sfreq: float) -> int:
    """For how many samples all channels must stand still to count as padding."""
    return max(8, round(0.1 * sfreq))


def _flat_runs(rows: Sequence[np.ndarray], shortest: int) -> np.ndarray:
    """Where every channel stands still. The first few usually settle that there are none."""
    still = np.ones(max(len(rows[0]) - 1, 0), bool)
    for row in rows:
        still &= row[1:] == row[:-1]
        if np.count_nonzero(still) < shortest - 1:
            return np.empty((0, 2), int)
    spans = runs(still) + np.array([0, 1])
    return spans[spans[:, 1] - spans[:, 0] >= shortest]


def dead_channels(parts: Sequence[np.ndarray]) -> list[int]:
    """Those that stand still in each stretch, or move by next to nothing beside the others."""

    def spread(x: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((x - x[..., :1]).std(-1), nan=np.inf)

    if max(x.shape[1] for x in parts) < _FEWEST_STILL:
        return []
    glance = np.max([spread(x[:, :: max(x.shape[1] // _GLANCE, 1)]) for x in parts], 0)
    least = min(np.median(glance) * _DEAD_SHARE, _DEAD_VOLTS)
    suspects = np.flatnonzero(glance <= least).tolist()
    return [k for k in suspects if all(spread(x[k]) <= least for x in parts)]


def still_in_windows(
    data: np.ndarray, starts: np.ndarray, length: int
) -> Iterator[tuple[int, list[int]]]:
    """Each window in which channels do not move at all, and those channels."""
    stops = np.minimum(starts + length, data.shape[1])
    windows = np.flatnonzero((starts >= 0) & (stops - starts >= _FEWEST_STILL))
    starts, stops = starts[windows], stops[windows]
    # The ends and the middle clear nearly every other.
    first = data[:, starts]
    alike = (first == data[:, stops - 1]) & (first == data[:, (starts + stops) // 2])
    for k in np.flatnonzero(alike.any(0)):
        samples, suspects = data[:, starts[k] : stops[k]], np.flatnonzero(alike[:, k]).tolist()
        if still := [row for row in suspects if (samples[row] == first[row, k]).all()]:
            yield int(windows[k]), still


def keep_flat(data: np.ndarray, rows: Sequence[int]) -> np.ndarray:
    """Undo what filters and a reference have put into channels that had no signal."""
    if stirred := [k for k in rows if data.shape[1] and np.ptp(data[k]) > 0]:
        data = data.copy()
        data[stirred] = 0
    return data


def missing_samples(rows: Sequence[np.ndarray], first: int = 0) -> list[Flaw]:
    finite = np.ones(len(rows[0]), bool)
    for row in rows:
        finite &= np.isfinite(row)
    return [Flaw(first + a, first + b, NOT_A_NUMBER) for a, b in runs(~finite).tolist()]


def break_sample(position: float) -> int:
    """The first sample after a break. EEGLAB's boundaries lie between two."""
    return int(np.ceil(position - 0.25))


def find_flaws(
    recording: Recording, channels: Sequence[int], first: int, last: int, cues: Sequence[str] = ()
) -> list[Flaw]:
    """The flaws of these channels between two samples, in order.

    ``cues`` are never flaws, even if called ``bad``: that would let a class choose its samples.
    """
    rows, sfreq = [recording.data[k, first:last] for k in channels], recording.sfreq
    flat = _flat_runs(rows, shortest_flat(sfreq)).tolist() if rows else []
    flaws = missing_samples(rows, first) if rows else []
    flaws += [Flaw(first + a, first + b, FLAT) for a, b in flat]
    for onset, duration, name in (event for event in recording.events if event.name not in cues):
        start = round(onset * sfreq)
        if BREAK_MARK.match(name):
            start = break_sample(onset * sfreq)  # Its duration is that of what was cut out.
            if first < start < last:
                flaws.append(
                    Flaw(start, start, ACROSS_EPOCHS if name == EPOCH_EDGE else ACROSS_GAP)
                )
        elif BAD_MARK.match(name):
            stop = max(round((onset + duration) * sfreq), start + 1)
            if start < last and stop > first:
                flaws.append(Flaw(max(start, first), min(stop, last), MARKED_BAD))
    return sorted(flaws)


def good_stretches(flaws: Sequence[Flaw], first: int, last: int) -> list[tuple[int, int]]:
    """What the flaws, which are in order, leave of the samples from ``first`` to ``last``."""
    stretches = []
    for start, stop, _ in [*flaws, Flaw(last, last, "")]:
        if start > first:
            stretches.append((first, start))
        first = max(first, stop)
    return stretches
