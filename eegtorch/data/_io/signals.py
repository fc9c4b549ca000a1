"""What every format is opened as, and the one way from there to a recording."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eegtorch._channels import canonical_names, find_channels, is_electrode
from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._io.channel_kinds import EEG, EOG, TRIGGER, UNNAMED, channel_kinds
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._limits import check_size
from eegtorch.data._recording import Event, Recording

PLAUSIBLE_VOLTS = (1e-7, 5e-3)
_AMPLITUDE_SAMPLES = 1000


@dataclass(kw_only=True)
class Signals:
    """All the channels of a source. ``load`` gives the samples of some, as a new array.

    ``kinds`` and ``scales`` (volts for each unit of the samples) hold what the source states, and
    None where it is silent. A ``usual_scale`` is that of the device, and yields to the user's.
    """

    names: list[str]
    sfreq: float
    n_times: int
    load: Callable[[list[int]], np.ndarray]
    kinds: Sequence[str | None] | None = None
    scales: Sequence[float | None] | None = None
    usual_scale: float | None = None
    is_laplacian: bool = False
    events: list[Event] = field(default_factory=list)
    epoch_events: np.ndarray | None = None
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
        return [k for k, own in enumerate(self.kinds) if own == kind]

    @property
    def eeg_names(self) -> list[str]:
        return canonical_names([self.names[k] for k in self.rows(EEG)])


def _renaming(names: list[str], kinds: list[str], reading: Reading, source: str) -> dict[int, str]:
    new: dict[int, str] = {}
    eeg = [k for k, kind in enumerate(kinds) if kind == EEG]
    if reading.ch_names and sum(is_electrode(names[k]) for k in eeg) <= len(eeg) / 2:
        rows = range(len(names)) if len(reading.ch_names) == len(names) else eeg
        if len(rows) != len(reading.ch_names):
            raise InputError(
                f"{source} has {len(eeg)} EEG channels, but {len(reading.ch_names)} names are "
                "given; correct ch_names."
            )
        new.update(zip(rows, reading.ch_names, strict=True))
    rename = reading.rename or {}
    found = find_channels(list(rename), [new.get(k, name) for k, name in enumerate(names)])
    new.update((k, name) for k, name in zip(found, rename.values(), strict=True) if k is not None)
    if rename and all(k is None for k in found) and not any(map(is_electrode, names)):
        LOG.warning("read.rename matches no channel of %s: %s.", source, listed(names))
    return new


def choose_channels(
    names: Sequence[str], stated: Sequence[str | None] | None, reading: Reading, source: str
) -> Choice:
    """Rename the channels and tell the EEG from the rest."""
    names, told = list(names), list(stated or [None] * len(names))
    for k, name in _renaming(names, channel_kinds(names, told), reading, source).items():
        names[k], told[k] = name, EEG
    choice = Choice(names, channel_kinds(names, told))
    if EEG not in choice.kinds:
        held = [f"{name!r} ({kind})" for name, kind in zip(*choice, strict=True)]
        raise InputError(
            f"{source} holds no EEG channel, only {listed(held, 8) or 'annotations'}. "
            "If one of them is EEG, give it an electrode's name with read.rename."
        )
    spelled = [name.casefold() for name in choice.eeg_names]
    if twice := [name for name in choice.eeg_names if spelled.count(name.casefold()) > 1]:
        raise InputError(f"{source} has more than one channel called {twice[0]}; rename one.")
    return choice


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
    spread = np.median(np.abs(sample - np.median(sample, axis=1, keepdims=True)), axis=1)
    return float(np.median(spread[spread > 0])) if spread.any() else 0.0


def _to_volts(
    data: np.ndarray, signals: Signals, rows: list[int], unit: str | None, name: str
) -> None:
    low, high = PLAUSIBLE_VOLTS
    scales = [signals.scales[k] if signals.scales else None for k in rows]
    given = volts_per(unit) if unit else None
    fallback = given or signals.usual_scale
    if None in scales and fallback is None:
        unstated = data[[scale is None for scale in scales]] if any(scales) else data
        fallback = 1e-6 if typical_amplitude(unstated) * 1e-6 >= low else 1.0
        if fallback != 1:
            LOG.info("%s states no unit and is read as microvolts; read.unit changes this.", name)
    factors = np.array([scale or fallback for scale in scales])
    if (factors != 1).any():
        data *= factors[:, None]
    size = typical_amplitude(data)
    if not size or low <= size <= high:
        return
    if given and None not in scales and low <= size * given <= high:
        data *= given  # the header says volts, and the user knows better
        return
    LOG.warning(
        "%s has amplitudes of about %.2g µV, which is implausible for EEG; if its unit is "
        "wrong, set read.unit.",
        *(name, size * 1e6),
    )


def _trigger_events(codes: np.ndarray, sfreq: float) -> list[Event]:
    """An event, named by its code, wherever a trigger channel steps to a code other than 0."""
    codes = np.nan_to_num(codes, posinf=0, neginf=0)
    steps = np.flatnonzero((np.diff(codes, prepend=0) != 0) & (codes != 0))
    if len(steps) > max(len(codes) // 4, 1):  # an analogue signal
        return []
    return [Event(k / sfreq, 0.0, f"{codes[k]:.10g}") for k in steps.tolist()]


def to_recording(signals: Signals, reading: Reading, name: str) -> Recording:
    choice = choose_channels(signals.names, signals.kinds, reading, name)
    eeg, eog, triggers = choice.rows(EEG), choice.rows(EOG), choice.rows(TRIGGER)
    check_size(name, len(eeg), signals.n_times, signals.sfreq)
    if unnamed := [choice.names[k] for k in choice.rows(UNNAMED)]:
        LOG.info("%s: not read as EEG: %s. read.rename can add them.", name, listed(unnamed))
    samples = np.asarray(signals.load([*eeg, *eog, *triggers]), np.float64, order="C")
    data, eyes, codes = np.split(samples, [len(eeg), len(eeg) + len(eog)])
    rows = [*eeg, *eog]
    if signals.is_laplacian:
        LOG.info("%s is a surface Laplacian: read V/m² wherever volts are named.", name)
    else:
        _to_volts(samples[: len(rows)], signals, rows, reading.unit, name)
    events = [*signals.events, *(e for row in codes for e in _trigger_events(row, signals.sfreq))]
    new_names = dict(zip((signals.names[k] for k in eeg), choice.eeg_names, strict=True))
    return Recording(
        data,
        float(signals.sfreq),
        choice.eeg_names,
        tuple(sorted(events, key=lambda event: event.onset)),
        name,
        eog=eyes if eog else None,
        epoch_events=signals.epoch_events,
        bads=tuple(new for old, new in new_names.items() if old in signals.bads),
        locations={
            new: signals.locations[old]
            for old, new in new_names.items()
            if old in signals.locations
        },
    )
