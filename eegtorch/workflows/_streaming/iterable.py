"""The user's own chunks as a live source: any iterable of arrays, with or without markers."""

import inspect
import math
import queue
import reprlib
import time
from collections.abc import AsyncIterable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields
from itertools import chain, islice, pairwise
from numbers import Real
from typing import Any

import numpy as np
import torch

from eegtorch._errors import InputError
from eegtorch._settings import unused
from eegtorch._wording import LOG, counted
from eegtorch.data import (
    EEG,
    PLAUSIBLE_VOLTS,
    Event,
    Reading,
    Recording,
    are_trials,
    choose_channels,
    code_name,
    find_flaws,
    typical_amplitude,
    volts_per,
)
from eegtorch.workflows._streaming.cues import CueMatcher
from eegtorch.workflows._streaming.windows import Chunk, Layout, Notice

_NAME = "The source"
_READ_OPTIONS = ("sfreq", "ch_names", "unit", "rename", "eeg", "axes")
_UNIT_SECONDS = 0.5
_SENTINEL_ITERATOR = type(iter(int, None))


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | torch.Tensor)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and _is_array(value[0])


def holds_chunks(source: Any, reading: Reading) -> bool:
    """As against a recording in any form, some of which can be iterated too. Nothing is taken."""
    if inspect.isgeneratorfunction(source):
        raise InputError("source= is a generator function; call it, and pass what it returns.")
    if isinstance(source, queue.Queue | queue.SimpleQueue | AsyncIterable):
        raise InputError(
            f"source= cannot iterate over this {type(source).__name__}; put the chunks into a "
            "queue.Queue, then None, and pass iter(chunks.get, None)."
        )
    if isinstance(source, list | tuple):
        if not source or are_trials(source):
            return False
        if len(source) == 1 and _is_array(source[0]) and reading.sfreq:
            return False  # a list of one recording, as every workflow takes it
        return _is_array(source[0]) or _is_pair(source[0])
    is_table_or_mne = hasattr(source, "columns") or hasattr(source, "get_data")
    if is_table_or_mne or _is_array(source) or isinstance(source, str | bytes | Mapping):
        return False
    return isinstance(source, Iterable | torch.utils.data.Dataset)


def _iterate(chunks: Iterable[Any]) -> Iterator[Any]:
    """``iter(queue.get, None)`` asks ``array == None``, which NumPy answers for each sample.

    That is an error, so such an iterator's function is called here instead.
    """
    iterator = iter(chunks)
    # Only pickling tells its function and sentinel; one that is exhausted has neither.
    recipe: Any = iterator.__reduce__()[1] if type(iterator) is _SENTINEL_ITERATOR else ()
    if len(recipe) != 2:
        return iterator
    get, sentinel = recipe

    def until_sentinel() -> Iterator[Any]:
        with suppress(StopIteration):
            while (item := get()) is not sentinel:
                if not (_is_array(item) or _is_pair(item)) and item == sentinel:
                    return
                yield item

    return until_sentinel()


