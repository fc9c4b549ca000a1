"""A command's settings, and their way into a workflow."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from eegtorch._errors import InputError
from eegtorch._settings import GROUP_OF, running, unused

T = TypeVar("T")
SOME_SKIPPED = 1  # the exit code


class Outcome(NamedTuple):
    """``score`` is what a sweeper gets, and ``score_name`` its key in metrics.json."""

    code: int = 0
    score: float | None = None
    score_name: str = "balanced_accuracy"


def analysed(out: str) -> int:
    """Closes an analysis, and gives its exit code."""
    print(f"Report: {Path(out, 'report.html')}")
    if not (skipped := Path(out, "skipped.csv")).expanduser().exists():
        return 0
    print(f"Some recordings could not be read; see {skipped}.")
    return SOME_SKIPPED


def score_lines(metrics: Mapping[str, Any]) -> list[str]:
    """The headline scores of a run, for the terminal."""
    lines, key = [], metrics["headline"]
    for name in ("calibrated", "uncalibrated"):
        if not metrics[name] or (scores := metrics[name][f"by_{metrics['unit']}"])[key] is None:
            continue
        edges = scores[f"{key}_interval"]
        facts = [f"95% interval {edges[0]:.3f} to {edges[1]:.3f}"] if edges else []
        if metrics["target"] is None:
            title = "Balanced accuracy"
            facts.append(f"chance {metrics['chance']:.3f}")
        else:
            title = f"R2 of {metrics['target']}"
            facts.append(f"mean error {scores['mae']:.3g}, the mean's {scores['mae_of_mean']:.3g}")
        lines.append(
            f"{title} by {metrics['unit']}, {name}: {scores[key]:.3f} ({'; '.join(facts)})"
        )
    return lines


@dataclass(frozen=True)
class Request:
    """What the user asked for.

    ``given`` has their own settings by dotted key. ``offered`` are the top-level keys of the
    shipped configs in use, and ``references`` the keys that interpolations read.
    """

    command: list[str]
    given: dict[str, Any] = field(default_factory=dict)
    offered: frozenset[str] = frozenset()
    references: frozenset[str] = frozenset()
    presets: dict[str, str] = field(default_factory=dict)  # the chosen experiment or study

    def is_referenced(self, key: str) -> bool:
        return any(
            f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}.")
            for other in self.references
        )


class Config:
    """It notes which settings are read, so that ``call`` can name the given ones that are not."""

    def __init__(
        self, settings: dict[str, Any], request: Request, no_such_key: Callable[[str], str]
    ) -> None:
        self._settings, self._request, self._no_such_key = settings, request, no_such_key
        self._read: set[str] = set()

    def __getitem__(self, key: str) -> Any:
        if key not in self._settings:
            raise InputError(f"The setting {key} is needed; do not delete it.")
        return self.get(key)

    def get(self, key: str) -> Any:
        self._read.add(key)
        return self._settings.get(key)

    def group(self, key: str) -> dict[str, Any]:
        if not isinstance(self[key], Mapping):
            raise InputError(f"{key} is a group of settings; write {key}.NAME=VALUE.")
        return dict(self[key])

    def data(self) -> dict[str, Any]:
        if not isinstance((data := self.group("data")).get("name"), str):
            raise InputError("The setting data.name is needed; choose a data set with data=NAME.")
        return data

    def _unread(self) -> Iterable[str]:
        for key in self._request.given:
            if key.partition(".")[0] not in self._read and not self._request.is_referenced(key):
                yield key

    def call(self, workflow: Callable[..., T], *first: Any, **made: Any) -> T:
        """Call ``workflow`` with what is ``made`` here, and each other setting that it names."""
        for name in list(inspect.signature(workflow).parameters)[len(first) :]:
            key = GROUP_OF.get(name, name)
            if name not in made and (key in self._settings or key == "out"):
                made[name] = self.group(key) if name in GROUP_OF else self[key]
        unread = list(self._unread())
        for key in unread:
            if key.partition(".")[0] not in self._request.offered:
                raise InputError(self._no_such_key(key))
        with running(self._request.given) as run:
            run.command = self._request.command
            run.settings = {**self._request.presets, "plugins": self.get("plugins")}
            unused("nothing in this run takes such a setting", *unread)
            return workflow(*first, **made)
