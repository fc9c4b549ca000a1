"""A file as a live source."""

import time
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from eegtorch._wording import LOG, listed
from eegtorch.data import (
    FLAT,
    PART_VALUES,
    Entry,
    Excerpts,
    Flaw,
    cues_by_event,
    find_flaws,
    missing_cues,
    named_for_cues,
)
from eegtorch.workflows._streaming.cues import unlike_training
from eegtorch.workflows._streaming.windows import Chunk, Layout, Notice

_CHUNK_SECONDS = 0.05


def _blanked(source: Excerpts, first: int, last: int, marked: Sequence[Flaw]) -> np.ndarray:
    """These samples, with NaN for the padding and BAD spans that ``predict`` leaves out."""
    part = source.read(first, last)
    flaws = find_flaws(part, range(len(part.data)), 0, last - first)
    spans = [(start, stop) for start, stop, reason in flaws if reason == FLAT]
    data = part.data.copy()
    for start, stop in [*spans, *((flaw.start - first, flaw.stop - first) for flaw in marked)]:
        data[:, max(start, 0) : max(stop, 0)] = np.nan
    return data


def replay(
    entry: Entry,
    cues: Sequence[str],
    cue_events: Mapping[str, Sequence[str]],
    *,
    speed: float,
    chunk: int | None,
) -> Iterator[Layout | Chunk | Notice]:
    """Chunks at ``speed`` times real time, or without a pause for 0.

    All of a file's event names are known at once, so it is cut where ``predict`` cuts it.
    """
    source = Excerpts(entry)
    header = source.header
    sfreq, n_times = header.sfreq, header.data.shape[1]
    events = named_for_cues(header.events, cues)
    names = {event.name for event in events}
    cued = cues_by_event(names, cues)
    onsets = sorted(event.onset for event in events if event.name in cued)
    if lack := missing_cues(header, cues, optional=True):
        LOG.warning("%s", lack)
    marked = find_flaws(header, (), 0, n_times, cues)
    breaks = sorted({flaw.start for flaw in marked if flaw.start == flaw.stop})
    size = chunk or max(round(_CHUNK_SECONDS * sfreq), 1)
    block = max(PART_VALUES // 4 // len(header.ch_names) // size, 1) * size
    yield Layout(header.name, header.ch_names, sfreq, bool(onsets), header.locations, header.bads)
    for cue in cues:
        if unlike := unlike_training(names, cue, cue_events.get(cue, ())):
            yield Notice(
                "marker",
                f"The cue {cue!r} means {listed(list(map(repr, unlike)), 5)} in this file, as in "
                f"predict, but meant {listed(list(map(repr, cue_events[cue])), 5)} in training. "
                "A live stream would ignore such markers.",
            )
    began, told = time.perf_counter(), 0
    for begin, end in zip([0, *breaks], [*breaks, n_times], strict=True):
        if begin:
            yield Notice("dropout", f"The recording has a break at {begin / sfreq:.2f} s.")
        for first in range(begin, end, block):
            data = _blanked(source, first, min(first + block, end), marked)
            for start in range(first, first + data.shape[1], size):
                samples = data[:, start - first :][:, :size]
                ends_at = (start + samples.shape[1]) / sfreq
                # A chunk arrives when it is due, so that falling behind shows as latency.
                arrived = began + ends_at / speed if speed else time.perf_counter()
                if (wait := arrived - time.perf_counter()) > 0:
                    time.sleep(wait)
                n_arrived = bisect_left(onsets, ends_at)
                yield Chunk(samples, start / sfreq, start != begin, arrived, onsets[told:n_arrived])
                told = n_arrived
