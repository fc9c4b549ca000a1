"""Recordings on their way from the reading processes to the model.

Their windows wait in files, because a subject's calibration needs all of its recordings to be read
first, and those need not fit in memory.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from eegtorch._errors import InputError
from eegtorch._wording import one_line
from eegtorch.data import Uncut, WindowFile, Windows, write_windows
from eegtorch.workflows._prediction.journal import Task
from eegtorch.workflows._shared.model_input import ModelInput


class _Decoded(NamedTuple):
    """A recording's parts without their samples, which ``path`` holds as one array a stretch."""

    path: Path
    parts: list[Uncut]


# A text is the recording's fault.
Read = WindowFile | _Decoded | str


@contextmanager
def _as_the_recordings_fault() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Whatever one file does to a reader, the others go on.
        raise InputError(f"{type(error).__name__}: {error}") from error


def _with_samples(part: Uncut, samples: list[np.ndarray]) -> Uncut:
    return replace(part, stretches=part.stretches._replace(samples=samples))


def _store(path: Path, parts: Iterable[Uncut]) -> _Decoded:
    emptied = []
    with path.open("wb") as file:
        for part in parts:
            for samples in part.stretches.samples:
                np.save(file, samples)
            emptied.append(_with_samples(part, []))
    return _Decoded(path, emptied)


def _restore(decoded: _Decoded) -> Iterator[Uncut]:
    with decoded.path.open("rb") as file:
        for part in decoded.parts:
            yield _with_samples(part, [np.load(file) for _ in part.origins])
    decoded.path.unlink()


class Spool(Dataset[Read | None]):
    """What the readers make of each task. A fault of the disk written to is raised.

    For a model on the CPU they preprocess too. For any other ``device`` they only decode, and
    ``windows`` preprocesses there. An empty share holds one None, as Lightning refuses a process
    without data.
    """

    def __init__(
        self,
        source: ModelInput,
        tasks: list[Task],
        scratch: Path,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.source, self.tasks, self.scratch, self.device = source, tasks, scratch, device
        self._dtype = np.float64 if dtype == torch.float64 else np.float32

    def __len__(self) -> int:
        return max(len(self.tasks), 1)

    def _parts(self, task: Task) -> Iterator[Uncut]:
        with _as_the_recordings_fault():
            yield from self.source.parts(task.entry)

    def _cut(self, part: Uncut) -> Windows:
        with _as_the_recordings_fault():
            return part.cut(self.device, self._dtype)

    def _write(self, task: Task, parts: Iterable[Uncut]) -> WindowFile | str:
        try:
            file = write_windows(self.scratch / f"{task.position}.windows", map(self._cut, parts))
        except InputError as error:
            return one_line(error)
        return file if file.onsets else self.source.why_empty(task.entry, file.dropped)

    def __getitem__(self, index: int) -> Read | None:
        if not self.tasks:
            return None
        task = self.tasks[index]
        if self.device.type == "cpu":
            return self._write(task, self._parts(task))
        try:
            return _store(self.scratch / f"{task.position}.samples", self._parts(task))
        except InputError as error:
            return one_line(error)

    def windows(self, read: Read, index: int) -> WindowFile | str:
        """In the model's process: the task's windows, or its fault."""
        if isinstance(read, _Decoded):
            return self._write(self.tasks[index], _restore(read))
        return read
