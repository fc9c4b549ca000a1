"""run.json: what an output folder was made from, and how."""

import dataclasses
import inspect
import json
import math
import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from eegtorch import __version__
from eegtorch._files import write_json
from eegtorch._settings import Run, is_group
from eegtorch._targets import open_parameters
from eegtorch._wording import LOG

_PACKAGES = (
    *("torch", "lightning", "numpy", "scipy", "numba"),
    *("mne", "scikit-learn", "pandas", "hydra-core"),
)
_LARGEST_ARRAY = 64
_SECRET = r"(?:api_?key|token|password|secret)"
_HIDDEN = "***"
_BESIDE_THEIRS = "run.eegtorch.json"


def _name_of(target: Any) -> str:
    return f"{target.__module__}.{target.__qualname__}"


def without_secrets(text: str) -> str:
    """A logger's settings may hold a key, or an address with a password."""
    text = re.sub(r"(://[^/:@\s]+:)[^/@\s]+@", rf"\1{_HIDDEN}@", text)
    return re.sub(rf"(?i)({_SECRET}\s*[=:]\s*)[^,}}\s]+", rf"\1{_HIDDEN}", text)


def described(value: Any) -> Any:
    """A setting in plain values. An object becomes its class and the options that it shows."""
    if isinstance(value, str | Path):
        return without_secrets(str(value))
    if isinstance(value, Mapping):
        return {
            str(key): _HIDDEN if re.search(f"(?i){_SECRET}$", str(key)) else described(item)
            for key, item in value.items()
        }
    if hasattr(value, "tolist") and hasattr(value, "shape"):
        values = value.tolist() if math.prod(value.shape) <= _LARGEST_ARRAY else None
        return f"an array of the shape {tuple(value.shape)}" if values is None else values
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, Sequence):
        return [described(item) for item in value]
    if is_group(value):
        return described({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
    if isinstance(value, partial):
        arguments = {"_args_": value.args} if value.args else {}
        return described({"_target_": value.func, **arguments, **value.keywords})
    if inspect.isclass(value) or inspect.isroutine(value):
        return _name_of(value)
    if not hasattr(value, "__dict__"):
        return str(value) if type(value).__str__ is not object.__str__ else _name_of(type(value))
    state, options = {**vars(value), **vars(value).get("_buffers", {})}, {}
    state |= state.get("defaults", {})  # of an optimiser
    for name in open_parameters(type(value)):
        option = state.get(name, state.get(f"_{name}"))
        if isinstance(option, int | float | str | Path) or hasattr(option, "tolist"):
            options[name] = option
    return described({"_target_": type(value), **options})


def _versions() -> dict[str, str]:
    from importlib import metadata

    versions = {"eegtorch": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _earlier_records(path: Path) -> dict[str, Any] | None:
    """By workflow; None if the file is not ours."""
    if not path.exists():
        return {}
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        record = json.loads(path.read_bytes())
        if "eegtorch" in record["versions"]:
            return {**record.pop("others", {}), record["workflow"]: record}
    return None


def records_in(folder: Path) -> dict[str, Any]:
    """By workflow, with the latest last."""
    return _earlier_records(folder / "run.json") or _earlier_records(folder / _BESIDE_THEIRS) or {}


def write_run(run: Run, folder: Path, staging: Path | None = None, **facts: Any) -> dict[str, Any]:
    """Several workflows can share a folder, so the others' records are kept within the new one."""
    name = "run.json"
    if (others := _earlier_records(folder / name)) is None:
        name = _BESIDE_THEIRS
        LOG.warning("%s holds a run.json of yours, so the record of this run is %s.", folder, name)
        others = _earlier_records(folder / name) or {}
    others.pop(str(run.workflow), None)
    record = {
        "workflow": run.workflow,
        "command": described(run.command),
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": _versions(),
        "settings": described(run.settings),
        "unused_settings": run.unused,
        **facts,
    }
    if others:
        record["others"] = others
    write_json(record, (staging or folder) / name)
    return json.loads(((staging or folder) / name).read_bytes())
