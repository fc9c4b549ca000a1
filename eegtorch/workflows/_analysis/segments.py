"""The stretches of signal that an analysis measures."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eegtorch._channels import positions
from eegtorch._errors import InputError
from eegtorch._wording import by_reason
from eegtorch.data import (
    EPOCH_EDGE,
    ChannelMap,
    Entry,
    Pipeline,
    Preprocessing,
    Recording,
    Windowing,
    clean_spans,
    prepare,
)
from eegtorch.workflows._shared.progress import LOG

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


@dataclass(frozen=True, eq=False)
class Segments:
    """An entry's windows, or its whole good signal as one: ``(segments, channels, times)``."""

    data: np.ndarray
    sfreq: float
    ch_names: list[str]
    onsets: np.ndarray
    cues: np.ndarray

    @classmethod
    def whole(cls, recording: Recording, onset: float) -> "Segments":
        names = list(recording.ch_names)
        return cls(recording.data[None], recording.sfreq, names, np.array([onset]), np.array([""]))

    @property
    def duration(self) -> float:
        return self.data.shape[-1] / self.sfreq

    @property
    def flat(self) -> np.ndarray:
        return (np.ptp(self.data, axis=-1) == 0).all(0)

    def by_cue(self) -> dict[str, "Segments"]:
        chosen = {str(cue): self.cues == cue for cue in np.unique(self.cues)}
        return {
            cue: replace(self, data=self.data[rows], onsets=self.onsets[rows], cues=self.cues[rows])
            for cue, rows in chosen.items()
        }


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """End to end. Each part is tilted to start and end at zero, so that there is no jump."""
    if len(parts) == 1:
        return parts[0]
    return np.hstack([x - np.linspace(x[:, 0], x[:, -1], x.shape[1], axis=1) for x in parts])


def _whole(entry: Entry, preprocessing: Preprocessing, notes: Notes) -> Segments | None:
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
        return Segments(data, first.sfreq, names, np.array(onsets), np.array(cues))
    if len(spans) > 1:
        notes.add(f"{entry.name} has gaps; its {len(spans)} good stretches are joined.")
    return Segments.whole(replace(first, data=_joined([part.data for part in parts])), onsets[0])


def segments_of(
    entry: Entry, preprocessing: Preprocessing, windowing: Windowing | None, notes: Notes
) -> Segments | None:
    """Without ``windowing``, epochs stay apart. None, with a note, if nothing can be used."""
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
    return Segments(cut.data, cut.sfreq, list(cut.ch_names), cut.onsets, np.array(cut.cues))


def windowing_of(settings: Mapping[str, Any]) -> Windowing | None:
    """The ``windows`` settings of a command, in which no duration means whole recordings."""
    if settings["duration"] is not None:
        return Windowing(**settings)
    if given := [key for key, value in settings.items() if value]:
        raise InputError(f"windows.{given[0]} needs windows.duration, in seconds.")
    return None
