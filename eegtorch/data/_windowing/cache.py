"""Prepared windows on disk: for each entry an array, and a note that is written after it."""

import json
import time
import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, numpy as safetensors

from eegtorch import __version__
from eegtorch._checks import positive
from eegtorch._errors import InputError
from eegtorch._files import digest_of, file_digest, whole, write_json
from eegtorch._locks import scratch_folder
from eegtorch.anatomy import files_of_head
from eegtorch.data._corpus import Entry
from eegtorch.data._cues import events_by_cue, name_with_value
from eegtorch.data._io.formats import stamp
from eegtorch.data._io.read import files_of
from eegtorch.data._recording import Recording, content_of
from eegtorch.data._windowing.artefact_signs import Signs, artefact_signs
from eegtorch.data._windowing.eviction import Lease, trim
from eegtorch.data._windowing.window_file import WindowFile, write_windows
from eegtorch.data._windowing.windows import Pipeline, prepare

_FORMAT = 4  # raise it when the same file and settings come to give other windows or signs
_SHARE_BETWEEN_TRIMS = 0.05
_SETTLED_NS = 2 * 10**9  # a file changed later than this may change again within one clock tick


class WindowCache:
    """With ``folder=None`` it uses a temporary one, which lasts as long as this object.

    Any other is kept within ``limit_gb``, as far as the windows that are in use allow.
    """

    def __init__(self, folder: str | Path | None, limit_gb: float | None = None) -> None:
        limit_gb = positive("cache_limit_gb", limit_gb, "gigabytes")
        self.is_temporary, self._added = folder is None, 0
        self._most_bytes = None if folder is None or limit_gb is None else limit_gb * 1e9
        if folder is None:
            cleanup = ExitStack()
            self.folder = cleanup.enter_context(scratch_folder())
            weakref.finalize(self, cleanup.close)
        else:
            self.folder = Path(folder).expanduser().absolute()
            with self._writing():
                self.folder.mkdir(parents=True, exist_ok=True)
            self._lease = Lease(self.folder, self._most_bytes)

    def trim(self) -> bool:
        """Whether the cache is now within its limit."""
        self._added = 0
        try:
            return (
                self._most_bytes is None or trim(self.folder, self._most_bytes) <= self._most_bytes
            )
        except (OSError, NotImplementedError) as error:
            raise InputError(
                f"cache_limit_gb needs to lock and remove files in {self.folder} ({error}); "
                "leave it out, or choose another folder with cache=."
            ) from error

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"The cache {self.folder} cannot be written ({error.strerror}); free some space "
                "or choose another folder with cache=."
            ) from error

    def _file_digest(self, path: Path) -> str:
        """The content's digest, which is remembered for as long as the file stays untouched."""
        state = stamp(path)
        memo = self.folder / f"{digest_of([path.resolve(), state])}.sha256"
        if memo.is_file() and len(remembered := memo.read_text("latin-1")) == 64:
            return remembered
        digest = file_digest(path)
        if time.time_ns() - state[-1] > _SETTLED_NS:
            with self._writing(), whole(memo) as part:
                part.write_text(digest)
        return digest

    def _key(self, entry: Entry, pipeline: Pipeline) -> str:
        if self.is_temporary:
            return uuid.uuid4().hex
        steps, entry_key = pipeline.preprocessing, self._entry_key(entry, pipeline)
        if not steps.source:
            return entry_key
        head = map(self._file_digest, files_of_head(steps.forward, steps.regions, entry.subject))
        if (peers := entry._peers) and not peers.digest:
            peers.digest = digest_of([self._entry_key(other, pipeline) for other in peers.entries])
        return digest_of([entry_key, list(head), peers and peers.digest])

    def _entry_key(self, entry: Entry, pipeline: Pipeline) -> str:
        source = entry.source
        if isinstance(source, Recording):
            content: Any = [*content_of(source), [name_with_value(e.name) for e in source.events]]
        else:
            content = [(part.suffix.lower(), self._file_digest(part)) for part in files_of(source)]
        settings = [entry.start, entry.stop, vars(entry.reading), pipeline.to_dict()]
        return digest_of([_FORMAT, __version__, content, settings])

    def windows(
        self, entry: Entry, pipeline: Pipeline, with_signs: bool = False
    ) -> tuple[WindowFile, Signs]:
        """The entry's windows and artefact signs, made now unless they are there and whole."""
        path, read = self.folder / f"{self._key(entry, pipeline)}.f32", cache(entry.read)
        if not self.is_temporary:
            self._lease.add(path)
        if (file := _stored_windows(path)) is None:
            windows = prepare(replace(entry, source=read()), pipeline)
            self._added += windows.data.nbytes
            if self._most_bytes and self._added > _SHARE_BETWEEN_TRIMS * self._most_bytes:
                self.trim()
            with self._writing():
                file = _noted(write_windows(path, [windows]), read(), pipeline)
                _write_note(file)
        elif file.cue_events is None and pipeline.windowing.cues:  # An older version's note.
            file = _noted(file, read(), pipeline)
            with suppress(OSError):  # The cache may be another user's.
                _write_note(file)
        if not with_signs:
            return file, {}
        with suppress(OSError, SafetensorError):
            return file, safetensors.load(path.with_suffix(".signs").read_bytes())
        signs = artefact_signs(read(), file.onsets, pipeline)
        with self._writing(), whole(path.with_suffix(".signs")) as part:
            part.write_bytes(safetensors.save(signs))
        return file, signs


def _noted(file: WindowFile, recording: Recording, pipeline: Pipeline) -> WindowFile:
    return file._replace(cue_events=events_by_cue(recording, pipeline.windowing.cues))


def _write_note(file: WindowFile) -> None:
    note = [file.shape, file.onsets, file.cues, file.dropped, {"cue_events": file.cue_events}]
    write_json(note, file.path.with_suffix(".json"))


def _stored_windows(path: Path) -> WindowFile | None:
    with suppress(OSError, ValueError, TypeError):
        shape, onsets, cues, dropped, *rest = json.loads(path.with_suffix(".json").read_bytes())
        if path.stat().st_size == 4 * np.prod(shape):
            # Older notes end here, or with something else.
            more = rest[0] if rest and isinstance(rest[0], dict) else {}
            return WindowFile(path, shape, onsets, cues, dropped, more.get("cue_events"))
    return None
