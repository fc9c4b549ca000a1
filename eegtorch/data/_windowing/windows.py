"""From an entry to its windows, the same way in training, prediction and analysis."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from eegtorch._checks import is_number, positive
from eegtorch._errors import InputError
from eegtorch._migrations import migrated
from eegtorch._settings import running
from eegtorch._wording import LOG, by_reason, collected, counted
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._cues import cued_events, missing_cues
from eegtorch.data._epochs import epoch_bounds, epoch_zeros, is_epoched
from eegtorch.data._limits import MAX_SECONDS, MAX_VALUES, MAX_WINDOWS
from eegtorch.data._preprocessing.flaws import (
    ACROSS_GAP,
    Flaw,
    find_flaws,
    good_stretches,
    keep_flat,
)
from eegtorch.data._preprocessing.offline import Preprocessor, Stretches, finish_windows
from eegtorch.data._preprocessing.projection import Projection
from eegtorch.data._preprocessing.quality import Quality, signal_quality
from eegtorch.data._preprocessing.rejection import TOO_LARGE, within_own_threshold
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._recording import Event, Recording
from eegtorch.data._windowing.harmonise import settle

PAST_THE_END, _BEFORE_THE_START = "past the end", "before the start"


@dataclass(frozen=True, kw_only=True)
class Windowing:
    """Where windows are cut: at cues, or evenly spaced.

    Parameters
    ----------
    duration : float
        Each window's length in seconds.
    step : float, optional
        The seconds between the starts of windows in a recording without any of the ``cues``; by
        default they do not overlap.
    offset : float
        The seconds from a cue to its window's start, which may be negative.
    cues : sequence of str
        The names of the events at which windows start. Spaces do not count. A cue that is no
        event's whole name may be the start of several, as ``stimulus`` is of ``stimulus/11``, or
        the end of just one.

    Notes
    -----
    Overlapping windows are not independent, and a split that parts them overstates a score.

    Examples
    --------
    >>> from eegtorch.data import Entry, Pipeline, Windowing, prepare, simulators
    >>> entry = Entry(simulators.switching_sines().recording, "ann")  # events at 0, 4 and 8 s
    >>> prepare(entry, Pipeline(windowing=Windowing(duration=6, step=3))).onsets
    array([0., 3., 6.])
    >>> cued = Windowing(duration=2, offset=0.5, cues=["lead 0", "lead -90"])
    >>> prepare(entry, Pipeline(windowing=cued)).onsets
    array([4.5, 8.5])
    """

    duration: float = 4.0
    step: float | None = None
    offset: float = 0.0
    cues: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        cues = [self.cues] if isinstance(self.cues, str | int) else self.cues or ()
        object.__setattr__(self, "cues", tuple(map(str, cues)))
        duration = positive("windows.duration", self.duration or 0, "seconds", MAX_SECONDS)
        object.__setattr__(self, "duration", duration)
        object.__setattr__(
            self, "step", positive("windows.step", self.step, "seconds", MAX_SECONDS)
        )
        if not is_number(self.offset) or abs(self.offset) > MAX_SECONDS:
            raise InputError(f"windows.offset must be a number of seconds, not {self.offset!r}.")
        object.__setattr__(self, "offset", float(self.offset))


@dataclass(frozen=True)
class Pipeline:
    """Everything between a file and its windows. A saved model carries it.

    Parameters
    ----------
    preprocessing : Preprocessing
        By default no step but the removal of a data set's known skew.
    windowing : Windowing
        By default windows of 4 s.

    Examples
    --------
    >>> from eegtorch.data import Pipeline, Preprocessing, Windowing, simulated
    >>> pipeline = Pipeline(Preprocessing(fmin=1), Windowing(duration=2))
    >>> fixed = pipeline.settled(simulated(subjects=1))
    >>> fixed.preprocessing.sfreq, fixed.windowing.cues
    (160.0, ('T0', 'T1', 'T2'))
    >>> Pipeline.from_dict(fixed.to_dict()) == fixed
    True
    """

    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    windowing: Windowing = field(default_factory=Windowing)

    def to_dict(self) -> dict[str, Any]:
        """Give the settings as plain JSON values.

        Returns
        -------
        dict
            A dict of settings under ``"preprocessing"`` and one under ``"windowing"``.
        """
        plain = {
            part: {key: list(v) if isinstance(v, tuple) else v for key, v in settings.items()}
            for part, settings in asdict(self).items()
        }
        for key, old_value in migrated("preprocessing", {}).items():
            if plain["preprocessing"][key] is old_value:  # which is what its absence means
                del plain["preprocessing"][key]
        return plain

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Pipeline":
        """Make a pipeline from stored settings, such as a trained model's ``pipeline``.

        Parameters
        ----------
        settings : mapping
            As :meth:`to_dict` gives them. An absent ``skew`` means ``False``, and an unknown
            setting is an error.

        Returns
        -------
        Pipeline
            With the default of each other setting that is absent.
        """
        for part, kind in (("preprocessing", Preprocessing), ("windowing", Windowing)):
            valid_keys = [option.name for option in fields(kind)]
            if unknown := sorted(set(settings[part]) - set(valid_keys)):
                raise InputError(
                    f"Unknown {part} setting {unknown[0]!r}; this version of eegtorch has "
                    f"{', '.join(valid_keys)}."
                )
        steps = migrated("preprocessing", settings["preprocessing"])
        return cls(Preprocessing(**steps), Windowing(**settings["windowing"]))

    def settled(self, corpus: Corpus) -> "Pipeline":
        """Fix the channels, skew, rate and cues that were left open, so that all windows are alike.

        The channels are those that all recordings have. The rate is the lowest that a tenth of
        them or more have.

        Parameters
        ----------
        corpus : Corpus
            The recordings to serve. It also gives its cues and its known skew.

        Returns
        -------
        Pipeline
            A new one.
        """
        windowing = replace(self.windowing, cues=self.windowing.cues or corpus.cues)
        return Pipeline(settle(self.preprocessing, corpus), windowing)


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of one entry, as :func:`prepare` returns them.

    Attributes
    ----------
    data : ndarray
        float32 ``(windows, channels, times)`` in volts.
    onsets : ndarray
        ``(windows,)``: each one's start, in seconds from the recording's first sample.
    cues : tuple of str
        Each window's cue; "" for none.
    sfreq : float
        The rate in Hz, after preprocessing.
    ch_names : list of str
        The channels, after preprocessing.
    dropped : dict of str to int
        The number of lost windows, by reason.

    Examples
    --------
    >>> from eegtorch.data import Pipeline, Windowing, prepare, simulated
    >>> entry = simulated(subjects=1).entries[0]
    >>> windows = prepare(entry, Pipeline(windowing=Windowing(duration=2, cues=["T1", "T2"])))
    >>> windows.data.shape, windows.cues.count("T1"), windows.duration
    ((20, 19, 320), 10, 2.0)
    """

    data: np.ndarray = field(repr=False)
    onsets: np.ndarray = field(repr=False)
    cues: tuple[str, ...] = field(repr=False)
    sfreq: float
    ch_names: list[str]
    dropped: dict[str, int]

    @property
    def duration(self) -> float:
        """Each window's length in seconds."""
        return self.data.shape[-1] / self.sfreq


