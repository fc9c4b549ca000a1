"""From the codes of a trigger channel to events, in the same way for every format."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from eegtorch._wording import LOG, counted, listed
from eegtorch.data._io.options import Reading
from eegtorch.data._recording import GAP, Event

_BIOSEMI_CODES, _BIOSEMI_NEW_EPOCH = 0xFFFF, 1 << 16
_LARGEST_IN_VOLTS = 2**16 * 1e-6
_SETTLING_SECONDS, _WHOLE, _MOST_FRACTIONS = 0.002, 0.05, 32
_PULSE_SECONDS, _MOST_STEPS_IN_A_PULSE, _HIGH_BIT, _ALL_LINES_HIGH = 0.5, 7, 16, 255
# MNE's sum of the single lines STI 001, STI 002 and so on.
_SUM_OF_LINES, _LINE = re.compile(r"STI ?(014|101)$"), re.compile(r"STI ?\d{3}$")


class Trigger(NamedTuple):
    """A channel's numbers or texts, one for each sample at its own rate."""

    name: str
    codes: np.ndarray
    sfreq: float


class _Runs(NamedTuple):
    starts: np.ndarray
    codes: np.ndarray
    end: int

    @classmethod
    def of(cls, starts: np.ndarray, codes: np.ndarray, end: int) -> "_Runs":
        is_new = np.append(True, codes[1:] != codes[:-1])[: len(codes)]
        return cls(starts[is_new], codes[is_new], end)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.end)


def _whole(codes: np.ndarray) -> np.ndarray | None:
    """Integers where scaling has blurred them, even into volts; None for an analogue signal."""
    levels = np.unique(codes)
    scale = 1e6 if abs(levels).max() < _LARGEST_IN_VOLTS else 1.0
    rounded = np.round(levels * scale)
    if abs(levels * scale - rounded).max() <= _WHOLE and abs(rounded).max() < 2**53:
        return np.round(codes * scale).astype(np.int64)
    return codes if len(levels) <= _MOST_FRACTIONS else None


def _idle_level(runs: _Runs, sfreq: float) -> float:
    """0, unless the channel keeps returning to another code, where it spends most of its time.

    A low code between long ones is rather one of several states.
    """
    levels, number = np.unique(runs.codes, return_inverse=True)
    shares = np.bincount(number, runs.lengths) / runs.end
    level = levels[shares.argmax()]
    if len(levels) == 1:
        return level
    inner, others = runs.codes[1:-1], runs.lengths[runs.codes != level]
    returns = (inner[1:] == level) | (inner[:-1] == level)
    is_home = (runs.codes == level).sum() > 1 and returns.sum() >= len(returns) / 2
    is_clear = level >= _ALL_LINES_HIGH or np.median(others) <= _PULSE_SECONDS * sfreq
    return level if is_home and is_clear and shares.max() > 0.5 and inner.all() else 0


def _settled(runs: _Runs, idle: float, longest: int) -> _Runs:
    """Without the brief codes that a port shows while its bits change."""
    codes, lengths = runs.codes.copy(), runs.lengths
    for k in np.flatnonzero((lengths <= longest) & (codes != idle))[::-1]:
        later = k + 1 < len(codes) and codes[k + 1] != idle and lengths[k + 1] > longest
        if later:  # the cue began here
            codes[k], lengths[k] = codes[k + 1], lengths[k] + lengths[k + 1]
        elif k and codes[k - 1] != idle and lengths[k - 1] > longest:
            is_fading = codes.dtype.kind == "i" and not codes[k] & ~codes[k - 1]
            codes[k] = codes[k - 1] if is_fading else codes[k]
    return _Runs.of(runs.starts, codes, runs.end)


def _falls_back(runs: _Runs, idle: float) -> np.ndarray:
    """Where two codes have overlapped, as a button and a cue do, and one of them ends."""
    codes, is_fallback = runs.codes, np.zeros(len(runs.codes), bool)
    if codes.dtype.kind != "i" or len(codes) < 3:
        return is_fallback
    pulse = np.cumsum(codes == idle)
    is_pulse = (np.bincount(pulse)[pulse] <= _MOST_STEPS_IN_A_PULSE + 1) & (pulse[-1] > 1)
    first, both, rest = (part ^ int(idle) for part in (codes[:-2], codes[1:-1], codes[2:]))
    overlap = (first != 0) & (first & both == first)
    other_stays = (rest == both ^ first) & (both >= _HIGH_BIT)
    is_fallback[2:] = overlap & ((rest == first) | other_stays) & is_pulse[2:]
    return is_fallback


