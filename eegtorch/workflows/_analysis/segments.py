"""The stretches of signal that an analysis measures."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from eegtorch._channels import component_names
from eegtorch._errors import InputError
from eegtorch._settings import warned_of
from eegtorch._wording import by_reason
from eegtorch.data import (
    BAD_SEGMENTS,
    EPOCH_EDGE,
    Entry,
    Pipeline,
    Preprocessing,
    Recording,
    Windowing,
    Windows,
    missing_cues,
    peripheral_signals,
    prepare,
    preprocessed,
    threshold_advice,
    viewed_spans,
)
from eegtorch.workflows._shared.notes import Notes

_SHORTEST_SPAN, _SHORTEST_EPOCH = 0.5, 0.1  # seconds; the second applies if nothing is longer
_MATCHED = 8  # samples
_LONG_SECONDS, _LONG_VALUES = 600, 2**25
_BYTES_A_PROCESS, _BYTES_A_SAMPLE, _BYTES_IF_LONG = 2**28, 64, 20
_BY_SEGMENT = ("data", "minor", "onsets", "starts")


@dataclass(frozen=True, eq=False)
class Segments(Windows):
    """``starts`` counts samples of the continuous signal, which shows where segments overlap.

    ``events`` has MNE's row for each, if they are its epochs. Each starts ``offset`` seconds after
    its cue. The last channels may be ``peripheral`` ones. Regions have their first components in
    ``data``, and any others in ``minor``, which only measures between groups look at.
    """

    starts: np.ndarray = field(repr=False)
    events: np.ndarray | None = field(default=None, repr=False)
    offset: float = 0.0
    peripheral: tuple[str, ...] = ()
    minor: np.ndarray | None = field(default=None, repr=False)

    @property
    def wide_names(self) -> list[str]:
        regions = self.ch_names[: len(self.ch_names) - len(self.peripheral)]
        count = 1 if self.minor is None else 1 + self.minor.shape[1] // len(regions)
        return [*self.ch_names, *component_names(regions, count)[len(regions) :]]

    @property
    def wide(self) -> "Segments":
        """With the ``minor`` components as further channels."""
        if self.minor is None:
            return self
        data = np.concatenate([self.data, self.minor], 1)
        return replace(self, data=data, ch_names=self.wide_names, peripheral=(), minor=None)

    @property
    def eeg(self) -> "Segments":
        return replace(self.without(self.peripheral), peripheral=())

    @property
    def overlap(self) -> int:
        """How many segments on the first one lies that shares no sample; 1 if none overlap."""
        steps = np.diff(self.starts)
        steps, length = steps[steps > 0], self.data.shape[-1]
        # One sample in common, as MNE's epochs often have, does not count.
        return max(1, math.ceil((length - 1) / np.quantile(steps, 0.25))) if len(steps) else 1

    def followed_by(self, others: Sequence["Segments"]) -> "Segments":
        every = [self, *others]
        arrays: dict[str, Any] = {
            key: np.concatenate([vars(s)[key] for s in every])
            for key in _BY_SEGMENT
            if vars(self)[key] is not None
        }
        return replace(self, cues=sum((s.cues for s in every), ()), events=None, **arrays)

    def chosen(self, rows: Any) -> "Segments":
        return replace(
            self,
            data=self.data[rows],
            minor=None if self.minor is None else self.minor[rows],
            onsets=self.onsets[rows],
            cues=tuple(np.array(self.cues)[rows].tolist()),
            starts=self.starts[rows],
            events=None if self.events is None else self.events[rows],
        )

    def without(self, names: Iterable[str]) -> "Segments":
        is_kept = ~np.isin(self.ch_names, list(names))
        ch_names = np.array(self.ch_names)[is_kept].tolist()
        return (
            self if is_kept.all() else replace(self, data=self.data[:, is_kept], ch_names=ch_names)
        )

    def in_pieces(self, length: int) -> "Segments":
        """Each cut into as many pieces of ``length`` samples as it holds."""
        count = self.data.shape[-1] // length

        def cut(data: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [np.stack(np.split(x[:, : count * length], count, 1)) for x in data]
            )

        offsets, cues = length * np.arange(count), tuple(np.repeat(self.cues, count).tolist())
        onsets, starts = self.onsets[:, None] + offsets / self.sfreq, self.starts[:, None] + offsets
        return replace(
            self,
            data=cut(self.data),
            minor=None if self.minor is None else cut(self.minor),
            onsets=onsets.ravel(),
            cues=cues,
            starts=starts.ravel(),
            events=None,
        )

    def each_sample_once(self) -> np.ndarray:
        """(segments, times): a sample counts in the segment whose middle it is nearest to."""
        length = self.data.shape[-1]
        borders = (self.starts[:-1] + self.starts[1:] + length) / 2
        times = self.starts[:, None] + np.arange(length)
        return np.searchsorted(borders, times, side="right") == np.arange(len(times))[:, None]


def is_long(shape: Sequence[int], sfreq: float) -> bool:
    """Whether one segment of ``(..., channels, times)`` is so large that memory must be spared."""
    return shape[-1] >= _LONG_SECONDS * sfreq and shape[-2] * shape[-1] > _LONG_VALUES


def bytes_to_measure(samples: int) -> int:
    """Roughly, for a process with a recording that has so many in all its channels."""
    spared = max(_BYTES_A_SAMPLE * _LONG_VALUES, _BYTES_IF_LONG * samples)
    return _BYTES_A_PROCESS + min(_BYTES_A_SAMPLE * samples, spared)


def without_offset(data: np.ndarray) -> np.ndarray:
    """Float32. An amplifier's offset goes first, or it would use up the precision."""
    first = data[..., :1]
    if data.dtype == np.float32 and data.flags.carray and not first.any():
        return data
    return np.subtract(data, first, out=np.empty(data.shape, np.float32), casting="same_kind")


