"""What every format is opened as, and the one way from there to a recording."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from eegtorch._channels import (
    canonical_names,
    find_channels,
    is_electrode,
    without_shared_reference,
)
from eegtorch._errors import InputError
from eegtorch._wording import LOG, SEE_INSPECT, counted, listed
from eegtorch.data._io.channel_kinds import (
    EEG,
    EOG,
    GUESSES,
    PERIPHERAL,
    TRIGGER,
    channel_kinds,
    series_of,
)
from eegtorch.data._io.options import UNITS, Reading, volts_per
from eegtorch.data._io.triggers import Trigger, decode, merged, without_single_lines
from eegtorch.data._limits import MAX_SECONDS, check_size
from eegtorch.data._recording import Event, Recording

PLAUSIBLE_VOLTS = (1e-7, 5e-3)
_AMPLITUDE_SAMPLES, _TYPICAL_VOLTS = 1000, 1.5e-5
_ABSURD_VOLTS = 1e15
ALL_SAMPLES = slice(None)


@dataclass(kw_only=True)
class Signals:
    """All the channels of a source. ``load`` gives a span of some of them, as a new array.

    ``kinds`` and ``scales`` (volts for each unit of the samples) hold what the source states, and
    None where it is silent. A ``usual_scale`` is that of the device, and yields to the user's.
    ``applied`` is the scale that ``load`` has applied already, to all or to each. ``listed_scales``
    are a sidecar's. ``trigger`` gives a channel's codes where ``load`` would not. If ``on_disk``, a
    short span is quick to load.
    """

    names: list[str]
    sfreq: float
    n_times: int
    load: Callable[[list[int], slice], np.ndarray]
    kinds: Sequence[str | None] | None = None
    scales: Sequence[float | None] | None = None
    usual_scale: float | None = None
    applied: float | Sequence[float] = 1.0
    listed_scales: Sequence[float | None] | None = None
    trigger: Callable[[int], Trigger] | None = None
    on_disk: bool = False
    is_laplacian: bool = False
    events: list[Event] = field(default_factory=list)
    epoch_events: np.ndarray | None = None
    metadata: Mapping[str, np.ndarray] = field(default_factory=dict)
    streams: Sequence[str] = ()  # that the events come from
    bads: Sequence[str] = ()
    locations: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Samples over a record's duration, or one over an interval, can be a rounding error off.
        if np.isclose(self.sfreq, np.round(self.sfreq), rtol=1e-9, atol=0):
            self.sfreq = float(np.round(self.sfreq))


class Choice(NamedTuple):
    """Every channel's name after renaming, and its kind."""

    names: list[str]
    kinds: list[str]

    def rows(self, kind: str) -> list[int]:
        return [k for k, row_kind in enumerate(self.kinds) if row_kind == kind]

    @property
    def eeg_names(self) -> list[str]:
        return canonical_names(without_shared_reference([self.names[k] for k in self.rows(EEG)]))


def _given_names(
    names: list[str], kinds: list[str], reading: Reading, source: str
) -> dict[int, str]:
    eeg = [k for k, kind in enumerate(kinds) if kind == EEG]
    if not reading.ch_names or sum(is_electrode(names[k]) for k in eeg) > len(eeg) / 2:
        return {}
    rows = range(len(names)) if len(reading.ch_names) == len(names) else eeg
    if len(rows) != len(reading.ch_names):
        raise InputError(
            f"{source} has {len(eeg)} EEG channels, but {len(reading.ch_names)} names are "
            "given; correct ch_names."
        )
    return dict(zip(rows, reading.ch_names, strict=True))


def _renaming(names: list[str], reading: Reading, source: str) -> dict[int, str]:
    rename = reading.rename or {}
    indices = find_channels(list(rename), names)
    if rename and all(k is None for k in indices) and not any(map(is_electrode, names)):
        LOG.warning("read.rename matches no channel of %s: %s.", source, listed(names))
    return {k: name for k, name in zip(indices, rename.values(), strict=True) if k is not None}


