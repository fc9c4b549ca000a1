"""Make what plugins register a choice in Hydra's config groups, with no YAML."""

from collections.abc import Callable, Iterator
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser

from eegtorch._checks import takes_any_option
from eegtorch._plugins import REQUIRED, import_plugins, is_plain, options_of


def _registered() -> Iterator[tuple[str, str, Callable[..., Any], int]]:
    """Each one's config group, name and function, and how many of its parameters are no options."""
    from eegtorch.data import SOURCES
    from eegtorch.models import ARCHITECTURES

    yield from (("model", name, function, 1) for name, function in ARCHITECTURES.added().items())
    yield from (("data", name, function, 0) for name, function in SOURCES.added().items())


def with_plugins(settings: list[str]) -> list[str]:
    """Import the plugins among the settings, and let options that have no default be set."""
    named = [item for item in settings if item.lstrip("+").startswith("plugins=")]
    if not named:
        return settings
    for override in OverridesParser.create().parse_overrides(named):
        sweep = override.is_sweep_override()
        for plugins in override.sweep_iterator() if sweep else [override.value()]:
            import_plugins(plugins)
    open_groups = []
    for group, name, function, skipped in _registered():
        defaults = options_of(function, skipped).items()
        node = {
            k: "???" if v is REQUIRED else v for k, v in defaults if v is REQUIRED or is_plain(v)
        }
        ConfigStore.instance().store(name, {"name": name, **node}, group)
        if f"{group}={name}" in settings and (
            len(node) < len(defaults) or takes_any_option(function)
        ):
            open_groups.append(f"{group}.")
    return [f"++{item}" if item.startswith(tuple(open_groups)) else item for item in settings]