def sample_range(entry: Entry, recording: Recording) -> tuple[int, int]:
    """The samples from the entry's start to its stop, or to the recording's end if sooner."""
    start, n_times = entry.start or 0.0, recording.data.shape[-1]
    first = round(start * recording.sfreq)
    if first >= n_times:
        raise InputError(
            f"{entry.name} lasts {recording.duration:g} s, so nothing follows the start at "
            f"{start:g}; give start and stop in seconds."
        )
    if entry.stop is None:
        return first, n_times
    # Rounding the length, not the end, gives spans of equal duration equally many samples.
    return first, min(first + max(round((entry.stop - start) * recording.sfreq), 1), n_times)


def clean_spans(
    entry: Entry, preprocessing: Preprocessing, *, min_duration: float = 0.0
) -> list[tuple[float, Recording]]:
    """Preprocess each good stretch of an entry.

    A good stretch lies within the entry's start and stop, and holds no gap, NaN, flat padding or
    BAD annotation. Each is filtered alone; bad channels and ICA are fitted on all together.

    Parameters
    ----------
    entry : Entry
        The recording, or a span of it.
    preprocessing : Preprocessing
        Its steps up to the reference apply.
    min_duration : float
        Stretches of fewer seconds are left out.

    Returns
    -------
    list of (float, Recording)
        Each stretch's onset in the file in seconds, and its signal. Its events count from its own
        first sample.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.data import Entry, Event, Preprocessing, Recording, clean_spans
    >>> volts = np.random.default_rng(0).normal(0, 1e-5, (2, 1000))
    >>> recording = Recording(volts, 100.0, ["C3", "C4"], (Event(3.0, 2.0, "BAD_blink"),))
    >>> spans = clean_spans(Entry(recording, "ann"), Preprocessing())
    >>> [(onset, span.duration) for onset, span in spans]
    [(0.0, 3.0), (5.0, 5.0)]
    """
    spans = viewed_spans(entry, preprocessing, min_duration)
    for k, (onset, span) in enumerate(spans):
        if isinstance(entry.source, Recording) or not span.data.flags.writeable:
            spans[k] = onset, replace(span, data=span.data.copy())
    return spans


