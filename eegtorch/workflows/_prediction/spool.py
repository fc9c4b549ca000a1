"""Windows on their way from the reading processes to the model.

They wait in files, because a subject's calibration needs all of its recordings to be read first,
and those need not fit in memory.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.data import Entry, Windows
from eegtorch.workflows._shared.model_input import ModelInput


@dataclass
class Spool:
    """One recording's windows as raw float32 in ``path``, or the ``error`` that kept them out."""

    path: Path
    shape: tuple[int, int]
    onsets: np.ndarray = field(default_factory=lambda: np.empty(0))
    dropped: int = 0
    error: str = ""

    def __len__(self) -> int:
        return len(self.onsets)

    def read(self, rows: Sequence[int], into: Tensor) -> None:
        with self.path.open("rb") as file:
            for row, window in zip(rows, into.numpy(), strict=True):
                file.seek(row * window.nbytes)
                if file.readinto(window) != window.nbytes:
                    raise OSError(f"{self.path} was cut short; is another run using this out=?")

    def batches(self, size: int, *, pinned: bool) -> Iterator[Tensor]:
        for start in range(0, len(self), size):
            rows = range(start, min(start + size, len(self)))
            batch = torch.empty(len(rows), *self.shape, dtype=torch.float32, pin_memory=pinned)
            self.read(rows, batch)
            yield batch


def gather(spools: Sequence[Spool], rows: np.ndarray, *, pinned: bool) -> Tensor:
    """The windows at ascending ``rows``, counted through all the spools."""
    windows = torch.empty(len(rows), *spools[0].shape, dtype=torch.float32, pin_memory=pinned)
    first = 0
    for spool in spools:
        start, stop = np.searchsorted(rows, [first, first + len(spool)]).tolist()
        spool.read((rows[start:stop] - first).tolist(), windows[start:stop])
        first += len(spool)
    return windows


def _pieces_or_error(source: ModelInput, entry: Entry) -> Iterator[Windows | str]:
    try:
        yield from source.pieces(entry)
    except Exception as error:  # Whatever one file does to a reader, the others go on.
        known = isinstance(error, InputError)
        yield " ".join((str(error) if known else f"{type(error).__name__}: {error}").split())


def fill_spool(source: ModelInput, entry: Entry, path: Path) -> Spool:
    """A fault of the recording is returned. A fault of the disk that is written to is raised."""
    onsets, dropped, error = [np.empty(0)], Counter[str](), ""
    with path.open("wb") as file:
        for piece in _pieces_or_error(source, entry):
            if isinstance(piece, str):
                error = piece
                continue
            file.write(piece.data.astype(np.float32, copy=False).tobytes())
            onsets.append(piece.onsets)
            dropped.update(piece.dropped)
    spool = Spool(path, source.shape, np.concatenate(onsets), dropped.total())
    if error or not len(spool):
        path.unlink()
        return Spool(path, source.shape, error=error or source.why_empty(entry, dropped))
    return spool