def _numeric_events(trigger: Trigger, reading: Reading, about: str) -> list[Event]:
    values = np.nan_to_num(trigger.codes.astype(float), posinf=0, neginf=0)
    runs = _Runs.of(np.arange(len(values)), values, len(values))
    codes = _whole(runs.codes)
    events, mask = [], reading.trigger_mask
    if codes is not None and codes.dtype.kind == "i":
        if trigger.name == "Status":
            resumed = runs.starts[1:][np.diff(codes & _BIOSEMI_NEW_EPOCH) > 0]
            events = [Event(k / trigger.sfreq, 0.0, GAP) for k in resumed.tolist()]
            mask = mask or _BIOSEMI_CODES
        codes = codes & mask if mask else codes
    runs = runs if codes is None else _Runs.of(runs.starts, codes, runs.end)
    if codes is None or (len(runs.codes) > max(runs.end // 2, 8) and trigger.sfreq > 10):
        LOG.warning("%s changes like an analogue signal, and gives no events.", about)
        return []
    idle = (
        _idle_level(runs, trigger.sfreq) if reading.trigger_idle is None else reading.trigger_idle
    )
    if idle and reading.trigger_idle is None and len(runs.codes) > 1:
        LOG.info(
            "%s rests at %.10g, which is taken for no event; read.trigger_idle changes this, and "
            "read.trigger_mask=255 keeps only the low bits.",
            *(about, idle),
        )
    steps, is_cue = (runs.codes != idle).sum(), runs.codes != idle
    if reading.trigger_shortest is None:
        settling = max(int(_SETTLING_SECONDS * trigger.sfreq), 1) * (trigger.sfreq > 50)
        runs = _settled(runs, idle, settling)
        is_cue = (runs.codes != idle) & ~_falls_back(runs, idle)
    elif (lasts := runs.lengths >= reading.trigger_shortest * trigger.sfreq - 1e-6).any():
        runs = _Runs.of(runs.starts[lasts], runs.codes[lasts], runs.end)
        is_cue = runs.codes != idle
    else:
        is_cue[:] = False
    is_cue &= (runs.codes != 0) | (reading.trigger_idle is not None)
    if reading.trigger_shortest is None and (passed := steps - is_cue.sum()) > 0:
        LOG.info(
            "%s: %s taken for bits that settle or for overlapping codes; read.trigger_shortest=0 "
            "keeps them, and read.trigger_mask leaves buttons out.",
            *(about, counted(int(passed), "step")),
        )
    cues = zip(runs.starts[is_cue].tolist(), runs.codes[is_cue].tolist(), strict=True)
    return events + [Event(k / trigger.sfreq, 0.0, code_name(code)) for k, code in cues]


def _text_events(trigger: Trigger) -> list[Event]:
    """OpenViBE joins the codes of one sample by colons."""
    runs = _Runs.of(np.arange(len(trigger.codes)), trigger.codes, len(trigger.codes))
    return [
        Event(k / trigger.sfreq, 0.0, re.sub(r"^(\d+)\.0+$", r"\1", name))
        for k, text in zip(runs.starts.tolist(), runs.codes.tolist(), strict=True)
        for name in (text.split(":") if re.fullmatch(r"\d+(:\d+)+", text) else [text])
        if not re.fullmatch(r"0*(\.0+)?", name)
    ]


def code_name(code: object) -> str:
    """The name of an event whose code may be a number."""
    if isinstance(code, float | np.floating):
        return str(int(code)) if code % 1 == 0 else f"{code:.10g}"
    return str(code).strip()


def decode(trigger: Trigger, reading: Reading, source: str) -> list[Event]:
    """An event, named by its code, wherever the channel steps to a new one."""
    if not len(trigger.codes):
        return []
    if trigger.codes.dtype.kind in "OU":
        return _text_events(trigger)
    return _numeric_events(trigger, reading, f"{source}: {trigger.name}")


def without_single_lines(names: Sequence[str]) -> list[str]:
    if not any(map(_SUM_OF_LINES.match, names)):
        return list(names)
    return [name for name in names if _SUM_OF_LINES.match(name) or not _LINE.match(name)]


def merged(channels: Iterable[tuple[str, list[Event]]], source: str) -> list[Event]:
    """The events of several channels. One that repeats another's counts once.

    A later channel whose codes would pass for an earlier one's gets its name before them.
    """
    events: list[Event] = []
    for name, channel_events in channels:
        earlier, taken = set(events), {event.name for event in events} - {GAP}
        channel_events = [event for event in channel_events if event not in earlier]
        if shared := sorted(taken & {event.name for event in channel_events}):
            LOG.warning(
                "%s: %s uses the codes %s too, so its events are called %r and so on; "
                "read.triggers chooses the channels.",
                *(source, name, listed(shared, 5), f"{name}:{shared[0]}"),
            )
            channel_events = [
                event._replace(name=f"{name}:{event.name}") for event in channel_events
            ]
        events += channel_events
    return events
