"""A Lab Streaming Layer source that outlives dropouts and restarts of its sender."""

import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError, import_extra
from eegtorch._wording import LOG
from eegtorch.data import (
    EEG,
    PLAUSIBLE_VOLTS,
    Reading,
    choose_channels,
    code_name,
    typical_amplitude,
    volts_per,
)
from eegtorch.workflows._streaming.cues import CueMatcher
from eegtorch.workflows._streaming.windows import Chunk, Layout, Notice

# Seconds. Python sees Ctrl-C only between calls into liblsl, so none waits for long.
_SEARCH, _POLL, _HANDSHAKE = 1.0, 0.1, 5.0
_MISSES = 3  # searches in a row that do not find a silent sender
_SILENCE = 2.0
_UNIT_SECONDS = 0.5
# mne-lsl reports a lost stream as a RuntimeError.
_CONNECTION_ERRORS = (RuntimeError, TimeoutError)


def import_lsl(purpose: str) -> ModuleType:
    return import_extra("mne_lsl.lsl", "lsl", purpose)


def _described(info: Any, key: str) -> list[str]:
    """A field of each channel, "" where the description lacks it."""
    values, channel = [], info.desc.child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child(key).first_child().value().strip())
        channel = channel.next_sibling()
    return [*values, *[""] * info.n_channels][: info.n_channels]


def _stated_volts(unit: str) -> float | None:
    """mne-lsl states a power of ten."""
    return 10.0 ** int(unit) if re.fullmatch(r"-?\d\d?", unit) else volts_per(unit)


def _in_volts(
    items: Iterator[Chunk | Notice], layout: Layout, scales: list[float | None]
) -> Iterator[Chunk | Notice]:
    """The first half second waits, as its amplitude checks the unit or stands in for it."""
    held: list[Chunk] = []
    factors, settled = np.array([scale or 1e-6 for scale in scales])[:, None], False
    low, high = PLAUSIBLE_VOLTS
    for item in items:
        if isinstance(item, Notice):
            yield item
            continue
        held.append(item)
        if not settled:
            data = np.hstack([chunk.data for chunk in held])
            if data.shape[1] < _UNIT_SECONDS * layout.sfreq:
                continue
            settled = typical_amplitude(data) > 0
            if settled and None in scales:
                unit, volts = (
                    ("microvolts", 1e-6) if typical_amplitude(data) > high else ("volts", 1.0)
                )
                factors = np.array([scale or volts for scale in scales])[:, None]
                LOG.info("%s states no unit and is read as %s; see read.unit.", layout.name, unit)
            if settled and not low <= (size := typical_amplitude(data * factors)) <= high:
                LOG.warning(
                    "%s has an implausible amplitude of %.2g µV; set read.unit if that is wrong.",
                    *(layout.name, size * 1e6),
                )
        yield from (chunk._replace(data=chunk.data * factors) for chunk in held)
        held.clear()


