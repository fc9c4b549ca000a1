"""Which events a user's cues mean."""

from collections import Counter
from collections.abc import Iterable, Sequence
from operator import itemgetter

from eegtorch._wording import SEE_INSPECT, listed
from eegtorch.data._recording import Event, Recording, marks_flaw


class TrialType(str):
    """A name from events.tsv, which keeps its row's ``value`` for cues such as ``face/3``."""

    value = ""

    @classmethod
    def of(cls, kind: str, value: str) -> "TrialType":
        name = cls(kind)
        name.value = value
        return name


def name_with_value(name: str) -> str:
    return f"{name}/{name.value}" if isinstance(name, TrialType) else name


def _parts(name: str) -> list[str]:
    return ["".join(part.split()) for part in name.split("/")]


def cues_by_event(names: Iterable[str], cues: Iterable[str]) -> dict[str, str]:
    """The cue of each event name that has one. Spaces do not count.

    A cue that is no event's whole name may be the start of several, as ``stimulus`` is of
    ``stimulus/11``, or the end of just one, as ``S 1`` is of ``Stimulus/S  1``.
    """
    events = {name: _parts(name) for name in names}
    best_cues: dict[str, tuple[int, str]] = {}
    for cue in cues:
        cue_parts = _parts(cue)
        sound = {name: parts for name, parts in events.items() if not marks_flaw(name)}
        ends = [name for name, parts in sound.items() if parts[-len(cue_parts) :] == cue_parts]
        matches = (
            [cue] if cue in events else [],
            [name for name, parts in events.items() if parts == cue_parts],
            ends * (len(ends) == 1),
            [name for name, parts in sound.items() if parts[: len(cue_parts)] == cue_parts],
        )
        rank, meant = next(((k, m) for k, m in enumerate(matches) if m), (0, []))
        for name in meant:
            best_cues[name] = min(best_cues.get(name, (rank, cue)), (rank, cue))
    return {name: cue for name, (_, cue) in best_cues.items()}


def named_for_cues(events: Sequence[Event], cues: Iterable[str]) -> tuple[Event, ...]:
    """The events, each with its value in its name if only that lets a cue find it."""
    cues, names = list(cues), {event.name for event in events}
    unmet = [cue for cue in cues if not cues_by_event(names, [cue])]
    valued = {name_with_value(e.name) for e in events if isinstance(e.name, TrialType)}
    # Where the types are numbers too, the cue 2 is a type that this recording lacks.
    meant = {
        name
        for name, cue in cues_by_event(valued, unmet).items()
        if "/" in cue or not _parts(name)[0].isdecimal()
    }
    return tuple(
        event._replace(name=name) if (name := name_with_value(event.name)) in meant else event
        for event in events
    )


def cued_events(recording: Recording, cues: Sequence[str]) -> list[tuple[float, str]]:
    """The onset and the cue of each event that has one, in order."""
    events = named_for_cues(recording.events, cues)
    cue_of = cues_by_event({event.name for event in events}, cues)
    return [
        (e.onset, cue_of[e.name]) for e in sorted(events, key=itemgetter(0)) if e.name in cue_of
    ]


def events_by_cue(recording: Recording, cues: Sequence[str]) -> dict[str, list[str]]:
    """The event names that each cue means in a recording, for the cues that mean any."""
    names = {str(event.name) for event in named_for_cues(recording.events, cues)}
    events = {cue: sorted(cues_by_event(names, [cue])) for cue in cues}
    return {cue: meant for cue, meant in events.items() if meant}


def _event_counts(recording: Recording) -> str:
    counts = Counter(event.name for event in recording.events if not marks_flaw(event.name))
    return listed([f"{name!r} ({count})" for name, count in counts.most_common()], 12)


def missing_cues(recording: Recording, cues: Sequence[str], *, optional: bool = False) -> str:
    """A sentence on the cues that match no event; nothing if all do.

    A trained model's cues are ``optional``: a recording without events is ordinary input for it.
    """
    if optional and not _event_counts(recording):
        return ""
    matched = {cue for _, cue in cued_events(recording, cues)}
    if not (missing := [repr(cue) for cue in cues if cue not in matched]):
        return ""
    lack = (
        f"no event for the cue {listed(missing)}"
        if matched
        else f"none of the cues {listed(missing)}"
    )
    events = _event_counts(recording) or "none"
    return f"{recording.name} has {lack}; its events: {events}. {SEE_INSPECT}"
