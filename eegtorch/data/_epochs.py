"""The epochs of a recording, which lie end to end in its samples."""

from dataclasses import replace

import numpy as np

from eegtorch.data._recording import EPOCH_EDGE, Event, Recording, marks_flaw

# The column of the metadata with each epoch's place among those that the user gave.
EPOCH_NUMBER = "#"


def is_epoched(recording: Recording) -> bool:
    if recording.epoch_events is not None or recording.metadata:
        return True
    return any(event.name == EPOCH_EDGE for event in recording.events)


def epoch_bounds(recording: Recording) -> np.ndarray:
    """Each epoch's first sample, and then the recording's length."""
    edges = [event.onset for event in recording.events if event.name == EPOCH_EDGE]
    inner = np.round(np.sort(edges) * recording.sfreq).astype(int)
    return np.array([0, *inner, recording.data.shape[-1]])


def epochs_at(recording: Recording, seconds: np.ndarray) -> np.ndarray:
    """The epoch in which each of these times lies."""
    samples = np.round(np.asarray(seconds) * recording.sfreq)
    return np.searchsorted(epoch_bounds(recording)[1:-1], samples, side="right")


def _events_by_epoch(recording: Recording) -> dict[int, list[Event]]:
    events = [event for event in recording.events if event.name != EPOCH_EDGE]
    owners = epochs_at(recording, np.array([event.onset for event in events]))
    by_epoch: dict[int, list[Event]] = {}
    for owner, event in zip(owners.tolist(), events, strict=True):
        by_epoch.setdefault(owner, []).append(event)
    return by_epoch


def epoch_zeros(recording: Recording) -> np.ndarray:
    """Each epoch's time 0 in seconds: its event or, without one, its start."""
    zeros = epoch_bounds(recording)[:-1] / recording.sfreq
    for epoch, events in _events_by_epoch(recording).items():
        if onsets := [event.onset for event in events if not marks_flaw(event.name)]:
            zeros[epoch] = min(onsets)
    return zeros


def holds_trials(recording: Recording) -> bool:
    """Whether its epochs are separate trials, and not a continuous recording cut to pieces."""
    if not is_epoched(recording):
        return False
    if recording.epoch_events is None:
        return True
    steps = np.diff(recording.epoch_events[:, 0])
    # MNE numbers the epochs of an array 0, 1, 2.
    is_regular = len(steps) > 0 and steps.min() > 1 and (steps - steps.min() <= 1).mean() > 0.5
    return not (is_regular and steps.min() <= np.diff(epoch_bounds(recording)).max())


def with_epochs(recording: Recording, chosen: np.ndarray, name: str) -> Recording:
    """A recording of some of the epochs."""
    bounds, sfreq = epoch_bounds(recording), recording.sfreq
    by_epoch, events, start = _events_by_epoch(recording), [], 0
    for epoch in chosen:
        if start:
            events.append(Event(start / sfreq, 0.0, EPOCH_EDGE))
        shift = float(start - bounds[epoch]) / sfreq
        events += [event._replace(onset=event.onset + shift) for event in by_epoch.get(epoch, ())]
        start += int(bounds[epoch + 1] - bounds[epoch])

    def cut(signal: np.ndarray) -> np.ndarray:
        return np.concatenate([signal[..., bounds[k] : bounds[k + 1]] for k in chosen], -1)

    own_events = recording.epoch_events
    return replace(
        recording,
        data=cut(recording.data),
        name=name,
        events=tuple(events),
        eog=None if recording.eog is None else cut(recording.eog),
        peripheral={key: cut(signal) for key, signal in recording.peripheral.items()},
        epoch_events=None if own_events is None else own_events[chosen],
        metadata={key: cells[chosen] for key, cells in recording.metadata.items()},
    )