def _overruled(choice: Choice, reading: Reading, source: str) -> Choice:
    kinds = list(choice.kinds)
    for option, kind in (("eeg", EEG), ("triggers", TRIGGER), ("peripheral", PERIPHERAL)):
        if (wanted := getattr(reading, option)) is None:
            continue
        rows = find_channels(wanted, choice.names)
        if None in rows:
            raise InputError(
                f"read.{option} names {wanted[rows.index(None)]!r}, but {source} has "
                f"{listed(choice.names)}."
            )
        for k, row_kind in enumerate(kinds):
            kinds[k] = (
                kind if k in rows else f"not in read.{option}" if row_kind == kind else row_kind
            )
    return Choice(choice.names, kinds)


def choose_channels(
    names: Sequence[str], stated: Sequence[str | None] | None, reading: Reading, source: str
) -> Choice:
    """Rename the channels and tell the EEG from the rest."""
    names, told = list(names), list(stated or [None] * len(names))
    for k, name in _given_names(names, channel_kinds(names, told), reading, source).items():
        names[k], told[k] = name, EEG
    if renamed := _renaming(names, reading, source):
        names = without_shared_reference(names)  # The new names would hide that it is shared.
    for k, name in renamed.items():
        names[k], told[k] = name, EEG
    choice = _overruled(Choice(names, channel_kinds(names, told)), reading, source)
    if EEG not in choice.kinds:
        held = [f"{name!r} ({kind})" for name, kind in zip(*choice, strict=True)]
        raise InputError(
            f"{source} holds no EEG channel, only {listed(held, 8) or 'annotations'}. "
            "If some of them are EEG, list those as read.eeg."
        )
    spelled = [name.casefold() for name in choice.eeg_names]
    if twice := [name for name in choice.eeg_names if spelled.count(name.casefold()) > 1]:
        raise InputError(f"{source} has more than one channel called {twice[0]}; rename one.")
    return choice