def _is_seconds(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _plain(value: Any) -> Any:
    return value.item() if _is_array(value) and value.ndim == 0 else value


def _event(marker: Any, where: str) -> Event:
    if isinstance(marker, tuple | list) and (len(marker) == 2 or isinstance(marker, Event)):
        onset, name = _plain(marker[0]), _plain(marker[-1])
        duration = marker.duration if isinstance(marker, Event) else 0.0
        if _is_seconds(onset) and _is_seconds(duration) and isinstance(name, str | Real):
            return Event(float(onset), float(duration), code_name(name))
    raise InputError(
        f"{where} has the marker {reprlib.repr(marker)}; give a list of (seconds, name) or of "
        "Event, with the seconds counted from the stream's first sample."
    )


def _events(markers: Any, where: str) -> list[Event]:
    if markers is None:
        return []
    if isinstance(markers, str | Event) or not isinstance(markers, Iterable):
        raise InputError(
            f"{where} has {reprlib.repr(markers)} for its markers; give a list of (seconds, name) "
            "or of Event."
        )
    return [_event(marker, where) for marker in markers]


def _numbers(samples: Any, where: str) -> np.ndarray:
    if not _is_array(samples):
        raise InputError(
            f"{where} is of the type {type(samples).__name__}; give a (channels, times) array or "
            "tensor, or the pair (array, markers)."
        )
    if isinstance(samples, torch.Tensor):
        samples = samples.detach().cpu()
        samples = (samples.double() if samples.is_floating_point() else samples).numpy()
    if samples.dtype.kind not in "fiu":
        raise InputError(f"{where} holds {samples.dtype}; EEG must be real numbers.")
    return np.asarray(np.ma.filled(samples.astype(np.float64), np.nan))


class IterableSource:
    """``reading`` describes the chunks, and the ``matcher`` picks the cues from their markers."""

    def __init__(self, chunks: Iterable[Any], reading: Reading, matcher: CueMatcher) -> None:
        if not (reading.sfreq and reading.ch_names):
            raise InputError(
                "Chunks state neither their rate nor their channels; without model=, give "
                'reading={"sfreq": HZ, "ch_names": [...]}.'
            )
        if len(reading.axes or ()) > 2:
            raise InputError("A chunk has no epochs; read.axes can only be [times,channels].")
        others = [f"read.{f.name}" for f in fields(reading) if f.name not in _READ_OPTIONS]
        unused("the source gives chunks and markers, not a file", *others, even_off=True)
        self._chunks, self._matcher, self._sfreq = chunks, matcher, reading.sfreq
        self._n_rows = len(reading.ch_names)
        self._times_first = tuple(reading.axes or ()) == ("times", "channels")
        self._volts = volts_per(reading.unit or "V") or 1.0
        naming = Reading(ch_names=reading.ch_names, rename=reading.rename, eeg=reading.eeg)
        numbered = [f"Ch{k + 1}" for k in range(self._n_rows)]
        choice = choose_channels(numbered, [EEG] * self._n_rows, naming, _NAME)
        self._rows, self._ch_names = choice.rows(EEG), choice.eeg_names
        self._position = 0  # the samples so far
        self._lasting: list[Event] = []  # the markers that reach beyond them
        self._opening: list[np.ndarray] | None = []  # the first samples, to check the unit by

    def _samples(self, samples: Any, where: str) -> np.ndarray:
        """The EEG in volts. It is a copy, as the producer may fill its buffer again."""
        given = _numbers(samples, where)
        if not given.size:
            return np.empty((len(self._rows), 0))
        data = given.T if self._times_first else given
        if data.ndim == 2 and len(data) == self._n_rows:
            return data[self._rows] * self._volts
        channels = counted(self._n_rows, "channel")
        expected = f"(times, {channels})" if self._times_first else f"({channels}, times)"
        if data.ndim != 2:
            advice = "a chunk has two axes, even with one sample"
        elif data.shape[1] == self._n_rows:
            advice = "transpose it, or see read.axes"
        else:
            advice = "read.ch_names must name each of its channels, in order"
        raise InputError(f"{where} has the shape {given.shape}, not {expected}; {advice}.")

    def _check_unit(self, data: np.ndarray) -> None:
        if self._opening is None or not data.size:
            return
        self._opening.append(data)
        if sum(part.shape[1] for part in self._opening) < _UNIT_SECONDS * self._sfreq:
            return
        size, (low, high) = typical_amplitude(np.hstack(self._opening)), PLAUSIBLE_VOLTS
        self._opening = None if size else []
        if size and not low <= size <= high:
            LOG.warning(
                "%s has an implausible amplitude of %.2g µV; chunks are in volts unless read.unit "
                "says otherwise.",
                *(_NAME, size * 1e6),
            )

    def _blank_and_find_breaks(self, data: np.ndarray, events: list[Event]) -> set[int]:
        """BAD spans become NaN, and boundaries break the signal, as in a file."""
        first, last = self._position, self._position + data.shape[1]
        events = [*self._lasting, *events]
        self._lasting = [e for e in events if (e.onset + e.duration) * self._sfreq > last - 1]
        marked = Recording(data, self._sfreq, self._ch_names, tuple(events))
        breaks = set()
        # From a sample earlier, so that a break between two chunks is found too.
        for start, stop, _ in find_flaws(marked, (), first - 1, last, self._matcher.cues):
            if start < stop:
                data[:, max(start - first, 0) : stop - first] = np.nan
            elif start > 0:
                breaks.add(start - first)
        return breaks

    def _parts(self, item: Any, where: str) -> Iterator[Chunk | Notice]:
        arrived = time.perf_counter()
        samples, markers = item if _is_pair(item) else (item, None)
        data, events = self._samples(samples, where), _events(markers, where)
        self._check_unit(data)
        cues = [event.onset for event in events if self._matcher.fires(event.name)]
        yield from self._matcher.notices()
        breaks, first = self._blank_and_find_breaks(data, events), self._position
        self._position += data.shape[1]
        edges = [0, *sorted(breaks - {0}), data.shape[1]]
        for start, stop in pairwise(edges):
            onset = (first + start) / self._sfreq
            if start in breaks:
                yield Notice("dropout", f"The signal has a break at {onset:.2f} s.")
            follows = first + start > 0 and start not in breaks
            yield Chunk(data[:, start:stop], onset, follows, arrived, () if start else cues)

    def __iter__(self) -> Iterator[Layout | Chunk | Notice]:
        chunks, has_markers = _iterate(self._chunks), False
        first = list(islice(chunks, 1))
        cued = bool(first and self._matcher.cues) and _is_pair(first[0])
        for number, item in enumerate(chain(first, chunks), 1):
            # The first chunk is checked before the outputs replace those of an earlier stream.
            parts = list(self._parts(item, f"Chunk {number}"))
            if number == 1:
                yield Layout(_NAME, self._ch_names, self._sfreq, cued)
            if _is_pair(item) and not (has_markers or self._matcher.cues):
                has_markers = True
                yield Notice(
                    "marker",
                    "Markers start no window with step=, without a model, or with one that was "
                    "trained without cues.",
                )
            yield from parts
        if not self._position:
            LOG.warning("%s gave no samples; a generator can be read only once.", _NAME)
