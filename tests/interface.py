"""What eegtorch offers to programs. At a release: python tests/interface.py >> tests/released.txt

Each line of released.txt is a name with its arguments, or a config file with its keys.
"""

import importlib
import inspect
from pathlib import Path

import yaml

PACKAGES = ["functional", "nn", "models", "data", "data.simulators", "stats", "report", "workflows"]
PACKAGES += ["compat", "estimators"]


def public_names():
    for package in ["eegtorch", *(f"eegtorch.{name}" for name in PACKAGES)]:
        module = importlib.import_module(package)
        for name in module.__all__:
            yield f"{package}.{name}", (item := getattr(module, name))
            own = [kind for kind in getattr(item, "__mro__", ()) if "eegtorch" in kind.__module__]
            for member in sorted({key for kind in own for key in vars(kind) if key[0] != "_"}):
                yield f"{package}.{name}.{member}", getattr(item, member, None)


def arguments(item):
    """Each by name, with its place if it can be given by that, and with ? if it is optional."""
    try:
        parameters = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "**" if p.kind is p.VAR_KEYWORD else "*" if p.kind is p.VAR_POSITIONAL
        else f"{k}:" * (p.kind is not p.KEYWORD_ONLY) + p.name + "?" * (p.default is not p.empty)
        for k, p in enumerate(parameters)
    ]  # fmt: skip


def keys(tree):
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if key not in ("defaults", "hydra"):
            yield from (key, *(f"{key}.{inner}" for inner in keys(value)))


def interface():
    found = {name: arguments(item) for name, item in public_names()}
    root = Path(importlib.import_module("eegtorch.conf").__file__).parent
    for path in sorted(root.rglob("*.yaml")):
        settings = keys(yaml.safe_load(path.read_text()))
        found[f"conf/{path.relative_to(root).as_posix()}"] = [f"{key}?" for key in settings]
    return found


def breaks(old, new):
    """How a call that suited the ``old`` arguments can fail with the ``new`` ones."""
    serving = {form for word in new for form in (word, word.rstrip("?"))}
    serving |= {word.rpartition(":")[2] for word in serving}
    required = {word.rpartition(":")[2] for word in old}
    yield from (f"{word} is gone, moved or required" for word in old if word not in serving)
    for word in new:
        if word[-1] not in "?*" and word.rpartition(":")[2] not in required:
            yield f"{word} is now required"


if __name__ == "__main__":
    for name, words in interface().items():
        print(name, *words)
