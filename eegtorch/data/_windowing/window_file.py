"""Windows that wait on disk, as they need not fit in memory."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegtorch._errors import InputError
from eegtorch._files import whole
from eegtorch.data._windowing.windows import Windows


class WindowFile(NamedTuple):
    """One entry's windows: ``path`` holds them as bare float32.

    The cache adds ``cue_events``: the recording's event names that each cue means.
    """

    path: Path
    shape: Sequence[int]
    onsets: list[float]
    cues: list[str]
    dropped: dict[str, int]
    cue_events: dict[str, list[str]] | None = None


def write_windows(path: Path, pieces: Iterable[Windows]) -> WindowFile:
    onsets, cues, dropped = list[float](), list[str](), Counter[str]()
    shape: Sequence[int] = (0, 0)
    with whole(path) as part, part.open("wb") as file:
        for piece in pieces:
            file.write(piece.data.reshape(-1).data)
            if not onsets:
                shape = piece.data.shape[1:]
            onsets += piece.onsets.tolist()
            cues += piece.cues
            dropped.update(piece.dropped)
    return WindowFile(path, (len(onsets), *shape), onsets, cues, dict(dropped))


class StoredWindows:
    """The windows of several files, or those at ``rows`` of them, indexed like one array."""

    def __init__(self, files: Sequence[WindowFile], rows: Sequence[int] | None = None) -> None:
        self.files, self._firsts = files, np.cumsum([0, *(file.shape[0] for file in files)])
        self._rows = np.arange(self._firsts[-1]) if rows is None else np.array(rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: np.ndarray | int) -> np.ndarray:
        chosen = np.asarray(self._rows[rows])
        data = np.empty((*chosen.shape, *self.files[0].shape[1:]), np.float32)
        flat, windows = chosen.ravel(), data.reshape(-1, *data.shape[-2:])
        owners = np.searchsorted(self._firsts, flat, side="right") - 1
        for owner in np.unique(owners):
            path = self.files[owner].path
            try:
                with path.open("rb") as file:
                    for k in np.flatnonzero(owners == owner):
                        file.seek((flat[k] - self._firsts[owner]) * windows[k].nbytes)
                        if file.readinto(windows[k]) != windows[k].nbytes:
                            raise EOFError
            except (FileNotFoundError, EOFError) as error:
                raise InputError(
                    f"{path} was removed or cut short while in use; run again."
                ) from error
        return data