def viewed_spans(
    entry: Entry, preprocessing: Preprocessing, min_duration: float
) -> list[tuple[float, Recording]]:
    """As ``clean_spans``, only to be read: their samples may be the recording's own."""
    recording = entry.read()
    steps, sfreq = Preprocessor(recording, preprocessing), recording.sfreq
    first, last = sample_range(entry, recording)
    flaws = find_flaws(recording, steps.needed, first, last, tuple(entry.cue_labels))
    shortest = round(min_duration * sfreq)
    stretches = [(a, b) for a, b in good_stretches(flaws, first, last) if b - a >= shortest]
    lost: Counter[str] = Counter()
    for start, stop, reason in flaws:
        lost[reason] += stop - start
    if +lost:
        reasons = ", ".join(f"{count / sfreq:.3g} s ({why})" for why, count in (+lost).items())
        LOG.info("%s: left out %s.", entry.name, reasons)
    spans, parts = [], steps.run(stretches)
    regions = steps.projection(parts, entry)
    for (start, stop), data in zip(stretches, parts, strict=True):
        events = tuple(
            Event(max(event.onset - start / sfreq, 0.0), event.duration, event.name)
            for event in recording.events
            if start <= round(event.onset * sfreq) < stop
        )
        spans.append((start / sfreq, replace(steps.result(data, regions), events=events)))
    return spans


def quality_of(entry: Entry, preprocessing: Preprocessing) -> tuple[Quality, float]:
    """The flaws of the entry's channels, and the share of its samples that cannot be used."""
    recording = entry.read()
    with collected(), running({}, quiet=True):  # Whoever preprocesses it says the same.
        steps = Preprocessor(recording, preprocessing)
    first, last = sample_range(entry, recording)
    flaws = find_flaws(recording, steps.needed, first, last, tuple(entry.cue_labels))
    stretches = good_stretches(flaws, first, last)
    lost = 1 - sum(stop - start for start, stop in stretches) / (last - first)
    return signal_quality(recording, steps.ch_names, stretches), lost


def _cued(
    recording: Recording, cut: Windowing, sfreq: float, first: int, last: int
) -> tuple[np.ndarray, list[str]]:
    """Only the cues' times count: their names and durations could give the class away."""
    events = [
        (onset, cue)
        for onset, cue in cued_events(recording, cut.cues)
        if first <= round(onset * recording.sfreq) < last
    ]
    starts = [round((onset + cut.offset) * sfreq) for onset, _ in events]
    return np.array(starts, np.int64), [cue for _, cue in events]