def _row_medians(values: np.ndarray) -> np.ndarray:
    """NumPy sorts with vector instructions, several times faster than it takes a median."""
    ordered, count = np.sort(values), values.shape[1]
    return (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2


def typical_amplitude(data: np.ndarray) -> float:
    """The typical channel's typical distance from its median; 0 if nothing moves."""
    sample = data
    if data.shape[1] > _AMPLITUDE_SAMPLES:  # at random, since a fixed stride may match a rhythm
        sample = data[:, np.random.default_rng(0).integers(0, data.shape[1], _AMPLITUDE_SAMPLES)]
    if not np.isfinite(sample).all():
        sample = sample[np.isfinite(sample).any(1)]
        sample = sample[:, np.isfinite(sample).all(0)]
    if not sample.size:
        return 0.0
    spread = _row_medians(np.abs(sample - _row_medians(sample)[:, None]))
    return float(np.median(spread[spread > 0])) if spread.any() else 0.0


def _unlikeness(volts: float) -> float:
    return abs(math.log(volts / _TYPICAL_VOLTS))


def _to_listed_scales(
    data: np.ndarray, taken: np.ndarray, signals: Signals, rows: list[int], name: str
) -> None:
    """Converters often list a unit without looking, so the amplitude has to bear it out.

    A header's own unit yields only if it cannot be right.
    """
    groups: dict[tuple[float, float, bool], list[int]] = {}
    for k, row in enumerate(rows):
        scale = signals.listed_scales[row] if signals.listed_scales else None
        if scale and not math.isclose(scale, taken[k]):
            is_stated = bool(signals.scales and signals.scales[row])
            groups.setdefault((taken[k], scale, is_stated), []).append(k)
    low, high = PLAUSIBLE_VOLTS
    for (old, new, is_stated), members in groups.items():
        if not (size := typical_amplitude(data[members])):
            continue
        file_fits, table_fits = (low <= volts <= high for volts in (size, size * new / old))
        if is_taken := table_fits and not (is_stated and file_fits):
            data[members] *= new / old
            taken[members] = new
        if is_stated or not is_taken:
            LOG.log(
                logging.INFO if is_stated and not table_fits else logging.WARNING,
                "%s: its channels.tsv has %s for %s, but the file suggests %s. The unit of the %s "
                "is used; read.unit changes this.",
                *(name, UNITS[new], listed([signals.names[rows[k]] for k in members], 3)),
                *(UNITS.get(old, f"{old:g} V"), "table" if is_taken else "file"),
            )


def _to_volts(
    data: np.ndarray, signals: Signals, rows: list[int], unit: str | None, name: str
) -> float:
    """Returns the volts that one of the file's numbers is taken for, in the first channel."""
    low, high = PLAUSIBLE_VOLTS
    scales = [signals.scales[k] if signals.scales else None for k in rows]
    given = volts_per(unit) if unit else None
    fallback = given or signals.usual_scale
    if None in scales and fallback is None:
        unstated = data[[scale is None for scale in scales]] if any(scales) else data
        fallback = 1e-6 if typical_amplitude(unstated) * 1e-6 >= low else 1.0
        if fallback != 1 and not any(signals.listed_scales or ()):
            LOG.info("%s states no unit and is read as microvolts; read.unit changes this.", name)
    factors = np.array([scale or fallback for scale in scales])
    if (factors != 1).any():
        data *= factors[:, None]
    taken = factors * np.broadcast_to(signals.applied, len(signals.names))[rows]
    if not given:
        _to_listed_scales(data, taken, signals, rows, name)
    size = typical_amplitude(data)
    if given and size and any(scales) and (taken != given).any():
        if _unlikeness(size * given / np.median(taken)) < _unlikeness(size):
            data *= (given / taken)[:, None]
            size, taken = typical_amplitude(data), np.array([given])
        else:
            LOG.info(
                "%s keeps the unit that it states, which suits it better than read.unit.", name
            )
    if size and not low <= size <= high:
        LOG.warning(
            "%s has amplitudes of about %.2g µV, which is implausible for EEG; %s. %s",
            *(name, size * 1e6),
            "check read.unit" if given else "if its unit is wrong, set read.unit",
            SEE_INSPECT,
        )
    return float(taken[0])


def _blank_the_absurd(data: np.ndarray, name: str) -> None:
    """Some exporters write the largest float where they have no sample."""
    if max(np.fmax.reduce(data, None), -np.fmin.reduce(data, None)) > _ABSURD_VOLTS:
        absurd = np.isfinite(data) & (abs(data) > _ABSURD_VOLTS)
        data[absurd] = np.nan
        if absurd.any():
            LOG.warning("%s has values above %g V, which count as missing.", name, _ABSURD_VOLTS)


def _say_guesses(signals: Signals, choice: Choice, reading: Reading, name: str) -> None:
    if reading.eeg is not None:
        return
    if odd := [
        f"{channel} ({kind})"
        for channel, kind in zip(*choice, strict=True)
        if kind.startswith(GUESSES)
    ]:
        LOG.info(
            "%s: not read as EEG: %s. read.eeg or read.rename can add them.", name, listed(odd)
        )
    stated = signals.kinds or [None] * len(choice.names)
    unknown = [
        choice.names[k]
        for k, spelled in zip(choice.rows(EEG), choice.eeg_names, strict=True)
        if stated[k] != EEG
        and not is_electrode(spelled)
        and choice.names[k] not in (reading.ch_names or ())
    ]
    if not all(series_of(channel) is not None for channel in unknown):
        LOG.info("%s: taken for EEG on trust: %s. read.eeg chooses others.", name, listed(unknown))


def _events_of(signals: Signals, choice: Choice, reading: Reading, name: str) -> tuple[Event, ...]:
    """The source's own events and those of its trigger channels, in order."""

    def trigger(row: int) -> Trigger:
        if signals.trigger:
            return signals.trigger(row)
        return Trigger(choice.names[row], signals.load([row], ALL_SAMPLES)[0], signals.sfreq)

    rows = {choice.names[k]: k for k in choice.rows(TRIGGER)}
    used = rows if reading.triggers else without_single_lines(list(rows))
    coded = merged(
        ((channel, decode(trigger(rows[channel]), reading, name)) for channel in used), name
    )
    timed = [
        Event(onset, duration if 0 < duration <= MAX_SECONDS else 0.0, label)
        for onset, duration, label in signals.events
        if abs(onset) <= MAX_SECONDS
    ]
    seconds = signals.n_times / signals.sfreq
    outside = len(signals.events) - sum(
        e.onset + e.duration >= -1 and e.onset <= seconds + 1 for e in timed
    )
    if outside:
        LOG.warning(
            "%s lasts %g s, and of its %s %d lie outside that time.",
            *(name, seconds, counted(len(signals.events), "event"), outside),
        )
    # Some files hold each cue twice: as an annotation and in a channel.
    annotated = {(round(event.onset * signals.sfreq), event.name) for event in timed}
    fresh = [e for e in coded if (round(e.onset * signals.sfreq), e.name) not in annotated]
    return tuple(sorted([*timed, *fresh], key=lambda event: event.onset))


class Source:
    """Signals whose channels have been chosen. ``scale`` is known once samples have been read."""

    def __init__(self, signals: Signals, reading: Reading, name: str) -> None:
        if reading.triggers:
            channels = [channel for channel in reading.triggers if channel not in signals.streams]
            reading = replace(reading, triggers=channels)
        self.signals, self.reading, self.name = signals, reading, name
        self.choice = choose_channels(signals.names, signals.kinds, reading, name)
        check_size(name, len(self.choice.rows(EEG)), signals.n_times, signals.sfreq)
        _say_guesses(signals, self.choice, reading, name)
        self.scale = 1.0

    def events(self) -> tuple[Event, ...]:
        return _events_of(self.signals, self.choice, self.reading, self.name)

    def _peripheral(self, span: slice) -> dict[str, np.ndarray]:
        """Under the names that were asked for, which are then the same in every file."""
        if not (wanted := self.reading.peripheral):
            return {}
        rows = [k for k in find_channels(wanted, self.choice.names) if k is not None]
        return dict(zip(wanted, np.asarray(self.signals.load(rows, span), float), strict=True))

    def samples(self, span: slice = ALL_SAMPLES) -> Recording:
        """A recording without events."""
        signals, choice = self.signals, self.choice
        eeg, eog = choice.rows(EEG), choice.rows(EOG)
        with np.errstate(over="ignore", invalid="ignore"):
            samples = np.asarray(signals.load([*eeg, *eog], span), np.float64, order="C")
            if signals.is_laplacian:
                LOG.info(
                    "%s is a surface Laplacian: read V/m² wherever volts are named.", self.name
                )
            else:
                self.scale = _to_volts(samples, signals, [*eeg, *eog], self.reading.unit, self.name)
        _blank_the_absurd(samples, self.name)
        names = dict(zip((signals.names[k] for k in eeg), choice.eeg_names, strict=True))
        return Recording(
            samples[: len(eeg)],
            float(signals.sfreq),
            choice.eeg_names,
            name=self.name,
            eog=samples[len(eeg) :] if eog else None,
            epoch_events=signals.epoch_events,
            metadata=signals.metadata,
            peripheral=self._peripheral(span),
            bads=tuple(new for old, new in names.items() if old in signals.bads),
            locations={
                new: signals.locations[old]
                for old, new in names.items()
                if old in signals.locations
            },
        )

    def recording(self) -> Recording:
        return replace(self.samples(), events=self.events())
