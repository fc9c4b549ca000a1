"""Users' own models, measures and data sets: their registries, and the files that fill them."""

import hashlib
import importlib
import importlib.util
import inspect
import json
import re
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from eegtorch._checks import as_list, check_choice
from eegtorch._errors import InputError

T = TypeVar("T")
REQUIRED = inspect.Parameter.empty
# For each plugin file, the digest of what was run.
_IMPORTED: dict[Path, str] = {}


class Registry(dict[str, T]):
    """Things of one ``kind`` by name. Those it starts with are fixed."""

    def __init__(self, kind: str, built_in: Mapping[str, T]) -> None:
        super().__init__(built_in)
        self.kind, self.built_in = kind, set(built_in)

    def check_new(self, name: object) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][\w-]*", name, re.ASCII):
            raise InputError(
                f"A {self.kind} is registered under a name of letters, digits and underscores, "
                f'such as "my_{self.kind.replace(" ", "_")}", not {name!r}.'
            )
        if name in self.built_in:
            raise InputError(f"{name} is a built-in {self.kind}; register yours by another name.")

    def added(self) -> dict[str, T]:
        return {name: value for name, value in self.items() if name not in self.built_in}

    def check(self, name: object) -> None:
        try:
            check_choice(self.kind, name, self)
        except InputError as error:
            raise InputError(f"{error} {how_to_register(self.kind)}") from None

    def find(self, name: str) -> T:
        self.check(name)
        return self[name]


def how_to_register(kind: str) -> str:
    return (
        f"For a {kind} of your own, add plugins=[FILE.py] with the file that registers it, or in "
        "Python import that file first."
    )


def is_plain(value: Any) -> bool:
    """Whether a config and a saved model can hold it."""
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def options_of(function: Callable[..., Any], skipped: int) -> dict[str, Any]:
    """The parameters after the first ``skipped``, with their defaults or ``REQUIRED``."""
    parameters = list(inspect.signature(function).parameters.values())[skipped:]
    named = (p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return {parameter.name: parameter.default for parameter in named}


def _on_path(folder: Path) -> None:
    # At the end, so that a user's file never hides an installed module.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()


def _import_file(path: Path) -> None:
    source = path.read_bytes()
    if _IMPORTED.get(path) == (digest := hashlib.sha256(source).hexdigest()):
        return
    _on_path(path.parent)
    # Under its own name if that leads to it, so that other processes and plugins find the same.
    name = path.stem
    importable = name.isidentifier() and name != "__main__" and importlib.util.find_spec(name)
    if not (importable and importable.origin and Path(importable.origin).resolve() == path):
        name = f"eegtorch_plugin_{digest[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    _IMPORTED[path] = digest


def _failure(plugin: str, error: Exception) -> InputError:
    here = Path(__file__).parent
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not (frame.filename.startswith("<") or Path(frame.filename).is_relative_to(here))
        and "importlib" not in frame.filename
    ]
    place = f" at line {frames[0].lineno} of {Path(frames[0].filename).name}" if frames else ""
    cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return InputError(f"The plugin {plugin} failed{place}: {cause}")


def import_plugins(plugins: Any) -> None:
    """Run Python files, or import modules, that the user has named."""
    for plugin in map(str, as_list(plugins or [])):
        path, is_module = Path(plugin).expanduser(), all(map(str.isidentifier, plugin.split(".")))
        is_file = plugin.endswith(".py") or not is_module
        if is_file and not (path.is_file() and path.suffix == ".py"):
            raise InputError(f"There is no Python file {plugin}; check plugins=.")
        try:
            if is_file:
                _import_file(path.resolve())
            else:
                _on_path(Path.cwd())
                importlib.import_module(plugin)
        except Exception as error:
            raise _failure(plugin, error) from error
