"""Checks of the settings that users give. Each error names the setting and what is valid."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

from eegtorch._errors import InputError


def check_choice(kind: str, value: object, valid: Iterable[str]) -> None:
    """Raise an error that lists the valid options unless ``value`` is one of them."""
    options = list(valid)
    if value in options:
        return
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {kind} {value!r}.{hint} Choose from: {', '.join(options)}.")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def positive(key: str, value: Any, unit: str, most: float = math.inf) -> float | None:
    """A setting as a plain float, or None."""
    if value is None:
        return None
    if not is_number(value) or not 0 < value <= most:
        limit = f" and at most {most:,.0f}" if math.isfinite(most) else ""
        raise InputError(f"{key} must be a number of {unit} above 0{limit}, not {value!r}.")
    return float(value)


def check_number(name: str, value: Any, least: float = 0.0, most: float = math.inf) -> None:
    if not is_number(value) or not least <= value <= most:
        span = f"from {least:g} to {most:g}" if most < math.inf else f"of at least {least:g}"
        raise InputError(f"{name} must be a number {span}, not {value!r}.")


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (list, tuple)) else [value]


def takes_any_option(function: Callable[..., Any]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())


def check_keywords(prefix: str, given: Iterable[str], function: Callable[..., Any]) -> None:
    """Refuse settings that ``function`` does not take. ``prefix`` is their group in a config."""
    parameters = inspect.signature(function).parameters.values()
    if not takes_any_option(function):
        for key in given:
            check_choice("setting", f"{prefix}{key}", [prefix + p.name for p in parameters])
