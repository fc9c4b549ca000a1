"""Turn the user's mistakes into one line and an exit code."""

import logging
import os
import sys
from collections.abc import Callable

from eegtorch._errors import InputError, MissingExtraError
from eegtorch._processes import is_main_process
from eegtorch._wording import one_line

_BAD_INPUT, _INTERRUPTED = 2, 130
_NO_MEMORY = (
    "error: There is not enough memory. Use shorter windows, a lower preprocess.sfreq, or fewer "
    "channels or bands; EEGTORCH_DEBUG=1 shows which step ran out."
)


def _is_lack_of_memory(error: Exception) -> bool:
    """On the CPU, PyTorch has no class for it."""
    is_named = type(error).__name__ == "OutOfMemoryError" or isinstance(error, MemoryError)
    return is_named or "DefaultCPUAllocator" in str(error)


def guarded(call: Callable[[], int]) -> int:
    """Run with log messages on stderr. EEGTORCH_DEBUG=1 keeps the traceback of bad input."""
    logger, handler = logging.getLogger("eegtorch"), _StandardError()
    if not any(isinstance(other, _StandardError) for other in logger.handlers):
        logger.addHandler(handler)
    level, propagated = logger.level, logger.propagate
    logger.setLevel(logging.INFO if is_main_process() else logging.ERROR)
    logger.propagate = False
    try:
        return call()
    except (InputError, MissingExtraError, OSError) as error:
        if os.environ.get("EEGTORCH_DEBUG"):
            raise
        print(f"error: {one_line(error)}", file=sys.stderr)
        return _BAD_INPUT
    except (MemoryError, RuntimeError) as error:
        if os.environ.get("EEGTORCH_DEBUG") or not _is_lack_of_memory(error):
            raise
        print(_NO_MEMORY, file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagated


class _StandardError(logging.Handler):
    """Looks the stream up for each message, so that a progress bar can redirect it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)
