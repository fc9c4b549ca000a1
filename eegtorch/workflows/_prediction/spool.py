"""Windows on their way from the reading processes to the model.

They wait in files, because a subject's calibration needs all of its recordings to be read first,
and those need not fit in memory.
"""

from collections.abc import Iterator
from pathlib import Path

from torch.utils.data import Dataset

from eegtorch._errors import InputError
from eegtorch.data import Entry, WindowFile, Windows, write_windows
from eegtorch.workflows._prediction.journal import Task
from eegtorch.workflows._shared.model_input import ModelInput


def _pieces(source: ModelInput, entry: Entry) -> Iterator[Windows]:
    try:
        yield from source.pieces(entry)
    except InputError:
        raise
    except Exception as error:  # Whatever one file does to a reader, the others go on.
        raise InputError(f"{type(error).__name__}: {error}") from error


class Spool(Dataset[WindowFile | str | None]):
    """Each task's windows, or the recording's fault. A fault of the disk written to is raised.

    An empty share holds one None, as Lightning refuses a process without data.
    """

    def __init__(self, source: ModelInput, tasks: list[Task], scratch: Path) -> None:
        self.source, self.tasks, self.scratch = source, tasks, scratch

    def __len__(self) -> int:
        return max(len(self.tasks), 1)

    def __getitem__(self, index: int) -> WindowFile | str | None:
        if not self.tasks:
            return None
        position, entry, _ = self.tasks[index]
        try:
            file = write_windows(self.scratch / f"{position}.windows", _pieces(self.source, entry))
        except InputError as error:
            return " ".join(str(error).split())
        return file if file.onsets else self.source.why_empty(entry, file.dropped)
