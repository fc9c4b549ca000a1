"""The shipped configs, so that Python knows the same names and defaults as the commands."""

import re
from collections.abc import Mapping
from importlib import resources
from typing import Any

import yaml

from eegtorch._checks import check_choice


def preset_names(group: str) -> list[str]:
    files = (resources.files("eegtorch.conf") / group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files)


def preset(name: str) -> dict[str, Any]:
    return yaml.safe_load((resources.files("eegtorch.conf") / f"{name}.yaml").read_bytes())


def experiment_preset(name: str | None) -> dict[str, Any]:
    """Its settings, with the name of its model under ``model``."""
    if name is None:
        return {}
    check_choice("experiment", name, preset_names("experiment"))
    settings = preset(f"experiment/{name}")
    for default in settings.pop("defaults"):
        if isinstance(default, str):
            settings = experiment_preset(default) | settings
        elif "override /model" in default:
            settings["model"] = default["override /model"]
    return settings


def preset_bands(model: Any, default_bands: Mapping[str, Any]) -> Any:
    """Those of an experiment's ``default_bands`` that a model's config refers to, if any."""
    if not default_bands or model not in preset_names("model"):
        return None
    reference = re.search(r"default_bands\.(\w+)", str(preset(f"model/{model}").get("bands")))
    return reference and default_bands.get(reference[1])
