"""Keeping a shared cache within a size, without taking windows from a run that uses them."""

import os
import re
import uuid
import weakref
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

_OWN_FILE = re.compile(r"[0-9a-f]{32}\.(f32|json|signs|sha256)(\.leaving)?")
_LEAVING = ".leaving"


def _lock(path: Path) -> FileLock:
    return FileLock(path, thread_local=False)


def _keys_in_use(folder: Path) -> set[str]:
    """A lease that nobody has locked is that of a killed run."""
    keys: set[str] = set()
    for lease in folder.glob("*.lease"):
        try:
            with _lock(lease.with_suffix(".lock")).acquire(0):
                lease.unlink(missing_ok=True)
            lease.with_suffix(".lock").unlink(missing_ok=True)
        except (Timeout, PermissionError):
            with suppress(FileNotFoundError):
                keys.update(lease.read_text().split())
    return keys


def trim(folder: Path, most_bytes: float) -> int:
    """Remove the entries that were used longest ago and are not in use. Returns the bytes left."""
    entries = defaultdict[str, dict[Path, os.stat_result]](dict)
    for path in folder.iterdir():
        with suppress(FileNotFoundError):
            if _OWN_FILE.fullmatch(path.name):
                entries[path.stem][path] = path.stat()
    total = sum(state.st_size for files in entries.values() for state in files.values())
    idle, leaving = entries.keys() - _keys_in_use(folder), []
    for key in sorted(idle, key=lambda k: max(state.st_mtime for state in entries[k].values())):
        for path, state in entries[key].items() if total > most_bytes else ():
            with suppress(FileNotFoundError, PermissionError):
                leaving.append(path.replace(path.with_name(path.name + _LEAVING)))
                total -= state.st_size
    # A run lists an entry before it looks for it. So one that found it just now is seen here.
    wanted = _keys_in_use(folder) if leaving else set()
    for path in leaving:
        with suppress(FileNotFoundError):
            if path.name.partition(".")[0] in wanted:
                path.replace(path.with_suffix(""))
            else:
                path.unlink()
    return total


def _give_up(held: ExitStack, path: Path, most_bytes: float | None, process: int) -> None:
    if os.getpid() != process:  # a forked worker
        return
    with suppress(OSError, NotImplementedError):
        path.unlink(missing_ok=True)
        held.close()
        path.with_suffix(".lock").unlink(missing_ok=True)
        if most_bytes is not None:
            trim(path.parent, most_bytes)


class Lease:
    """The entries that one run needs, for as long as this object lasts. Then it trims the cache."""

    def __init__(self, folder: Path, most_bytes: float | None) -> None:
        self._path = folder / f"{uuid.uuid4().hex}.lease"
        self._held = ExitStack()
        weakref.finalize(self, _give_up, self._held, self._path, most_bytes, os.getpid())

    def __reduce__(self) -> tuple[type, tuple[Path, None]]:
        """A loader's worker relies on its parent's lease."""
        return Lease, (self._path.parent, None)

    def add(self, entry: Path) -> None:
        # A cache that is read-only, or whose file system has no locks, serves all the same.
        with suppress(OSError, NotImplementedError):
            if not self._path.exists():
                self._held.enter_context(_lock(self._path.with_suffix(".lock")))
            with self._path.open("a") as file:
                print(entry.stem, file=file)
            os.utime(entry)