def compact(segments: Segments) -> Segments:
    """A long segment in half the memory, and apart from its recording."""
    if not is_long(segments.data.shape, segments.sfreq):
        return segments
    minor = None if segments.minor is None else without_offset(segments.minor)
    return replace(segments, data=without_offset(segments.data), minor=minor)


def roomy_dtype(segments: Segments) -> type[np.floating]:
    """For a changed copy: float64, unless memory must be spared."""
    return np.float32 if is_long(segments.data.shape, segments.sfreq) else np.float64


def is_flat(segments: Windows) -> np.ndarray:
    """(segments, channels)"""
    return np.ptp(segments.data, axis=-1) == 0


def by_cue(segments: Segments) -> dict[str, Segments]:
    cues = sorted(set(segments.cues))
    if len(cues) == 1:
        return {cues[0]: segments}
    return {cue: segments.chosen(np.array(segments.cues) == cue) for cue in cues}


def _as_one(recording: Recording, data: np.ndarray, onset: float) -> Windows:
    return Windows(data[None], np.array([onset]), ("",), recording.sfreq, recording.ch_names, {})


def _overlap(earlier: np.ndarray, later: np.ndarray) -> int:
    """How many samples end one epoch and begin the next, whatever baseline or trend each lost."""
    bends, head = np.diff(earlier, 2), np.diff(later[:, : _MATCHED + 2], 2)
    if min(bends.shape[1], head.shape[1]) < _MATCHED or not head.any():
        return 0
    slack = 1e-3 * abs(head).max()
    for k in np.flatnonzero((abs(bends[:, : 1 - _MATCHED] - head[:, :1]) <= slack).all(0)):
        if (abs(bends[:, k : k + _MATCHED] - head) <= slack).all():
            return earlier.shape[1] - int(k)
    return 0


def _placed(cut: Windows, recording: Recording) -> Segments:
    """Epochs lie end to end in a recording, so only their samples tell if they overlapped."""
    starts, events = np.round(cut.onsets * cut.sfreq).astype(int), None
    edges = [round(e.onset * recording.sfreq) for e in recording.events if e.name == EPOCH_EDGE]
    epoch = np.searchsorted(edges, np.round(cut.onsets * recording.sfreq), side="right")
    if edges:
        overlaps = [_overlap(*pair) for pair in pairwise(np.split(recording.data, edges, 1))]
        earlier = np.cumsum([0, *overlaps]) * cut.sfreq / recording.sfreq
        starts -= np.round(earlier[epoch]).astype(int)
    epoch_events = recording.epoch_events
    if (
        epoch_events is not None
        and len(epoch_events) == len(edges) + 1
        and len(set(epoch)) == len(epoch)
    ):
        events = epoch_events[epoch]
    return Segments(**vars(cut), starts=starts, events=events)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """End to end. Each part is tilted to start and end at zero, so that there is no jump."""
    if len(parts) == 1:
        return parts[0]
    return np.hstack([x - np.linspace(x[:, 0], x[:, -1], x.shape[1], axis=1) for x in parts])


def _with_rows(data: np.ndarray, beside: np.ndarray, onset: float, sfreq: float) -> np.ndarray:
    """``data`` from ``onset`` seconds on, above the same samples of what is ``beside`` the EEG."""
    if not len(beside):
        return data
    samples = round(onset * sfreq) + np.arange(data.shape[1])
    return np.vstack([data, beside.take(samples, 1, mode="clip")], dtype=data.dtype)


