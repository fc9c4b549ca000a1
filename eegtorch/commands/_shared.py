"""Config groups, turned into the objects they describe."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from eegtorch._checks import check_keywords
from eegtorch._errors import InputError

if TYPE_CHECKING:
    from eegtorch.data import Corpus, Windowing

T = TypeVar("T")


class Config(dict[str, Any]):
    """A command's settings, to which the user may have added keys, or deleted some."""

    def __missing__(self, key: str) -> NoReturn:
        raise InputError(f"The setting {key} is needed; do not delete it.")

    def call(self, workflow: Callable[..., T], *first: Any, **made: Any) -> T:
        """Call ``workflow`` with what is ``made`` here, and each other setting that it names."""
        from eegtorch.data import Preprocessing, Reading

        names = list(inspect.signature(workflow).parameters)[len(first) :]
        groups = {"reading": ("read", Reading), "preprocessing": ("preprocess", Preprocessing)}
        for name, (key, kind) in groups.items():
            if name in names and key in self:
                made[name] = self.build(key, kind)
        given = {name: self[name] for name in names if name in self or name == "out"}
        return workflow(*first, **given | made)

    def group(self, key: str) -> "Config":
        if not isinstance(self[key], Mapping):
            raise InputError(f"{key} is a group of settings; write {key}.NAME=VALUE.")
        return Config(self[key])

    def build(self, key: str, kind: Callable[..., T], **fixed: Any) -> T:
        check_keywords(f"{key}.", self.group(key), kind)
        return kind(**fixed | self[key])

    def corpus(self) -> "Corpus":
        """The data set, or the ``input`` of a command that has none."""
        from eegtorch.data import Reading, as_corpus, open_corpus

        reading = self.build("read", Reading)
        if "data" in self:
            return open_corpus(self.group("data"), reading)
        return as_corpus(self["input"], reading=reading)

    def windowing(self) -> "Windowing | None":
        """For the analyses, where no duration means whole recordings."""
        from eegtorch.data import Windowing

        if self.group("windows")["duration"] is not None:
            return self.build("windows", Windowing)
        if given := [key for key, value in self["windows"].items() if value]:
            raise InputError(f"windows.{given[0]} needs windows.duration, in seconds.")
        return None