def _at_epochs(
    recording: Recording, cut: Windowing, sfreq: float, first: int, last: int
) -> np.ndarray | None:
    """Epochs are trials, whatever their events are called. None if they do not suit the window."""
    if not (cut.cues and is_epoched(recording)):
        return None
    bounds, starts = epoch_bounds(recording), epoch_zeros(recording) + cut.offset
    begins, ends = np.round(np.array([starts, starts + cut.duration]) * recording.sfreq)
    if (begins < bounds[:-1]).any() or (ends > bounds[1:]).any():
        return None
    has_room_for_two = np.diff(bounds).min() >= 2 * cut.duration * recording.sfreq
    if recording.epoch_events is None and has_room_for_two:  # Nothing says where its cue is.
        return None
    return np.round(starts[(begins >= first) & (begins < last)] * sfreq).astype(np.int64)


def _regular(
    flaws: Sequence[Flaw], first: int, last: int, ratio: float, length: int, step: int
) -> np.ndarray:
    """Evenly spaced starts, which begin afresh after each break.

    The window that a gap cuts short is among them, so that it is counted as lost.
    """
    breaks = {flaw.start: flaw.reason for flaw in flaws if flaw.start == flaw.stop}
    grids = []
    for start, stop in zip([first, *breaks], [*breaks, last], strict=True):
        size = int(np.ceil((stop - start) * ratio - 1e-6))
        count = max((size - length) // step + 1, 0)
        count += breaks.get(stop) == ACROSS_GAP and count * step < size
        grids.append(round(start * ratio) + step * np.arange(count))
    return np.concatenate(grids)


class Plan(NamedTuple):
    """Windows of ``length`` samples from ``starts``, at ``ratio`` times the recording's rate.

    ``first``, ``last`` and the ``flaws`` between them count the recording's own samples.
    """

    starts: np.ndarray
    cues: np.ndarray
    length: int
    ratio: float
    first: int
    last: int
    flaws: Sequence[Flaw]

    def within(self, origin: int, size: int) -> np.ndarray:
        return (self.starts >= origin) & (self.starts + self.length <= origin + size)

    def why_lost(self, lost: np.ndarray) -> Counter[str]:
        """Each lost window is put down to the first flaw that it meets."""
        starts, flaws, ratio = self.starts[lost], self.flaws, self.ratio
        ends = np.maximum.accumulate([round(flaw.stop * ratio) for flaw in flaws] or [0])
        reasons: Counter[str] = Counter()
        for start, k in zip(starts, np.searchsorted(ends, starts, side="right"), strict=True):
            if start < round(self.first * ratio):
                reasons[_BEFORE_THE_START] += 1
            elif k < len(flaws) and flaws[k].start * ratio <= start + self.length:
                reasons[flaws[k].reason] += 1
            else:
                reasons[PAST_THE_END] += 1
        return reasons


def plan_windows(
    entry: Entry, recording: Recording, pipeline: Pipeline, channels: Sequence[int]
) -> Plan:
    """The samples of ``channels`` are searched for flaws; without any, only the events tell."""
    cut, sfreq = pipeline.windowing, pipeline.preprocessing.sfreq or recording.sfreq
    length, step = round(cut.duration * sfreq), round((cut.step or cut.duration) * sfreq)
    if min(length, step) < 1:
        raise InputError(f"windows.duration and windows.step must span a sample at {sfreq:g} Hz.")
    (first, last), ratio = sample_range(entry, recording), sfreq / recording.sfreq
    flaws = find_flaws(recording, channels, first, last, cut.cues)
    starts, cues = _cued(recording, cut, sfreq, first, last)
    if not cues:
        at_epochs = _at_epochs(recording, cut, sfreq, first, last)
        starts = (
            _regular(flaws, first, last, ratio, length, step) if at_epochs is None else at_epochs
        )
    if ratio != 1 and is_epoched(recording):  # Rounding must not put a window before its epoch.
        starts = starts + np.isin(starts + 1, np.round(epoch_bounds(recording) * ratio))
    return Plan(starts, np.array(cues or [""] * len(starts)), length, ratio, first, last, flaws)


@dataclass(frozen=True, eq=False)
class Uncut:
    """Samples that have been read and checked, and where their windows lie.

    ``origins`` are the stretches' first samples and ``shift`` is the plan's, at the windows' rate.
    ``flat`` has the channels that stand still, for each window that has any. All that is at the
    electrodes, from which the kept windows go on to any ``regions``.
    """

    name: str
    plan: Plan
    settings: Preprocessing
    sfreq: float
    ch_names: list[str]
    stretches: Stretches
    origins: list[int]
    flat: Mapping[int, list[int]]
    shift: int = 0
    regions: Projection | None = None

    def _preprocessed(self, device: Any, dtype: Any) -> list[np.ndarray]:
        samples, steps, dead = self.stretches
        if steps is None:
            return samples
        from eegtorch.data._preprocessing.module import run_on_device  # It loads torch.

        return [keep_flat(part, dead) for part in run_on_device(samples, steps, device, dtype)]

    def cut(self, device: Any = "cpu", dtype: Any = np.float32) -> Windows:
        """``device`` runs the steps that are left, in NumPy's ``dtype``."""
        plan, starts, length = self.plan, self.plan.starts, self.plan.length
        room = len(starts) if self.origins else 0
        data = np.empty((room, len(self.ch_names), length), np.float32)
        fits, is_kept = np.zeros((2, len(starts)), bool)
        for origin, part in zip(self.origins, self._preprocessed(device, dtype), strict=True):
            for k in np.flatnonzero(plan.within(origin, part.shape[1])).tolist():
                window = keep_flat(part[:, starts[k] - origin :][:, :length], self.flat.get(k, ()))
                data[k], is_kept[k] = finish_windows(window, self.settings, self.sfreq)
                fits[k] = True
        if self.settings.reject == "auto":
            is_kept = within_own_threshold(data, fits, self.name)
        dropped = plan.why_lost(~fits) + Counter({TOO_LARGE: int((fits & ~is_kept).sum())})
        if dropped:
            # A last cue too near the end is ordinary, and the totals mention it.
            level = logging.DEBUG if set(dropped) == {PAST_THE_END} else logging.INFO
            reasons = by_reason(dropped)
            LOG.log(level, "%s: of %d windows, dropped %s.", self.name, len(starts), reasons)
        data = data if is_kept[:room].all() else data[is_kept]
        cues = tuple(plan.cues[is_kept].tolist())
        onsets = (starts[is_kept] + self.shift) / self.sfreq
        if self.regions is None:
            return Windows(data, onsets, cues, self.sfreq, self.ch_names, {**dropped})
        return Windows(
            self.regions.apply(data), onsets, cues, self.sfreq, self.regions.names, {**dropped}
        )


def uncut(entry: Entry, plan: Plan, steps: Preprocessor, *, for_module: bool) -> Uncut:
    """``for_module`` leaves the linear steps to the torch module; else NumPy applies them now."""
    starts, length, name = plan.starts, plan.length, steps.recording.name
    count, values = len(starts), steps.widest * length
    if count > MAX_WINDOWS or count * values > MAX_VALUES:
        raise InputError(
            f"{name} would give {count:,} windows of {values:,} values; the limits are "
            f"{MAX_WINDOWS:,} windows and {MAX_VALUES:,} values a recording. Raise windows.step."
        )
    spans = good_stretches(plan.flaws, plan.first, plan.last)
    spans = [(a, b) for a, b in spans if (b - a) * plan.ratio > length - 1]
    stretches = steps.unfiltered(spans) if for_module else Stretches(steps.run(spans))
    origins = [round(start * plan.ratio) for start, _ in spans]
    firsts = np.round(starts / plan.ratio).astype(np.int64)
    flat = steps.flat_channels(firsts, round(length / plan.ratio))
    whole = Uncut(name, plan, steps.settings, steps.sfreq, steps.ch_names, stretches, origins, flat)
    return replace(whole, regions=steps.projection(stretches.samples, entry))


def check_cues(entry: Entry, recording: Recording, cut: Windowing, optional: bool) -> None:
    cues = list(entry.cue_labels or cut.cues) if cut.cues else []
    takes_any_epoch = (optional or entry.trial_labels) and is_epoched(recording)
    if takes_any_epoch and not cued_events(recording, cues):
        fits_at_all = cut.duration * recording.sfreq < np.diff(epoch_bounds(recording)).max() + 1
        misfit = why_epochs_do_not_fit(recording, cut)
        if misfit and fits_at_all and recording.epoch_events is not None:
            LOG.warning("Windows start with the epochs of %s, as %s.", recording.name, misfit)
        return
    if lack := missing_cues(recording, cues, optional=optional):
        LOG.warning("%s", lack)


def why_epochs_do_not_fit(recording: Recording, cut: Windowing) -> str:
    """Nothing if they do, or if there are none."""
    if not is_epoched(recording):
        return ""
    bounds, zeros = epoch_bounds(recording) / recording.sfreq, epoch_zeros(recording)
    longest, sample = np.diff(bounds).max(), 1 / recording.sfreq
    if cut.duration > longest + sample / 2:
        return f"its epochs last {longest:.4g} s, less than windows.duration={cut.duration:g}"
    begin, end = (bounds[:-1] - zeros).min(), (bounds[1:] - zeros).max()
    stop = cut.offset + cut.duration
    if cut.cues and (cut.offset < begin - sample / 2 or stop > end + sample / 2):
        return (
            f"its epochs run from {begin:.4g} to {end:.4g} s around their events, but "
            f"windows.offset and windows.duration ask for {cut.offset:g} to {stop:g} s"
        )
    return ""


def uncut_whole(
    entry: Entry, recording: Recording, pipeline: Pipeline, *, for_module: bool
) -> Uncut:
    steps = Preprocessor(recording, pipeline.preprocessing)
    plan = plan_windows(entry, steps.recording, pipeline, steps.needed)
    return uncut(entry, plan, steps, for_module=for_module)


def _warn_of_repeats(windows: Windows, name: str) -> None:
    if len(repeats := np.flatnonzero(np.diff(windows.onsets) == 0)):
        k = repeats[0]
        LOG.warning(
            "%s has %s at the same sample as another, first %r and %r at %g s. The analyses take "
            "a window for each; training takes one, or none if their classes differ.",
            *(name, counted(len(repeats), "cue"), *windows.cues[k : k + 2], windows.onsets[k]),
        )


def prepare(entry: Entry, pipeline: Pipeline) -> Windows:
    """Read, preprocess and cut one entry. Its labels are not looked at.

    A window is dropped if it meets a gap, NaN, flat padding, a BAD annotation or an end of the
    entry or of its epoch, or if it exceeds the preprocessing's ``reject``.

    Parameters
    ----------
    entry : Entry
        The recording, or a span of it.
    pipeline : Pipeline
        The steps and the windows. A corpus's cues, channels and skew apply only if you have
        called :meth:`Pipeline.settled`.

    Returns
    -------
    Windows
        Those that are kept, and the count of the others.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.data import Entry, Pipeline, Preprocessing, Recording, Windowing, prepare
    >>> volts = np.random.default_rng(0).normal(0, 1e-5, (2, 1000))
    >>> volts[0, 450] = 1e-3
    >>> entry = Entry(Recording(volts, 100.0, ["C3", "C4"]), "ann")
    >>> windows = prepare(entry, Pipeline(Preprocessing(reject=200e-6), Windowing(duration=2)))
    >>> windows.onsets, windows.dropped
    (array([0., 2., 6., 8.]), {'amplitude': 1})
    """
    recording = entry.read()
    check_cues(entry, recording, pipeline.windowing, optional=False)
    windows = uncut_whole(entry, recording, pipeline, for_module=False).cut()
    _warn_of_repeats(windows, recording.name)
    return windows
