"""One recording under two subjects, whatever its header, format, unit or start."""

from pathlib import Path

import numpy as np

from eegtorch._wording import listed
from eegtorch.data._corpus import Entry

_MARKS, _SAMPLES, _CHANNELS = 8, 48, 8
MOST_VALUES = 2**21  # of a recording's first windows, which are searched
# A step or a blink can look alike in two people, but its ups and downs by sample do not.
_ALIKE, _SAME_STEPS = 0.999, 0.9
_AT_ONCE, _MOST_NAMED = 1024, 3


def _marks(windows: np.ndarray) -> np.ndarray:
    """(marks, channels, samples) around the steepest moments, which a copy shares."""
    count, channels, length = windows.shape
    size, half = min(channels, _CHANNELS), _SAMPLES // 2
    if not count or length < 2 * _SAMPLES:
        return np.empty((0, size, _SAMPLES))
    x = windows[: max(1, MOST_VALUES // (channels * length))]
    x = x[:, np.linspace(0, channels - 1, size).astype(int), : MOST_VALUES // channels]
    steepness, marks = abs(np.diff(x)).sum(1), []
    steepness[:, :half] = steepness[:, -half:] = 0
    for _ in range(_MARKS):
        window, sample = np.unravel_index(steepness.argmax(), steepness.shape)
        if not steepness[window, sample] > 0:
            break
        steepness[window, max(sample - _SAMPLES, 0) : sample + _SAMPLES] = 0
        mark = x[window, :, sample - half : sample + half].astype(float)
        if (np.diff(mark) == 0).mean() < 0.5:  # Clipped signals are all alike.
            mark -= mark.mean(-1, keepdims=True)
            marks.append(mark / np.linalg.norm(mark, axis=-1, keepdims=True).clip(1e-30))
    return np.reshape([mark / np.linalg.norm(mark) for mark in marks], (-1, size, _SAMPLES))


class Copies:
    """Takes each entry's windows, which have the same channels and rate."""

    def __init__(self) -> None:
        self._owners: list[tuple[str, str]] = []
        self._marks: list[np.ndarray] = []

    def add(self, entry: Entry, windows: np.ndarray) -> None:
        for mark in _marks(windows).astype(np.float32):
            self._owners.append((entry.subject, Path(entry.name).name))
            self._marks.append(mark)

    def extend(self, other: "Copies") -> None:
        self._owners += other._owners
        self._marks += other._marks

    def _pairs(self) -> list[str]:
        if not self._marks:
            return []
        flat, pairs = np.reshape(self._marks, (len(self._marks), -1)), dict[str, None]()
        for start in range(0, len(flat), _AT_ONCE):
            alike = abs(flat[start : start + _AT_ONCE] @ flat[start:].T) > _ALIKE
            for first, second in start + np.argwhere(np.triu(alike, 1)):
                (subject, name), (other, other_name) = self._owners[first], self._owners[second]
                steps = np.diff(self._marks[first]) * np.diff(self._marks[second])
                if subject != other and max((steps >= 0).mean(), (steps <= 0).mean()) > _SAME_STEPS:
                    pairs[f"{name} ({subject}) and {other_name} ({other})"] = None
        return list(pairs)

    def described(self) -> str:
        """Empty if there are none."""
        if not (pairs := self._pairs()):
            return ""
        return (
            f"Recordings have the same samples as another subject's: {listed(pairs, _MOST_NAMED)}. "
            "Remove the copies, or give them one subject."
        )
