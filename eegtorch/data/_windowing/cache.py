"""Prepared windows on disk: for each entry an array, and a note that is written after it."""

import hashlib
import json
import os
import shutil
import tempfile
import time
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from eegtorch import __version__
from eegtorch._errors import InputError
from eegtorch.data._corpus import Entry
from eegtorch.data._io.formats import stamp
from eegtorch.data._io.read import files_of
from eegtorch.data._recording import Recording
from eegtorch.data._windowing.windows import Pipeline, prepare

_FORMAT = 1  # raise it when the same file and settings come to give other windows
_SETTLED_NS = 2 * 10**9  # a file changed later than this may change again within one clock tick


class Block(NamedTuple):
    """One entry's windows: ``file`` holds them as bare float32. ``probe`` digests the first."""

    file: Path
    shape: tuple[int, ...]
    onsets: list[float]
    cues: list[str]
    dropped: dict[str, int]
    probe: str

    def take(self, rows: np.ndarray) -> np.ndarray:
        # Mapped for this call only, so that neither pages nor open files pile up.
        try:
            return np.memmap(self.file, np.float32, "r", shape=self.shape)[rows]
        except (FileNotFoundError, ValueError) as error:
            raise InputError(
                f"{self.file} was removed from the cache in use; run again."
            ) from error


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _write_whole(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Another process, or the next run after a kill, sees all of the file or none."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("wb") as file:
            write(file)
        scratch.replace(path)
    except OSError as error:
        raise InputError(
            f"The cache {path.parent} cannot be written ({error.strerror}); free some space or "
            "choose another folder with cache=."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)


def _remove_own(folder: Path, process: int) -> None:
    if os.getpid() == process:  # not in a forked worker
        shutil.rmtree(folder, ignore_errors=True)


class WindowCache:
    """With ``folder=None`` it uses a temporary one, which lasts as long as this object."""

    def __init__(self, folder: str | Path | None) -> None:
        self.is_temporary = folder is None
        if folder is None:
            self.folder = Path(tempfile.mkdtemp(prefix="eegtorch-"))
            weakref.finalize(self, _remove_own, self.folder, os.getpid())
        else:
            self.folder = Path(folder).expanduser().absolute()
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"cache={folder} cannot be made a folder ({error.strerror})."
                ) from error

    def _file_digest(self, path: Path) -> str:
        """The content's digest, which is remembered for as long as the file stays untouched."""
        state = stamp(path)
        memo = self.folder / f"{digest_of([path.resolve(), state])}.sha256"
        if memo.is_file() and len(known := memo.read_text("latin-1")) == 64:
            return known
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        if time.time_ns() - state[-1] > _SETTLED_NS:
            _write_whole(memo, lambda file: file.write(digest.encode()))
        return digest

    def _key(self, entry: Entry, pipeline: Pipeline) -> str:
        if self.is_temporary:
            return uuid.uuid4().hex
        source = entry.source
        if isinstance(source, Recording):
            arrays = [
                source.data,
                *([] if source.eog is None else [source.eog]),
                *source.locations.values(),
            ]
            content: list[Any] = [source.sfreq, source.ch_names, source.events, source.bads]
            content += [
                (a.shape, a.dtype, hashlib.sha256(np.ascontiguousarray(a).data).hexdigest())
                for a in arrays
            ]
        else:
            content = [(part.suffix.lower(), self._file_digest(part)) for part in files_of(source)]
        settings = [entry.start, entry.stop, vars(entry.reading), pipeline.to_dict()]
        return digest_of([_FORMAT, __version__, content, settings])

    def block(self, entry: Entry, pipeline: Pipeline) -> Block:
        """The entry's windows, prepared now unless they are there and whole."""
        file = self.folder / f"{self._key(entry, pipeline)}.f32"
        note = file.with_suffix(".json")
        try:
            shape, *rest = json.loads(note.read_bytes())
            if file.stat().st_size == 4 * np.prod(shape):
                return Block(file, tuple(shape), *rest)
        except (OSError, ValueError, TypeError):
            pass
        windows = prepare(entry, pipeline)
        data, onsets = windows.data, windows.onsets.tolist()
        probe = hashlib.sha256(data[:1].tobytes()).hexdigest()
        block = Block(file, data.shape, onsets, list(windows.cues), windows.dropped, probe)
        _write_whole(file, lambda target: target.write(data.reshape(-1).data))
        _write_whole(note, lambda target: target.write(json.dumps(block[1:]).encode()))
        return block
