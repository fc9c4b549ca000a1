"""The shipped configs, so that Python knows the same names and defaults as the commands."""

from importlib import resources
from typing import Any

import yaml


def preset_names(group: str) -> list[str]:
    files = (resources.files("eegtorch.conf") / group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files)


def preset(name: str) -> dict[str, Any]:
    return yaml.safe_load((resources.files("eegtorch.conf") / f"{name}.yaml").read_bytes())
