"""From chunks of any size to the windows that ``prepare`` would cut from the whole signal."""

from bisect import insort
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eegtorch._errors import InputError
from eegtorch._wording import listed
from eegtorch.data import (
    CausalPreprocessor,
    Pipeline,
    Projection,
    at_electrodes,
    finish_windows,
    fixed_projection,
    keep_flat,
    shortest_flat,
)

_LATE_CUE_SECONDS = 5.0


@dataclass(frozen=True, eq=False)
class Layout:
    """What the chunks that follow hold. If ``cued``, windows start at the cues that come along.

    Otherwise they are evenly spaced, until a cue comes after all.
    """

    name: str
    ch_names: list[str]
    sfreq: float
    cued: bool = False
    locations: Mapping[str, np.ndarray] = field(default_factory=dict)
    bads: Sequence[str] = ()


class Chunk(NamedTuple):
    """``data`` is ``(channels, times)`` in volts; it ``follows`` on from the last chunk or not.

    ``onset`` and ``cues`` are in seconds from the stream's first sample. ``arrived`` is the
    performance counter's time, and ``clock`` is LSL's time of the first sample.
    """

    data: np.ndarray
    onset: float
    follows: bool
    arrived: float
    cues: Sequence[float] = ()
    clock: float | None = None


class Notice(NamedTuple):
    event: str
    message: str


class Window(NamedTuple):
    onset: float
    data: np.ndarray


class LiveWindows:
    """Missing or flat samples restart the filters, and a break also restarts the windows' grid."""

    def __init__(self, pipeline: Pipeline, layout: Layout) -> None:
        self._settings, self._cut, self._layout = pipeline.preprocessing, pipeline.windowing, layout
        self._steps = CausalPreprocessor(
            at_electrodes(self._settings, layout.ch_names),
            layout.ch_names,
            layout.sfreq,
            name=layout.name,
            locations=layout.locations,
            bads=layout.bads,
        )
        self._electrodes, self.sfreq = self._steps.ch_names, self._steps.sfreq
        self._regions = self._projection([])
        self.ch_names = self._regions.names if self._regions else self._electrodes
        self.delay = self._steps.delay
        self.length = round(self._cut.duration * self.sfreq)
        self._step = round((self._cut.step or self._cut.duration) * self.sfreq)
        if self._step < 1:
            raise InputError(f"step must span a sample at {self.sfreq:g} Hz.")
        slack = _LATE_CUE_SECONDS + max(-self._cut.offset, 0) if self._cut.cues else 0
        self._history = self.length + round(slack * self.sfreq)
        self._flat = shortest_flat(layout.sfreq)
        self._last, self._repeats = np.full((len(self._steps.channels.rows), 1), np.nan), 0
        # The buffer begins at the output sample `_first`, and is None during unusable samples.
        self._buffer: np.ndarray | None = None
        self._first, self._usable = 0, True
        self._starts: list[int] = []
        self.cued = layout.cued
        # For each channel, the source's sample since which it has not moved.
        self._still_since, self._flat_rows = np.zeros(len(self._last)), list[int]()

    def _projection(self, flat: list[str]) -> Projection | None:
        layout = self._layout
        return fixed_projection(
            self._settings, self._electrodes, layout.locations, [*layout.bads, *flat]
        )

    def _usable_samples(self, data: np.ndarray, position: int) -> np.ndarray:
        needed = data[self._steps.channels.rows]
        each = needed != np.hstack([self._last, needed[:, :-1]])
        moves, times = each.any(0), np.arange(data.shape[1])
        last_move = position + times[-1] - each[:, ::-1].argmax(1)
        self._still_since = np.where(each.any(1), last_move, self._still_since)
        repeats = times + 1 - np.maximum.accumulate(np.where(moves, times, -self._repeats))
        self._last, self._repeats = needed[:, -1:], int(repeats[-1])
        return np.isfinite(needed).all(0) & (repeats < self._flat)

    def _output_sample(self, source_sample: int) -> int:
        return round(source_sample * (self.sfreq / self._layout.sfreq))

    def _flat_in(self, onset: float) -> Iterator[Notice]:
        """Find the channels that have stood still since a window began, and name new ones."""
        still = np.flatnonzero(self._still_since <= round(onset * self._layout.sfreq))
        flat_before, self._flat_rows = self._flat_rows, self._steps.channels.outputs(still.tolist())
        if new := [self._electrodes[k] for k in self._flat_rows if k not in flat_before]:
            yield Notice("flat", f"There is no signal in {listed(new)} from {onset:.2f} s.")
        if self._regions and flat_before != self._flat_rows:
            with suppress(InputError):  # With too few left, the notices have to do.
                self._regions = self._projection([self._electrodes[k] for k in self._flat_rows])

    def _completed(self, buffer: np.ndarray) -> Iterator[Window | Notice]:
        while self._starts and self._starts[0] + self.length <= self._first + buffer.shape[1]:
            start = self._starts.pop(0)
            if not self.cued:
                self._starts.append(start + self._step)
            onset = start / self.sfreq
            if start < self._first:
                if self.cued:
                    yield Notice("dropped", f"The window at {onset:.2f} s lacks samples.")
                continue
            yield from self._flat_in(onset)
            samples = keep_flat(buffer[:, start - self._first :][:, : self.length], self._flat_rows)
            window, keep = finish_windows(samples, self._settings, self.sfreq)
            if keep:
                window = self._regions.apply(window) if self._regions else window
                yield Window(onset, window.astype(np.float32))
            else:
                yield Notice("dropped", f"The window at {onset:.2f} s exceeds preprocess.reject.")

    def end(self) -> Iterator[Window | Notice]:
        """The windows that only lacked the samples held back, when a good stretch ends."""
        buffer, self._buffer = self._buffer, None
        if buffer is not None:
            yield from self._completed(np.hstack([buffer, self._steps.flush()]))

    def push(self, chunk: Chunk) -> Iterator[Window | Notice]:
        position = round(chunk.onset * self._layout.sfreq)
        if not chunk.follows:
            yield from self.end()
            self._repeats = 0
            if not self.cued:
                self._starts = [self._output_sample(position)]
        if chunk.cues and not self.cued:
            self.cued, self._starts = True, []
            yield Notice("marker", f"From {chunk.onset:.2f} s on, windows start only at the cues.")
        for cue in chunk.cues:
            insort(self._starts, round((cue + self._cut.offset) * self.sfreq))
        if not chunk.data.shape[1]:
            if self._buffer is not None:  # A late cue may have all its samples already.
                yield from self._completed(self._buffer)
            return
        usable = self._usable_samples(chunk.data, position)
        edges = [0, *(np.flatnonzero(np.diff(usable)) + 1).tolist(), len(usable)]
        for start, stop in pairwise(edges):
            if usable[start] != self._usable:
                self._usable = bool(usable[start])
                when = f"{(position + start) / self._layout.sfreq:.2f} s"
                if self._usable:
                    yield Notice("resumed", f"The signal is back at {when}.")
                else:
                    yield Notice("dropout", f"The signal is missing, flat or marked bad at {when}.")
            if not self._usable:
                yield from self.end()
                continue
            if self._buffer is None:
                self._steps.reset()
                self._buffer = np.empty((len(self._electrodes), 0))
                self._first = self._output_sample(position + start)
            buffer = np.hstack([self._buffer, self._steps.push(chunk.data[:, start:stop])])
            yield from self._completed(buffer)
            spare = max(buffer.shape[1] - self._history, 0)
            self._buffer, self._first = buffer[:, spare:], self._first + spare
