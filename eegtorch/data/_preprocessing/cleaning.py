"""A whole recording cleaned, with its times unchanged and its bad segments annotated."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from eegtorch._errors import InputError
from eegtorch._wording import collected
from eegtorch.data._epochs import epoch_bounds, is_epoched
from eegtorch.data._preprocessing.artefacts import Components
from eegtorch.data._preprocessing.filters import rate_ratio, resampled
from eegtorch.data._preprocessing.flaws import (
    MARKED_BAD,
    Flaw,
    break_sample,
    find_flaws,
    good_stretches,
    runs,
)
from eegtorch.data._preprocessing.offline import Preprocessor, StepError
from eegtorch.data._preprocessing.quality import Quality, signal_quality
from eegtorch.data._preprocessing.rejection import amplitudes_of, automatic_threshold
from eegtorch.data._preprocessing.segments import (
    LOWEST_RATE_FOR_MUSCLE,
    loose_channels,
    muscle_bursts,
    segment_edges,
)
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._recording import BREAK_MARK, Event, Recording

BAD_AMPLITUDE, BAD_MUSCLE = "BAD_amplitude", "BAD_muscle"
BAD_MISSING, BAD_UNLISTED = "BAD_missing", "BAD_unlisted"
BAD_SEGMENTS = (BAD_AMPLITUDE, BAD_MUSCLE, BAD_MISSING, BAD_UNLISTED)
_SHORTEST_SECONDS = 0.1
_FEWEST_FOR_ICA = 8  # channels

Span = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Cleaning:
    """The ``steps``, and what goes beyond them. ``segment`` is in seconds.

    The ``optional`` steps are skipped where a recording does not allow them.
    """

    steps: Preprocessing
    finds_mains: bool
    muscle: bool
    segment: float
    optional: tuple[str, ...] = ()


class Cleaned(NamedTuple):
    """The ``recording``, and what was done to it.

    ``components`` were taken from the channels ``decomposed``. ``fitted`` are the stretches of the
    original that were judged, and ``quality`` their flaws. ``typical`` is the median peak-to-peak
    amplitude of their segments. ``skipped`` has the reason for each step that was.
    """

    recording: Recording
    quality: Quality
    fitted: list[Span]
    notch: float | None
    interpolated: list[str]
    components: Components | None
    decomposed: list[str]
    threshold: float | None
    typical: float
    skipped: dict[str, str]


class _Clock:
    """From a recording's rate to another. Epochs of equal length stay so, whatever the rounding."""

    def __init__(self, recording: Recording, sfreq: float) -> None:
        self._old_rate, self._new_rate = recording.sfreq, sfreq
        up, down = rate_ratio(recording.sfreq, sfreq)
        self._ratio, self._old = up / down, epoch_bounds(recording)
        self._new = np.cumsum([0, *np.round(np.diff(self._old) * self._ratio)])

    def _position(self, sample: float) -> float:
        epoch = max(int(np.searchsorted(self._old, sample + 0.5, side="right")) - 1, 0)
        return float(self._new[epoch] + (sample - self._old[epoch]) * self._ratio)

    def sample(self, sample: int) -> int:
        return round(min(self._position(sample), self._new[-1]))

    def event(self, event: Event) -> Event:
        if self._ratio == 1:
            return event
        sample = event.onset * self._old_rate
        if BREAK_MARK.match(event.name):  # It must stay right between its two stretches.
            return event._replace(onset=self.sample(break_sample(sample)) / self._new_rate)
        return event._replace(onset=self._position(sample) / self._new_rate)

    def signal(self, samples: np.ndarray) -> np.ndarray:
        starts, lengths = np.round(self._old[:-1] * self._ratio), np.diff(self._new)
        index = np.concatenate([a + np.arange(n) for a, n in zip(starts, lengths, strict=True)])
        whole = resampled(samples, self._old_rate, self._new_rate)
        return whole.take(index.astype(int), -1, mode="clip")


def _with_loose_marked(
    recording: Recording, rows: Sequence[int], stretches: Sequence[Span], spared: Collection[int]
) -> Recording:
    """``spared`` are those that preprocessing knows what to do with."""
    rows = [k for k in rows if k not in spared]
    loose = loose_channels([recording.data[rows, a:b] for a, b in stretches], recording.sfreq)
    return replace(recording, bads=(*recording.bads, *(recording.ch_names[rows[k]] for k in loose)))


def _unjudged(flaws: Sequence[Flaw], judged: Sequence[Span], n_times: int) -> list[Span]:
    """The other stretches with samples: those under BAD annotations, or outside the span."""
    holes = [flaw for flaw in flaws if flaw.reason != MARKED_BAD]
    return good_stretches(sorted([*holes, *(Flaw(a, b, "") for a, b in judged)]), 0, n_times)


def _run(
    recording: Recording,
    steps: Preprocessing,
    optional: Collection[str],
    judged: Sequence[Span],
    others: Sequence[Span],
    skipped: dict[str, str],
) -> tuple[Preprocessor, list[np.ndarray]]:
    """Adds to ``skipped``."""
    while True:
        preprocessor = Preprocessor(recording, steps)
        try:
            return preprocessor, preprocessor.run(judged, others)
        except StepError as error:
            if error.step not in optional:
                raise
            skipped[error.step] = str(error)
        if "interpolate" in skipped and steps.interpolate:
            # What cannot be replaced is at least marked.
            recording = replace(recording, bads=(*recording.bads, *preprocessor.interpolated))
            steps = replace(steps, interpolate=False)
        else:
            steps = replace(steps, ica=None)


def _annotations(name: str, is_bad: np.ndarray, sfreq: float) -> list[Event]:
    return [Event(a / sfreq, (b - a) / sfreq, name) for a, b in runs(is_bad).tolist()]


