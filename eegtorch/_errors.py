"""Errors that the user can mend. The command line prints them as one line."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, option or tensor cannot be used; the message names the cause and the remedy.

    It is a ``ValueError``, so code that catches those catches it too. The command line prints it as
    one line.

    Examples
    --------
    >>> import eegtorch
    >>> try:
    ...     eegtorch.nn.Connectivity("wpli", 64, "gamma")
    ... except eegtorch.InputError as error:
    ...     print(str(error).split(",")[0])
    The band 30-45 Hz reaches past the Nyquist frequency
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def how_to_install(extra: str) -> str:
    return f'Run: pip install "eegtorch[{extra}]"'


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which did not import ({error}). {how_to_install(extra)}"
        ) from error
