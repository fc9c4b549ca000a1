"""Folders that belong to one process. The system frees a lock when its process dies."""

import hashlib
import os
import platform
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def locked(path: Path, wait: float = 0) -> Iterator[bool | None]:
    """Gives True with the lock, False if another has it, and None where there are no locks."""
    from filelock import FileLock, Timeout

    lock, process = FileLock(path, thread_local=False), os.getpid()
    try:
        lock.acquire(wait)
        has_it: bool | None = True
    except Timeout:
        has_it = False
    except (OSError, NotImplementedError):
        has_it = None
        with suppress(OSError):
            path.unlink()
    try:
        yield has_it
    finally:
        if has_it and os.getpid() == process:  # not in a forked worker
            with suppress(OSError):
                path.unlink()
            lock.release()


def _scratch_prefix() -> str:
    """Machines may share a temporary folder without sharing its locks."""
    return f"eegtorch-scratch-{hashlib.sha256(platform.node().encode()).hexdigest()[:8]}-"


def clear_stale_scratch() -> None:
    """Remove what killed runs have left."""
    for lock in Path(tempfile.gettempdir()).glob(f"{_scratch_prefix()}*.lock"):
        if (folder := lock.with_suffix("")).is_dir():  # else its owner is just taking the lock
            with locked(lock) as is_abandoned:
                if is_abandoned:
                    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder. If this process is killed, the next run removes it."""
    clear_stale_scratch()
    folder, process = Path(tempfile.gettempdir(), _scratch_prefix() + uuid.uuid4().hex), os.getpid()
    with locked(folder.with_suffix(".lock")):
        folder.mkdir(mode=0o700)
        try:
            yield folder
        finally:
            if os.getpid() == process:
                shutil.rmtree(folder, ignore_errors=True)