def _whole(
    entry: Entry, preprocessing: Preprocessing, beside: np.ndarray, notes: Notes
) -> Windows | str:
    if preprocessing.reject:
        notes.add("preprocess.reject drops windows, so it does nothing without windows.duration.")
    spans = viewed_spans(entry, preprocessing, _SHORTEST_SPAN)
    spans = spans or viewed_spans(entry, preprocessing, _SHORTEST_EPOCH)
    if not spans:
        return f"it has no good stretch of {_SHORTEST_EPOCH:g} s"
    (onsets, parts), first = zip(*spans, strict=True), spans[0][1]
    arrays = [_with_rows(part.data, beside, onset, first.sfreq) for onset, part in spans]
    is_epoched = any(event.name == EPOCH_EDGE for event in parts[-1].events)
    if is_epoched and len({part.duration for part in parts}) == 1:
        cues = [next((e.name for e in p.events if e.name != EPOCH_EDGE), "") for p in parts]
        data, names = np.stack(arrays), list(first.ch_names)
        return Windows(data, np.array(onsets), tuple(cues), first.sfreq, names, {})
    if len(spans) > 1 and any(event.name in BAD_SEGMENTS for event in entry.read().events):
        notes.add("The good stretches between a cleaned recording's bad segments are joined.")
    elif len(spans) > 1:
        notes.add(f"{entry.name} has gaps; its {len(spans)} good stretches are joined.")
    return _as_one(first, _joined(arrays), onsets[0])


def _first_samples(entry: Entry, preprocessing: Preprocessing, count: int, notes: Notes) -> Windows:
    """``count`` samples from the entry's start, whatever they hold and wherever it stops."""
    recording = preprocessed(entry.read(), preprocessing, entry)
    first = round((entry.start or 0) * recording.sfreq)
    data = recording.data[:, first : first + count]
    if not data.size or np.isnan(data).any():
        raise InputError(f"{entry.name} lacks some of its first {count} samples; set samples=null.")
    if data.shape[1] < count:
        notes.add(f"Some recordings are shorter than samples={count}.")
    return _as_one(recording, data, first / recording.sfreq)


def _windows(
    entry: Entry, preprocessing: Preprocessing, windowing: Windowing, notes: Notes
) -> Windows | str:
    cut = prepare(entry, Pipeline(preprocessing, windowing))
    if not len(cut.data):
        why = f"dropped: {by_reason(cut.dropped)}" if cut.dropped else "it is too short"
        if not cut.dropped and entry.stop is not None:
            why = f"the manifest gives it only {entry.stop - (entry.start or 0):g} s of its file"
        advice = threshold_advice(cut.dropped, preprocessing)
        return f"it has no window of {windowing.duration:g} s ({why}). {advice}".rstrip(". ")
    if lack := missing_cues(entry.read(), list(entry.cue_labels or windowing.cues)):
        notes.add(lack, logged=True)
    return cut


def _epoch_offset(recording: Recording) -> float:
    """Where the first epoch starts, in seconds from its event."""
    first = next((event for event in recording.events if event.name not in BAD_SEGMENTS), None)
    is_epoched = any(event.name == EPOCH_EDGE for event in recording.events)
    return -first.onset if first and is_epoched and first.name != EPOCH_EDGE else 0.0


def segments_of(
    entry: Entry,
    preprocessing: Preprocessing,
    windowing: Windowing | None,
    notes: Notes,
    samples: int | None = None,
    rectify: bool | Sequence[str] = False,
) -> Segments | str:
    """An entry's windows, or else its first ``samples``, its epochs or all its good signal as one.

    If nothing can be used, the reason, which is also noted.
    """
    recording, beside = entry.read(), np.empty((0, 0))
    if recording.peripheral or rectify:
        beside = peripheral_signals(recording, preprocessing, rectify)
    if windowing is not None:
        cut = _windows(entry, preprocessing, windowing, notes)
    elif samples:
        cut = _first_samples(entry, preprocessing, samples, notes)
    else:
        cut = _whole(entry, preprocessing, beside, notes)
    for text in warned_of():
        notes.add(text, logged=True)
    if isinstance(cut, str):
        notes.add(f"{entry.name} is left out: {cut}.")
        return cut
    if len(beside) and (windowing is not None or samples):
        each = zip(cut.data, cut.onsets, strict=True)
        cut = replace(cut, data=np.stack([_with_rows(x, beside, t, cut.sfreq) for x, t in each]))
    names, minor = cut.ch_names, None
    if (preprocessing.components or 1) > 1:
        further = np.arange(len(names) // (preprocessing.components or 1), len(names))
        names, minor = names[: further[0]], cut.data[:, further]
        cut = replace(cut, data=np.delete(cut.data, further, 1))
    return replace(
        _placed(cut, recording),
        minor=minor,
        ch_names=[*names, *recording.peripheral],
        offset=_epoch_offset(recording) if windowing is None else windowing.offset,
        peripheral=tuple(recording.peripheral),
    )
