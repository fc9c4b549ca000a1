"""Objects from ``_target_`` configs, as Hydra writes them, or from Python factories.

Only the user's own settings come here, never what a model's or a result's files say.
"""

import inspect
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from eegtorch._errors import InputError

_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_convert_", "_recursive_")


def _imported(key: str, name: Any) -> Callable[..., Any]:
    try:
        target = pkgutil.resolve_name(name) if isinstance(name, str) else name
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key} names {name}, which cannot be imported ({error}). Give the whole name, as in "
            "torch.optim.AdamW, and for your own code add plugins=[FILE.py]."
        ) from error
    if not callable(target):
        raise InputError(f"{key} must be a class, a function or a _target_ config, not {name!r}.")
    return target


def _value(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        if "_target_" not in value:
            return {name: _value(f"{key}.{name}", item) for name, item in value.items()}
        factory = as_factory(key, value)
        return factory if value.get("_partial_") else made(key, factory)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | tuple):
        return [_value(key, item) for item in value]
    return value


def as_factory(key: str, given: Any) -> Callable[..., Any]:
    """From a config, a dotted name or a callable. The objects within a config are made anew."""
    if not isinstance(given, Mapping):
        return _imported(key, given)
    if "_target_" not in given:
        raise InputError(f"{key} needs a _target_, the whole name of a class or function.")
    target, arguments = _imported(key, given["_target_"]), _value(key, given.get("_args_", ()))
    options = {name: value for name, value in given.items() if name not in _HYDRA_KEYS}
    return partial(target, *arguments, **_value(key, options))


def made(key: str, factory: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    try:
        return factory(*arguments, **options)
    except InputError:
        raise
    except Exception as error:  # whatever the user's class has against its settings
        raise InputError(f"{key} cannot be made: {type(error).__name__}: {error}") from error


def open_parameters(factory: Callable[..., Any]) -> dict[str, bool]:
    """The named parameters that a factory leaves open, and whether each is required."""
    try:
        parameters = inspect.signature(factory).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        p.name: p.default is p.empty
        for p in parameters
        if p.name not in fixed_options(factory) and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }


def fixed_options(factory: Callable[..., Any]) -> dict[str, Any]:
    return factory.keywords if isinstance(factory, partial) else {}


def target_of(factory: Callable[..., Any]) -> Callable[..., Any]:
    return factory.func if isinstance(factory, partial) else factory
