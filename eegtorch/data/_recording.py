"""One recording in memory."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

# The events that readers add where the next sample does not follow on from the last.
GAP = "BAD_gap"
EPOCH_EDGE = "EDGE epoch"
# Ours, and those of MNE, EEGLAB and BrainVision.
BREAK_MARK = re.compile(
    rf"{GAP}$|(bad |edge |\w+/)?boundary/?$|edge\b|(comment/)?new segment", re.IGNORECASE
)
BAD_MARK = re.compile(r"(comment/)?bad", re.IGNORECASE)


def marks_flaw(name: str) -> bool:
    return bool(BREAK_MARK.match(name) or BAD_MARK.match(name))


class Event(NamedTuple):
    """An annotation of a recording.

    Parameters
    ----------
    onset : float
        Seconds from the first sample.
    duration : float
        In seconds; 0 for an instant.
    name : str
        What cues are matched against. A name that starts with "bad", in any case, marks a span
        that no window may touch.

    Examples
    --------
    >>> from eegtorch.data import Event
    >>> cue = Event(4.0, 2.5, "left")
    >>> cue.onset + cue.duration
    6.5
    """

    onset: float
    duration: float
    name: str


@dataclass(frozen=True, eq=False)
class Recording:
    """The EEG channels of one recording, in memory.

    Parameters
    ----------
    data : ndarray
        ``(channels, times)`` in volts.
    sfreq : float
        The sampling rate in Hz.
    ch_names : list of str
        A name for each row of ``data``.
    events : tuple of Event
        The annotations.
    name : str
        What messages and tables call it; for a file, its path.
    eog : ndarray, optional
        The eye channels, ``(eye channels, times)`` in volts, at the same times.
    bads : tuple of str
        The channels that the file marks as bad.
    locations : mapping of str to ndarray
        The file's own electrode positions, ``(3,)`` by channel name.
    epoch_events : ndarray, optional
        The ``(epochs, 3)`` ``events`` array that epochs from MNE came with.
    peripheral : mapping of str to ndarray
        The ``(times,)`` channels that the reading option of this name asked for, in any unit. Only
        ``connectivity`` and ``compare`` use them.
    metadata : mapping of str to ndarray
        The ``(epochs,)`` columns of the ``metadata`` that epochs from MNE came with.

    Notes
    -----
    The fields are taken as they are. To have units converted, names made standard and channels
    that are not EEG left out, pass your array to :func:`read`.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.data import Event, Recording
    >>> volts = np.random.default_rng(0).normal(0, 1e-5, (2, 1000))
    >>> Recording(volts, 250.0, ["C3", "C4"], (Event(1.0, 0.0, "left"),)).duration
    4.0
    """

    data: np.ndarray = field(repr=False)
    sfreq: float
    ch_names: list[str]
    events: tuple[Event, ...] = field(default=(), repr=False)
    name: str = "the recording"
    eog: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    bads: tuple[str, ...] = field(default=(), kw_only=True)
    locations: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False, kw_only=True)
    epoch_events: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    peripheral: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False, kw_only=True)
    metadata: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False, kw_only=True)

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return self.data.shape[-1] / self.sfreq


def content_of(recording: Recording) -> list[Any]:
    """Plain values that change whenever the recording does."""
    arrays = [recording.data, recording.eog, *recording.locations.values()]
    return [recording.sfreq, recording.ch_names, recording.events, recording.bads] + [
        (a.shape, a.dtype, hashlib.sha256(np.ascontiguousarray(a).data).hexdigest())
        for a in arrays
        if a is not None
    ]
