"""The stretches of signal that an analysis measures."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from eegtorch._channels import positions
from eegtorch._errors import InputError
from eegtorch._wording import LOG, by_reason
from eegtorch.data import (
    EPOCH_EDGE,
    ChannelMap,
    Entry,
    Pipeline,
    Preprocessing,
    Recording,
    Windowing,
    Windows,
    clean_spans,
    prepare,
    preprocess,
)

_SHORTEST_SPAN, _SHORTEST_EPOCH = 0.5, 0.1  # seconds; the second applies if nothing is longer


class Notes(list[str]):
    """Warnings, each logged once and kept for the report."""

    def add(self, text: str) -> None:
        if text not in self:
            LOG.warning("%s", text)
            self.append(text)

    def name(self, text: str, names: Iterable[str]) -> None:
        """Add ``text`` and the names, if there are any."""
        if listed := ", ".join(dict.fromkeys(names)):
            self.add(f"{text}: {listed}.")


def scalp_positions(ch_names: list[str], entry: Entry, notes: Notes) -> np.ndarray:
    """By the channels' names or, where those fail, as the entry's file records them."""
    points = positions(ch_names)
    if np.isnan(points).any():
        own = entry.read()
        channels = ChannelMap(Preprocessing(), own.ch_names, own.name, own.locations)
        points = channels.points(ch_names)
    notes.name(
        "These channels have no known position, so they are in the tables but not on the heads",
        (name for name, point in zip(ch_names, points, strict=True) if np.isnan(point).any()),
    )
    return points


def flat_channels(segments: Windows) -> np.ndarray:
    return np.array(segments.ch_names)[(np.ptp(segments.data, axis=-1) == 0).all(0)]


def by_cue(segments: Windows) -> dict[str, Windows]:
    chosen = {cue: np.array(segments.cues) == cue for cue in sorted(set(segments.cues))}
    return {
        cue: replace(
            segments, data=segments.data[k], onsets=segments.onsets[k], cues=(cue,) * k.sum()
        )
        for cue, k in chosen.items()
    }


def _as_one(recording: Recording, data: np.ndarray, onset: float) -> Windows:
    return Windows(data[None], np.array([onset]), ("",), recording.sfreq, recording.ch_names, {})


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """End to end. Each part is tilted to start and end at zero, so that there is no jump."""
    if len(parts) == 1:
        return parts[0]
    return np.hstack([x - np.linspace(x[:, 0], x[:, -1], x.shape[1], axis=1) for x in parts])


def _whole(entry: Entry, preprocessing: Preprocessing, notes: Notes) -> Windows | None:
    if preprocessing.reject:
        notes.add("preprocess.reject drops windows, so it does nothing without windows.duration.")
    spans = clean_spans(entry, preprocessing, min_duration=_SHORTEST_SPAN)
    spans = spans or clean_spans(entry, preprocessing, min_duration=_SHORTEST_EPOCH)
    if not spans:
        notes.add(f"{entry.name} is left out: it has no good stretch of {_SHORTEST_EPOCH:g} s.")
        return None
    (onsets, parts), first = zip(*spans, strict=True), spans[0][1]
    is_epoched = any(event.name == EPOCH_EDGE for event in parts[-1].events)
    if is_epoched and len({part.duration for part in parts}) == 1:
        cues = [next((e.name for e in p.events if e.name != EPOCH_EDGE), "") for p in parts]
        data, names = np.stack([part.data for part in parts]), list(first.ch_names)
        return Windows(data, np.array(onsets), tuple(cues), first.sfreq, names, {})
    if len(spans) > 1:
        notes.add(f"{entry.name} has gaps; its {len(spans)} good stretches are joined.")
    return _as_one(first, _joined([part.data for part in parts]), onsets[0])


def _first_samples(entry: Entry, preprocessing: Preprocessing, count: int, notes: Notes) -> Windows:
    """``count`` samples from the entry's start, whatever they hold and wherever it stops."""
    recording = preprocess(entry.read(), preprocessing)
    first = round((entry.start or 0) * recording.sfreq)
    data = recording.data[:, first : first + count]
    if not data.size or np.isnan(data).any():
        raise InputError(f"{entry.name} lacks some of its first {count} samples; set samples=null.")
    if data.shape[1] < count:
        notes.add(f"Some recordings are shorter than samples={count}, and are measured whole.")
    return _as_one(recording, data, first / recording.sfreq)


def segments_of(
    entry: Entry,
    preprocessing: Preprocessing,
    windowing: Windowing | None,
    notes: Notes,
    samples: int | None = None,
) -> Windows | None:
    """An entry's windows, or else its first ``samples``, its epochs or all its good signal as one.

    None, with a note, if nothing can be used.
    """
    if windowing is None and samples:
        return _first_samples(entry, preprocessing, samples, notes)
    if windowing is None:
        return _whole(entry, preprocessing, notes)
    cut = prepare(entry, Pipeline(preprocessing, windowing))
    if not len(cut.data):
        why = f"dropped: {by_reason(cut.dropped)}" if cut.dropped else "it is too short"
        notes.add(
            f"{entry.name} is left out: it has no window of {windowing.duration:g} s ({why})."
        )
        return None
    if windowing.cues and not any(cut.cues):
        notes.add(f"{entry.name} has none of the cues {', '.join(windowing.cues)}.")
    return cut
