"""Long recordings a part at a time, so that memory does not grow with their length."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch.data._corpus import Entry
from eegtorch.data._io.channel_kinds import EEG, EOG, TRIGGER
from eegtorch.data._io.formats import open_file
from eegtorch.data._io.from_mne import samples_of
from eegtorch.data._io.read import _explained
from eegtorch.data._io.signals import Signals, _trigger_events, choose_channels, to_recording
from eegtorch.data._preprocessing.filters import rate_ratio
from eegtorch.data._preprocessing.flaws import find_flaws, good_stretches
from eegtorch.data._preprocessing.offline import Preprocessor
from eegtorch.data._recording import Event, Recording
from eegtorch.data._windowing.windows import (
    Pipeline,
    Plan,
    Windows,
    cut_windows,
    plan_windows,
    prepare,
)

# Samples times channels, of one part and of its windows.
PART_VALUES = 2**22
_SEEKABLE = (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".set")
_SAMPLES_ELSEWHERE = (".vhdr", ".set")
# Beyond a margin of ten periods of its lowest edge, a filter has forgotten a cut to 1e-10.
_MARGIN_PERIODS, _LEAST_MARGIN_SECONDS = 10, 5.0


def _may_be_long(source: Path | Recording) -> bool:
    if isinstance(source, Recording) or source.suffix.lower() not in _SEEKABLE:
        return False
    elsewhere = source.suffix.lower() in _SAMPLES_ELSEWHERE
    return source.is_file() and (elsewhere or source.stat().st_size > PART_VALUES)


def _lazy_raw(path: Path, **options: Any) -> Any:
    import mne

    try:
        raw = mne.io.read_raw(path, verbose="error", **options)
    except Exception:  # Epochs, or a file that only open_file takes; either is read whole.
        return None
    return None if raw.preload else raw


class Excerpts:
    """Reads any range of an entry's samples. Only a long file in a seekable format stays on disk.

    ``header`` is the whole recording, except that its samples may be stand-ins.
    """

    def __init__(self, entry: Entry) -> None:
        self._entry = entry
        self._raw: Any = None
        if _may_be_long(entry.source):
            with _explained(Path(entry.name)):
                self._open(Path(entry.name))
        if self._raw is None:
            self.header = entry.read()

    @property
    def on_disk(self) -> bool:
        return self._raw is not None

    def _open(self, path: Path) -> None:
        self._signals = signals = open_file(path, self._entry.reading)
        if signals.n_times * len(signals.names) <= PART_VALUES:
            return
        choice = choose_channels(signals.names, signals.kinds, self._entry.reading, str(path))
        is_edf = path.suffix.lower() in (".edf", ".bdf")
        # MNE would raise an EDF file's EEG to the rate of its fastest other channel.
        opened = [not is_edf or kind in (EEG, EOG, TRIGGER) for kind in choice.kinds]
        others = [name for name, used in zip(signals.names, opened, strict=True) if not used]
        raw = _lazy_raw(path, **({"exclude": others, "encoding": "latin1"} if is_edf else {}))
        if raw is None or (len(raw.ch_names), raw.n_times) != (sum(opened), signals.n_times):
            return
        self._raw, self._raw_rows = raw, np.cumsum(opened) - 1
        events = [*signals.events, *self._triggers(choice.rows(TRIGGER))]
        known = {
            name: signals.locations.get(signals.names[k]) for k, name in enumerate(choice.names)
        }
        self.header = Recording(
            np.broadcast_to(0.0, (len(choice.eeg_names), signals.n_times)),
            float(signals.sfreq),
            choice.eeg_names,
            tuple(sorted(events, key=lambda event: event.onset)),
            str(path),
            bads=tuple(
                name
                for k, name in zip(choice.rows(EEG), choice.eeg_names, strict=True)
                if signals.names[k] in signals.bads
            ),
            locations={name: place for name, place in known.items() if place is not None},
        )

    def _part(self, start: int, stop: int) -> Signals:
        def load(rows: list[int]) -> np.ndarray:
            return samples_of(self._raw, self._raw_rows[rows], start, stop)

        return replace(self._signals, n_times=stop - start, load=load, events=[])

    def _triggers(self, rows: list[int]) -> Iterator[Event]:
        n_times, sfreq = self._signals.n_times, self._signals.sfreq
        size = max(PART_VALUES // len(self._signals.names), 1)
        for first in range(0, n_times if rows else 0, size):
            # With the sample before, so that a code which goes on is no new step.
            before = max(first - 1, 0)
            for codes in self._part(before, min(first + size, n_times)).load(rows):
                for event in _trigger_events(codes, sfreq):
                    if (sample := before + round(event.onset * sfreq)) >= first:
                        yield event._replace(onset=sample / sfreq)

    def read(self, start: int, stop: int) -> Recording:
        """These samples, without events."""
        if self._raw is None:
            eog = None if self.header.eog is None else self.header.eog[:, start:stop]
            return replace(self.header, data=self.header.data[:, start:stop], events=(), eog=eog)
        with _explained(Path(self.header.name)):
            part = to_recording(self._part(start, stop), self._entry.reading, self.header.name)
        return replace(part, events=())


def _groups(rows: np.ndarray, starts: np.ndarray, most: int, reach: int) -> Iterator[np.ndarray]:
    """Runs of at most ``most`` rows whose starts lie within ``reach`` of the first."""
    starts = starts[rows]
    while len(rows):
        count = max(min(most, int(np.searchsorted(starts, starts[0] + reach))), 1)
        yield rows[:count]
        rows, starts = rows[count:], starts[count:]


def prepare_in_parts(entry: Entry, pipeline: Pipeline) -> Iterator[Windows]:
    """The windows of ``prepare``, in parts of bounded size.

    Each part is preprocessed with margins in which the filters settle. Steps that are fitted to
    the whole recording (ICA, bad channels, skew) leave no choice but to take it whole.
    """
    steps = pipeline.preprocessing
    if steps.fitted_steps or steps.skew == "auto":
        yield prepare(entry, pipeline)
        return
    source = Excerpts(entry)
    header, plan = source.header, plan_windows(entry, source.header, pipeline, ())
    names, sfreq = list(steps.channels or header.ch_names), steps.sfreq or header.sfreq
    most = max(PART_VALUES // (len(names) * plan.length), 1)
    if not source.on_disk and len(plan.starts) <= most:
        yield prepare(replace(entry, source=header), pipeline)
        return

    ratio, (up, down) = plan.ratio, rate_ratio(header.sfreq, sfreq)
    seconds = max(_MARGIN_PERIODS / (steps.fmin or steps.fmax or math.inf), _LEAST_MARGIN_SECONDS)
    margin = math.ceil(seconds * header.sfreq)
    reach, fits = round(PART_VALUES / len(header.ch_names) * ratio), np.zeros(len(plan.cues), bool)
    for begin, end in good_stretches(plan.flaws, plan.first, plan.last):
        origin = round(begin * ratio)
        inside = plan.within(origin, -((begin - end) * up // down))
        fits |= inside
        for rows in _groups(np.flatnonzero(inside), plan.starts, most, reach):
            starts = plan.starts[rows] - origin
            # A whole number of the resampler's periods keeps its samples where they were.
            periods = max(math.floor(starts[0] / ratio) - margin, 0) // down
            stop = min(begin + math.ceil((starts[-1] + plan.length) / ratio) + margin, end)
            part = Preprocessor(source.read(begin + periods * down, stop), steps)
            size = part.recording.data.shape[1]
            flaws = find_flaws(part.recording, part.needed, 0, size)
            own = Plan(starts - periods * up, plan.cues[rows], plan.length, ratio, 0, size, flaws)
            windows = cut_windows(own, part)
            kept = np.round(windows.onsets * sfreq) + origin + periods * up
            yield replace(windows, onsets=kept / sfreq)
    nothing = np.empty((0, len(names), plan.length), np.float32)
    yield Windows(nothing, np.empty(0), (), sfreq, names, dict(plan.why_lost(~fits)))
