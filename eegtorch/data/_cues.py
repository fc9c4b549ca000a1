"""Which events a user's cues mean."""

from collections import Counter
from collections.abc import Iterable, Sequence

from eegtorch._wording import SEE_INSPECT, listed
from eegtorch.data._recording import Recording, marks_flaw


def _parts(name: str) -> list[str]:
    return ["".join(part.split()) for part in name.split("/")]


def cues_by_event(names: Iterable[str], cues: Iterable[str]) -> dict[str, str]:
    """The cue of each event name that has one. Spaces do not count.

    A cue that is no event's whole name may be the start of several, as ``stimulus`` is of
    ``stimulus/11``, or the end of just one, as ``S 1`` is of ``Stimulus/S  1``.
    """
    events = {name: _parts(name) for name in names}
    found: dict[str, tuple[int, str]] = {}
    for cue in cues:
        own = _parts(cue)
        sound = {name: parts for name, parts in events.items() if not marks_flaw(name)}
        ends = [name for name, parts in sound.items() if parts[-len(own) :] == own]
        matches = (
            [cue] * (cue in events),
            [name for name, parts in events.items() if parts == own],
            ends * (len(ends) == 1),
            [name for name, parts in sound.items() if parts[: len(own)] == own],
        )
        rank, meant = next(((k, m) for k, m in enumerate(matches) if m), (0, []))
        for name in meant:
            found[name] = min(found.get(name, (rank, cue)), (rank, cue))
    return {name: cue for name, (_, cue) in found.items()}


def events_by_cue(recording: Recording, cues: Iterable[str]) -> dict[str, list[str]]:
    """The event names that each cue means in a recording, for the cues that mean any."""
    names = {event.name for event in recording.events}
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
    matched = cues_by_event({event.name for event in recording.events}, cues).values()
    if not (missing := [repr(cue) for cue in cues if cue not in matched]):
        return ""
    lack = (
        f"no event for the cue {listed(missing)}"
        if matched
        else f"none of the cues {listed(missing)}"
    )
    events = _event_counts(recording) or "none"
    return f"{recording.name} has {lack}; its events: {events}. {SEE_INSPECT}"
