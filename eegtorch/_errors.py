"""Errors that the user can mend. The command line prints them as one line."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, option or tensor cannot be used; the message names the cause and the remedy."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which did not import ({error}). "
            f'In the eegtorch folder, run: pip install ".[{extra}]"'
        ) from error
