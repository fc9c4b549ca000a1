"""Averages of time courses around events, by condition."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np

from eegtorch._arrays import mean_of_known
from eegtorch._errors import InputError
from eegtorch.data import Entry, Event, cues_by_event, named_for_cues
from eegtorch.workflows._analysis.dynamic.courses import Courses
from eegtorch.workflows._shared.notes import Notes

Events = str | Sequence[str] | Mapping[str, str] | None
_NOT_CUES = ("bad", "edge", "boundary", "new segment")
# Some files give every annotation a text of its own.
_MOST_UNASKED_EVENTS = 24


class Locked(NamedTuple):
    """One condition's (bands, pairs, lags) averages, and standard errors of their pair means."""

    value: np.ndarray
    width: np.ndarray
    value_error: np.ndarray
    width_error: np.ndarray
    trials: int
    subjects: int


def _divided(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)


def _standard_error(curves: np.ndarray) -> np.ndarray:
    """Over the first axis, leaving NaN out; NaN with fewer than two values."""
    count = np.isfinite(curves).sum(0)
    squares = np.nansum((curves - mean_of_known(curves)) ** 2, 0)
    return np.sqrt(_divided(squares, count * (count - 1)))


@dataclass
class _Condition:
    """``curves`` are each trial's mean over the pairs, by subject."""

    total: np.ndarray  # (value and width, bands, pairs, lags): a sum of subjects' means
    subjects: np.ndarray  # how many of them each value has
    own_total: np.ndarray  # the same for the trials of the subject in hand
    own_trials: np.ndarray
    curves: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def close_subject(self) -> None:
        self.total += self.own_total / self.own_trials.clip(1)
        self.subjects += self.own_trials > 0
        self.own_total[:], self.own_trials[:] = 0, 0

    def average(self) -> Locked:
        self.close_subject()
        units = [np.stack(trials) for trials in self.curves.values()]
        means = [mean_of_known(unit) for unit in units]
        error = _standard_error(np.stack(means) if len(units) > 1 else units[0])
        value, width = _divided(self.total, self.subjects)
        return Locked(value, width, error[0], error[1], sum(map(len, units)), len(units))


class EventAverager:
    """Takes the recordings one subject after another, and weighs all subjects equally.

    A trial that runs past its good stretch counts at the lags that it has.
    """

    def __init__(self, events: Events, tmin: float, tmax: float, step: float, notes: Notes) -> None:
        if not all(isinstance(t, Real) and math.isfinite(t) for t in (tmin, tmax)) or tmin >= tmax:
            raise InputError(f"dynamic.tmin must be below dynamic.tmax, not {tmin!r}, {tmax!r}.")
        if events is not None and not isinstance(events, Mapping):
            events = {name: name for name in np.atleast_1d(events).tolist()}
        self.wanted = None if events is None else {str(k): str(v) for k, v in events.items()}
        self.lags = step * np.arange(math.floor(tmin / step + 1e-9), math.ceil(tmax / step) + 1)
        self.step, self.notes, self.seen = step, notes, dict[str, None]()
        self._conditions: dict[str, _Condition] = {}

    def named_for_cues(self, courses: Courses, entry: Entry) -> Courses:
        cues = entry.cue_labels if self.wanted is None else self.wanted
        events = named_for_cues([Event(*event) for event in courses.events], cues)
        return courses._replace(events=list(events))

    def names_of(self, courses: Courses, entry: Entry) -> dict[str, str | None]:
        """What each event is called in the results, or None if it is not averaged."""
        events = dict.fromkeys(name for *_, name in courses.events)
        cues = cues_by_event(events, entry.cue_labels if self.wanted is None else self.wanted)
        return {event: self._name_of(event, cues.get(event, ""), entry) for event in events}

    def _name_of(self, event: str, cue: str, entry: Entry) -> str | None:
        if event.lower().startswith(_NOT_CUES) and event not in (self.wanted or ()):
            return None
        self.seen[event] = None
        if self.wanted is not None or entry.cue_labels:
            return (entry.cue_labels if self.wanted is None else self.wanted).get(cue)
        if event in list(self.seen)[:_MOST_UNASKED_EVENTS]:
            return event
        self.notes.add(
            f"Only the first {_MOST_UNASKED_EVENTS} kinds of event are averaged; "
            "choose others with dynamic.events."
        )
        return None

    def _epoch(self, courses: Courses, onset: float) -> tuple[np.ndarray, np.ndarray]:
        """The courses at the lags, interpolated between steps, and which lags they have."""
        position, last = (onset + self.lags - courses.times[0]) / self.step, len(courses.times) - 1
        inside = (position > -1e-6) & (position < last + 1e-6)
        low = np.floor(position).astype(int).clip(0, last)
        high, share = (low + 1).clip(max=last), (position - low).clip(0, 1)
        planes = [p[..., low] * (1 - share) + p[..., high] * share for p in courses[1:3]]
        return np.stack(planes) * inside, inside

    def add(self, entry: Entry, courses: Courses) -> None:
        names = self.names_of(courses, entry)
        for onset, _, event in courses.events:
            name = names[event]
            if name is None:
                continue
            epoch, inside = self._epoch(courses, onset)
            if not inside.any():
                continue
            key = ", ".join(dict.fromkeys(filter(None, (entry.label, entry.condition, name))))
            if key not in self._conditions:
                zeros = [np.zeros(shape) for shape in [epoch.shape] * 4]
                self._conditions[key] = _Condition(*zeros)  # type: ignore[arg-type]
            condition = self._conditions[key]
            if entry.subject not in condition.curves:
                condition.close_subject()
            condition.own_total += np.nan_to_num(epoch)
            condition.own_trials += inside & ~np.isnan(epoch)
            curve = np.where(inside, mean_of_known(np.moveaxis(epoch, 2, 0)), np.nan)
            condition.curves.setdefault(entry.subject, []).append(curve)

    def averages(self) -> dict[str, Locked]:
        matched = cues_by_event(self.seen, self.wanted or ()).values()
        missing = [name for name in self.wanted or () if name not in matched]
        if missing:
            seen = ", ".join(list(self.seen)[:_MOST_UNASKED_EVENTS]) or "none"
            self.notes.add(f"No recording has the event {', '.join(missing)}; found: {seen}.")
        return {key: self._conditions[key].average() for key in sorted(self._conditions)}
