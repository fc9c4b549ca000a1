"""Which live markers start a window: those that training would have cut at."""

from collections.abc import Iterator, Mapping, Sequence

from eegtorch._wording import listed
from eegtorch.data import cues_by_event
from eegtorch.workflows._streaming.windows import Notice


def _without_spaces(name: str) -> str:
    return "".join(name.split())


def _is_whole(name: str, cue: str) -> bool:
    return _without_spaces(name) == _without_spaces(cue)


def _is_as_trained(name: str, cue: str, trained: Sequence[str]) -> bool:
    """Whether ``name`` is among the ``trained`` events of a cue, or would have joined them."""
    for event in trained:
        # Files pad names that senders do not, but a cue that was met exactly takes no variant.
        if name == event.strip() or (event != cue and _is_whole(name, event)):
            return True
    matched = cues_by_event([*trained, name], [cue])
    # In a file, response/stimulus would oust all of stimulus/1, stimulus/2 and so on.
    return name in matched and (_is_whole(name, cue) or matched.keys() >= set(trained))


class CueMatcher:
    """A file's event names compete for a cue, but markers come one at a time.

    So each competes with the cue's ``trained`` names, which makes their order irrelevant. For a cue
    without any, it competes with the markers that have come so far.
    """

    def __init__(self, cues: Sequence[str], trained: Mapping[str, Sequence[str]]) -> None:
        self.cues, self._trained = cues, trained
        self._seen: dict[str, set[str]] = {cue: set() for cue in cues}
        self._ignored: set[str] = set()
        self._guessed_cues: set[str] = set()
        self._notices: list[Notice] = []

    def _matches(self, name: str, cue: str) -> bool:
        if trained := self._trained.get(cue):
            return _is_as_trained(name, cue, trained)
        self._seen[cue].add(name)
        if name not in cues_by_event(self._seen[cue], [cue]):
            return False
        if not _is_whole(name, cue) and cue not in self._guessed_cues:
            self._guessed_cues.add(cue)
            message = (
                f"The marker {name!r} is taken for the cue {cue!r}, which is only a part of its "
                "name. The model does not say at which events it was trained; check that this is "
                "one of them."
            )
            self._notices.append(Notice("marker", message))
        return True

    def _note_ignored(self, name: str, cue: str) -> None:
        if name in self._ignored:
            return
        self._ignored.add(name)
        if trained := self._trained.get(cue):
            reason = f"in training, the cue {cue!r} meant {listed(list(map(repr, trained)), 5)}"
        else:
            others = [repr(other) for other in sorted(self._seen[cue] - {name})]
            reason = f"the cue {cue!r} fits {listed(others, 5)} as well or better"
        self._notices.append(Notice("marker", f"The marker {name!r} is ignored: {reason}."))

    def fires(self, name: str) -> bool:
        resembled = [cue for cue in self.cues if cues_by_event([name], [cue])]
        matched = [cue for cue in resembled if self._matches(name, cue)]
        if resembled and not matched:
            self._note_ignored(name, resembled[0])
        return bool(matched)

    def notices(self) -> Iterator[Notice]:
        """Those that are new since the last call."""
        while self._notices:
            yield self._notices.pop(0)


def unlike_training(names: set[str], cue: str, trained: Sequence[str]) -> list[str]:
    """Those of a file's event names that it is cut at, but that would be ignored live."""
    matched = cues_by_event(names, [cue]) if trained else {}
    return sorted(name for name in matched if not _is_as_trained(name.strip(), cue, trained))