@dataclass(kw_only=True)
class LslSource:
    """``name`` is a stream's name or source ID; None takes the only stream of the type EEG."""

    name: str | None
    markers: str | None
    cues: Sequence[str]
    reading: Reading
    timeout: float
    reconnect: float | None
    max_gap: float
    cue_events: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._lsl = import_lsl("An LSL source")
        self._seen: list[str] = []
        self._marker_inlet: Any = None
        self._matcher = CueMatcher(self.cues, self.cue_events)
        # Where the next sample lies in the stream, and the time that it should be stamped with.
        self._onset, self._expected = 0.0, math.nan

    def _search(self, name: str | None) -> Any:
        streams = self._lsl.resolve_streams(_SEARCH)
        self._seen = sorted(f"{info.name} ({info.stype})" for info in streams)
        matching = [
            info
            for info in streams
            if (name in (info.name, info.source_id) if name else info.stype.upper() == "EEG")
        ]
        if len({(info.name, info.source_id) for info in matching}) > 1:
            listed = ", ".join(sorted(f"{info.name} (ID {info.source_id})" for info in matching))
            raise InputError(f"Several streams match: {listed}; choose with source=lsl:NAME_OR_ID.")
        return max(matching, key=lambda info: info.created_at, default=None)

    def _wait_for(self, name: str | None, seconds: float | None) -> Any:
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        while (info := self._search(name)) is None and time.monotonic() < deadline:
            pass
        return info

    def _required(self, name: str | None) -> Any:
        if (info := self._wait_for(name, self.timeout)) is None:
            raise InputError(
                f"No LSL stream {f'called {name}' if name else 'of the type EEG'} answered in "
                f"{self.timeout:g} s (found: {', '.join(self._seen) or 'none'}); start it, correct "
                "the name or raise timeout=."
            )
        return info

    def _inlet(self, info: Any, *, recover: bool) -> Any:
        inlet = self._lsl.StreamInlet(info, recover=recover, processing_flags=["clocksync"])
        inlet.open_stream(_HANDSHAKE)
        inlet.time_correction(_HANDSHAKE)
        return inlet

    def _layout(self, info: Any) -> tuple[Layout, list[int], list[float | None]]:
        """Also the rows of the EEG channels, and the volts in their units."""
        title, sfreq = f"The stream {info.name}", info.sfreq or self.reading.sfreq
        if info.dtype == "string" or not sfreq:
            raise InputError(f"{title} is not regularly sampled EEG; choose another source=.")
        names = [name or f"Ch{k}" for k, name in enumerate(_described(info, "label"), 1)]
        kinds = [
            None if is_electrode(name) or kind.upper() in ("", "EEG") else kind
            for name, kind in zip(names, _described(info, "type"), strict=True)
        ]
        choice = choose_channels(names, kinds, self.reading, title)
        rows, units = choice.rows(EEG), _described(info, "unit")
        scales = [_stated_volts(self.reading.unit or units[k]) for k in rows]
        return Layout(title, choice.eeg_names, sfreq, self.markers is not None), rows, scales

    def _cue_clocks(self) -> Iterator[float | Notice]:
        while self._marker_inlet:
            try:
                sample, clock = self._marker_inlet.pull_sample(0.0)
            except _CONNECTION_ERRORS:
                self._marker_inlet = None
                yield Notice("lost", f"The markers {self.markers} are gone; no window is cut.")
                return
            if clock is None:
                return
            if self._matcher.fires(code_name(sample[0])):
                yield clock

    def _chunks(
        self, inlet: Any, info: Any, rows: list[int], sfreq: float
    ) -> Iterator[Chunk | Notice]:
        """Ends when a silent sender has gone or been replaced, which liblsl can fail to report."""
        follows, heard_at, silent, misses = False, time.monotonic(), False, 0
        while True:
            sample, clock = inlet.pull_sample(_POLL)
            arrived = time.perf_counter()
            if clock is None:
                if time.monotonic() - heard_at > _SILENCE:
                    if not silent:
                        yield Notice("stalled", f"{info.name} has sent nothing for {_SILENCE:g} s.")
                    silent, other = True, self._search(self.name or info.name)
                    misses = misses + 1 if other is None else 0
                    if misses == _MISSES or (other is not None and other.uid != info.uid):
                        return
                    heard_at = time.monotonic()
                continue
            if silent:
                yield Notice("resumed", f"{info.name} is sending again.")
            heard_at, silent, misses, first = time.monotonic(), False, 0, sample[rows]
            more, later = inlet.pull_chunk(0.0)
            data, clocks = np.vstack([first, more[:, rows]]).T, np.append(clock, later)
            jumps = clocks - np.append(self._expected, clocks[:-1] + 1 / sfreq)
            edges = sorted({0, *np.flatnonzero(jumps > self.max_gap).tolist(), len(clocks)})
            for start, stop in pairwise(edges):
                if jumps[start] > self.max_gap:
                    message = f"{jumps[start]:.2f} s are missing from {self._onset:.2f} s on."
                    yield Notice("dropout", message)
                    self._onset += round(jumps[start] * sfreq) / sfreq
                    follows = False
                cues = []
                for item in self._cue_clocks():
                    if isinstance(item, Notice):
                        yield item
                    else:
                        cues.append(self._onset + item - clocks[start])
                yield from self._matcher.notices()
                samples = data[:, start:stop].astype(np.float64)
                yield Chunk(samples, self._onset, follows, arrived, cues, clocks[start])
                follows, self._onset = True, self._onset + (stop - start) / sfreq
                self._expected = clocks[stop - 1] + 1 / sfreq

    def __iter__(self) -> Iterator[Layout | Chunk | Notice]:
        info, event = self._required(self.name), "connected"
        if self.markers is not None:
            # Markers hold no state to restart, so liblsl may reconnect them by itself.
            self._marker_inlet = self._inlet(self._required(self.markers), recover=True)
        name = info.name
        while info is not None:
            try:
                inlet = self._inlet(info, recover=False)
                layout, rows, scales = self._layout(inlet.get_sinfo(_HANDSHAKE))
                yield layout
                yield Notice(event, f"Reading {name}: {len(rows)} channels at {layout.sfreq:g} Hz.")
                event = "reconnected"
                yield from _in_volts(self._chunks(inlet, info, rows, layout.sfreq), layout, scales)
            except _CONNECTION_ERRORS:
                inlet = None
            yield Notice("lost", f"The connection to {name} is lost; waiting for it to return.")
            info = self._wait_for(self.name or name, self.reconnect)
        yield Notice("abandoned", f"{name} has not returned in {self.reconnect:g} s.")