def _bad_segments(
    data: np.ndarray, sfreq: float, edges: Sequence[Sequence[int]], how: Cleaning
) -> tuple[list[Event], float | None, float]:
    """Their annotations, the threshold and the median amplitude. ``edges`` are by stretch."""
    spans = [span for part_edges in edges for span in pairwise(part_edges)]
    segments = [data[:, a:b] for a, b in spans]
    amplitudes, reject = amplitudes_of(segments), how.steps.reject
    threshold = automatic_threshold(segments) if isinstance(reject, str) else reject
    bad_by_reason = {BAD_AMPLITUDE: amplitudes > (threshold or np.inf)}
    if how.muscle and sfreq >= LOWEST_RATE_FOR_MUSCLE:
        parts = [data[:, part_edges[0] : part_edges[-1]] for part_edges in edges]
        bad_by_reason[BAD_MUSCLE] = muscle_bursts(
            parts, [[k - part_edges[0] for k in part_edges] for part_edges in edges], sfreq
        )
        bad_by_reason[BAD_AMPLITUDE] &= ~bad_by_reason[BAD_MUSCLE]
    events = []
    for name, chosen in bad_by_reason.items():
        is_bad = np.zeros(data.shape[1], bool)
        for k in np.flatnonzero(chosen):
            is_bad[slice(*spans[k])] = True
        events += _annotations(name, is_bad, sfreq)
    return events, threshold, float(np.median(amplitudes))


def _steps_for(
    how: Cleaning, quality: Quality, n_channels: int, sfreq: float
) -> tuple[Preprocessing, dict[str, str]]:
    """With the reason for each that is skipped."""
    steps, skipped = how.steps, {}
    if how.finds_mains and quality.mains:
        steps = replace(steps, notch=quality.mains[0])
    if steps.ica and "ica" in how.optional and n_channels < _FEWEST_FOR_ICA:
        steps = replace(steps, ica=None)
        skipped["ica"] = (
            f"With under {_FEWEST_FOR_ICA} channels a component holds much brain signal too; "
            "preprocess.ica=eyes asks for it all the same."
        )
    if how.muscle and sfreq < LOWEST_RATE_FOR_MUSCLE:
        skipped["muscle"] = f"It takes a rate of {LOWEST_RATE_FOR_MUSCLE:g} Hz or more."
    return steps, skipped


def clean_recording(
    recording: Recording, how: Cleaning, span: Span, cues: Sequence[str] = ()
) -> Cleaned:
    """Only the good stretches within the ``span`` of samples are judged and fitted on.

    All others are treated alike, under a BAD annotation. Missing samples and padding become zeros.
    """
    with collected():  # The one that does the work says the same.
        plain = Preprocessor(recording, how.steps)
    n_times, sfreq = recording.data.shape[1], plain.sfreq
    flaws = find_flaws(recording, plain.needed, *span, cues)
    shortest = _SHORTEST_SECONDS * recording.sfreq
    judged = [(a, b) for a, b in good_stretches(flaws, *span) if b - a >= shortest]
    if not judged:
        reasons = ", ".join(dict.fromkeys(flaw.reason for flaw in flaws)) or "too short"
        raise InputError(f"{recording.name} has no good stretch of signal ({reasons}).")
    others = _unjudged(find_flaws(recording, plain.needed, 0, n_times, cues), judged, n_times)
    names = [recording.ch_names[k] for k in plain.rows]
    quality = signal_quality(recording, names, judged)
    steps, skipped = _steps_for(how, quality, len(names), sfreq)
    if steps.interpolate:
        flat = [recording.ch_names.index(name) for name in quality.flat]
        recording = _with_loose_marked(recording, plain.needed, judged, flat)
    preprocessor, parts = _run(recording, steps, how.optional, judged, others, skipped)

    clock = _Clock(recording, sfreq)
    data = np.zeros((len(preprocessor.ch_names), clock.sample(n_times)))
    is_missing = np.ones(data.shape[1], bool)
    for stretch, part in zip([*judged, *others], parts, strict=True):
        start, stop = map(clock.sample, stretch)
        data[:, start:stop] = np.nan_to_num(part.take(np.arange(stop - start), 1, mode="clip"))
        is_missing[start:stop] = False
    del parts
    result, (first, last) = preprocessor.result(data), map(clock.sample, span)
    edges = [list(map(clock.sample, stretch)) for stretch in judged]
    if not is_epoched(recording):  # An epoch is kept or lost whole.
        edges = [segment_edges(a, b, first, how.segment * sfreq) for a, b in edges]
    is_sound = ~np.isin(result.ch_names, result.bads)
    sound = data[is_sound] if 0 < is_sound.sum() < len(data) else data
    events, threshold, typical = _bad_segments(sound, sfreq, edges, how)
    is_unlisted = ~is_missing
    is_unlisted[first:last] = False
    events += _annotations(BAD_MISSING, is_missing, sfreq)
    events += _annotations(BAD_UNLISTED, is_unlisted, sfreq)
    eog = recording.eog
    result = replace(
        result,
        events=tuple(sorted([*map(clock.event, recording.events), *events], key=itemgetter(0))),
        eog=None if eog is None or eog.shape[1] != n_times else clock.signal(eog),
        peripheral={name: clock.signal(samples) for name, samples in recording.peripheral.items()},
    )
    return Cleaned(
        recording=result,
        quality=quality,
        fitted=judged,
        notch=steps.notch,
        interpolated=preprocessor.interpolated,
        components=preprocessor.components,
        decomposed=preprocessor.decomposed,
        threshold=threshold,
        typical=typical,
        skipped=skipped,
    )
