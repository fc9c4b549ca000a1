"""Messages: where they go, and how they give numbers and names."""

import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

LOG = logging.getLogger("eegtorch")
SEE_INSPECT = "'eegtorch inspect input=FILE' shows how a file is read."


@contextmanager
def collected(logger: logging.Logger = LOG) -> Iterator[list[str]]:
    """This thread's messages go to the list, and not to the log."""
    messages, thread = list[str](), threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)


def one_line(message: object) -> str:
    return " ".join(str(message).split())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def listed(names: Sequence[str], limit: int = 24) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def by_reason(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} ({reason})" for reason, count in counts.items() if count)
