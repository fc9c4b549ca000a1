"""Long recordings a part at a time, so that memory does not grow with their length."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from eegtorch._wording import collected
from eegtorch.data._corpus import Entry
from eegtorch.data._io.formats import open_file
from eegtorch.data._io.read import explained, files_of
from eegtorch.data._io.signals import Source
from eegtorch.data._preprocessing.filters import rate_ratio
from eegtorch.data._preprocessing.flaws import find_flaws, good_stretches
from eegtorch.data._preprocessing.offline import Preprocessor, Stretches
from eegtorch.data._recording import Recording
from eegtorch.data._windowing.windows import (
    Pipeline,
    Plan,
    Uncut,
    check_cues,
    plan_windows,
    uncut,
    uncut_whole,
)

# Samples times channels, of one part and of its windows.
PART_VALUES = 2**22
# Beyond a margin of ten periods of its lowest edge, a filter has forgotten a cut to 1e-10.
_MARGIN_PERIODS, _LEAST_MARGIN_SECONDS = 10, 5.0


class Excerpts:
    """Reads any range of an entry's samples. Only a long file in a seekable format stays on disk.

    ``header`` is the whole recording, except that its samples may be stand-ins.
    """

    def __init__(self, entry: Entry) -> None:
        self._source: Source | None = None
        if isinstance(entry.source, Recording) or (entry.start is not None and _is_small(entry)):
            self.header = entry.read()
            return
        path = entry.source.expanduser()
        with explained(path):
            source = Source(open_file(path, entry.reading), entry.reading, str(path))
            signals = source.signals
            if not signals.on_disk or signals.n_times * len(signals.names) <= PART_VALUES:
                self.header = source.recording()
                return
            start = source.samples(slice(0, PART_VALUES // len(signals.names) // 8 + 1))
            blank = np.broadcast_to(0.0, (len(start.ch_names), signals.n_times))
            self.header = replace(start, data=blank, eog=None, events=source.events())
            self._source = source

    @property
    def on_disk(self) -> bool:
        return self._source is not None

    def read(self, start: int, stop: int) -> Recording:
        """These samples, without events."""
        if self._source is None:
            eog = None if self.header.eog is None else self.header.eog[:, start:stop]
            return replace(self.header, data=self.header.data[:, start:stop], events=(), eog=eog)
        with explained(Path(self.header.name)), collected():  # The header has said it all.
            return self._source.samples(slice(start, stop))


def _is_small(entry: Entry) -> bool:
    """Then the spans of one file share a single reading of it."""
    return sum(part.stat().st_size for part in files_of(Path(entry.name))) <= PART_VALUES


def _groups(rows: np.ndarray, starts: np.ndarray, most: int, reach: int) -> Iterator[np.ndarray]:
    """Runs of at most ``most`` rows whose starts lie within ``reach`` of the first."""
    starts = starts[rows]
    while len(rows):
        count = max(min(most, int(np.searchsorted(starts, starts[0] + reach))), 1)
        yield rows[:count]
        rows, starts = rows[count:], starts[count:]


def read_in_parts(entry: Entry, pipeline: Pipeline) -> Iterator[Uncut]:
    """Parts of bounded size, whose windows are those of ``prepare``.

    Each part is preprocessed with margins in which the filters settle. Steps that are fitted to
    the whole recording (ICA, bad channels, skew, a threshold) leave no choice but to take it whole.
    """
    steps = pipeline.preprocessing
    if steps._adaptive_steps or steps.fitted_steps:
        recording = entry.read()
        check_cues(entry, recording, pipeline.windowing, optional=True)
        yield uncut_whole(entry, recording, pipeline, for_module=True)
        return
    source = Excerpts(entry)
    header, plan = source.header, plan_windows(entry, source.header, pipeline, ())
    check_cues(entry, header, pipeline.windowing, optional=True)
    names, sfreq = list(steps._output_names or header.ch_names), steps.sfreq or header.sfreq
    most = max(PART_VALUES // (len(names) * plan.length), 1)
    if not source.on_disk and len(plan.starts) <= most:
        yield uncut_whole(entry, header, pipeline, for_module=True)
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
            part_plan = Plan(
                starts - periods * up, plan.cues[rows], plan.length, ratio, 0, size, flaws
            )
            yield replace(
                uncut(entry, part_plan, part, for_module=True), shift=origin + periods * up
            )
    lost = plan._replace(starts=plan.starts[~fits], cues=plan.cues[~fits])
    yield Uncut(header.name, lost, steps, sfreq, names, Stretches([]), [], {})
