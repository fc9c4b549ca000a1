"""The recordings to explain, read and calibrated as ``predict`` does it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch._wording import listed
from eegtorch.data import Entry, StoredWindows, WindowCache, write_windows
from eegtorch.models import ByCondition, CohortNetwork, Tensors, TrainedModel, summarize_rows
from eegtorch.workflows._shared.model_input import ModelInput, calibration_units


class Recordings:
    """Their windows, which wait on disk, and a ``table`` with a row for each."""

    def __init__(self, entries: Sequence[Entry], model_input: ModelInput) -> None:
        self.entries, self._scratch, files = entries, WindowCache(None), []
        for k, entry in enumerate(entries):
            pieces = (part.cut() for part in model_input.parts(entry))
            files.append(write_windows(self._scratch.folder / str(k), pieces))
            if not files[-1].onsets:
                raise InputError(model_input.why_empty(entry, files[-1].dropped))
        self.windows = StoredWindows(files)
        rows = [
            (k, entry.subject, entry.name, onset)
            for k, (entry, file) in enumerate(zip(entries, files, strict=True))
            for onset in file.onsets
        ]
        self.table = pd.DataFrame(rows, columns=["entry", "subject", "file", "onset"])

    def take(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(self.windows[rows])

    def pooled(self, network: CohortNetwork, rows: np.ndarray) -> ByCondition:
        """These windows as one subject of a cohort model."""
        conditions = [self.entries[k].condition for k in self.table["entry"].iloc[rows]]
        windows = StoredWindows(self.windows.files, rows.tolist())
        return network.by_condition(partial(summarize_rows, network, windows), conditions)


@dataclass(frozen=True)
class Unit:
    """A subject, or a site that is aligned as one. ``chosen`` are the windows to explain."""

    recordings: Recordings
    chosen: np.ndarray
    calibration: Tensors | None
    why_uncalibrated: str | None


def _is_called(entry: Entry, name: str) -> bool:
    path = Path(entry.name)
    return name in (entry.name, path.name, path.stem) or Path(name).resolve() == path.resolve()


def chosen_entries(
    entries: Sequence[Entry], subject: str | None, recording: str | Path | None
) -> list[int]:
    places = list(range(len(entries)))
    if subject is not None:
        places = [k for k in places if entries[k].subject == str(subject)]
        if not places:
            names = list(dict.fromkeys(entry.subject for entry in entries))
            raise InputError(f"The input has no subject {subject}, only {listed(names)}.")
    if recording is not None:
        names = list(dict.fromkeys(Path(entries[k].name).name for k in places))
        places = [k for k in places if _is_called(entries[k], str(recording))]
        if not places:
            owner = "The input" if subject is None else f"The subject {subject}"
            raise InputError(f"{owner} has no recording {recording}, only {listed(names)}.")
    return places


def _windows_at(table: pd.DataFrame, onset: float, duration: float) -> np.ndarray:
    """In each recording, the window that starts nearest to this time."""
    distances = (table["onset"] - onset).abs()
    nearest = distances.groupby(table["entry"]).idxmin().to_numpy()
    near_enough = nearest[distances[nearest] < duration]
    if not len(near_enough):
        closest = table.loc[distances.idxmin()]
        raise InputError(
            f"No window starts near onset={onset:g} s; the nearest in {closest['file']} starts at "
            f"{closest['onset']:g} s."
        )
    return near_enough


def units(
    model: TrainedModel,
    model_input: ModelInput,
    entries: Sequence[Entry],
    chosen: Sequence[int],
    onset: float | None,
    *,
    calibrate: bool,
    fixed: Tensors | None,
) -> Iterator[Unit]:
    """Those with a ``chosen`` entry, each read in whole. ``fixed`` is a calibration for all."""
    calibrating = calibrate and fixed is None and model.calibrated is not None
    owners = calibration_units(model, entries, calibrating)
    for owner in dict.fromkeys(owners[k] for k in chosen):
        members = [k for k in range(len(entries)) if owners[k] == owner]
        recordings = Recordings([entries[k] for k in members], model_input)
        table, calibration, obstacle = recordings.table, fixed, None
        if calibrating:
            n_subjects = table["subject"].nunique()
            obstacle = model.why_not_calibrate(len(table), len(members), n_subjects)
            calibration = None if obstacle else model.calibrate(recordings.windows)
        table = table[np.isin(members, chosen)[table["entry"]]]
        rows = table.index.to_numpy()
        if onset is not None:
            rows = _windows_at(table, onset, model.spec.n_times / model.sfreq)
        yield Unit(recordings, rows, calibration, obstacle)
