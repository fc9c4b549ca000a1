"""From the journal to the output files, in the order of the input and a few rows at a time."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch.workflows._prediction.journal import Journal, Result, Task
from eegtorch.workflows._shared.probabilities import probability_columns, with_prediction

_ROWS_AT_A_TIME = 5000


def _predicted(table: pd.DataFrame, classes: list[str]) -> pd.DataFrame:
    """Rows without probabilities get no class."""
    table = with_prediction(table, classes)
    known = table[probability_columns(classes)].notna().all(axis=1)
    return table.assign(prediction=table["prediction"].where(known, ""))


def _write_windows(
    file: IO[str], results: list[tuple[Task, Result]], duration: float, classes: list[str]
) -> None:
    counts = [len(result.onsets) for _, result in results]
    names = np.array([(task.entry.name, task.entry.subject) for task, _ in results], object)
    table = pd.DataFrame(names.repeat(counts, 0), columns=["file", "subject"])
    table["onset"] = np.concatenate([result.onsets for _, result in results])
    table["duration"] = duration
    table[probability_columns(classes)] = np.concatenate([r.probabilities for _, r in results])
    write_csv(_predicted(table, classes), file, header=not file.tell())


def _recording_row(
    task: Task, result: Result | None, error: str, duration: float, classes: list[str]
) -> dict[str, Any]:
    entry = task.entry
    row = {"file": entry.name, "subject": entry.subject, "start": entry.start, "stop": entry.stop}
    if result is None:
        return row | {"windows": 0, "dropped": 0, "seconds": 0.0, "error": error}
    means = result.probabilities.mean(0, dtype=np.float64)
    covered = np.diff(np.sort(result.onsets)).clip(max=duration).sum() + duration
    return row | {
        "windows": len(result.onsets),
        "dropped": result.dropped,
        "seconds": round(float(covered), 6),
        "calibrated": result.calibrated,
        "note": result.note,
        "error": "",
        **dict(zip(probability_columns(classes), means, strict=True)),
    }


def write_predictions(
    path: Path, tasks: Sequence[Task], journal: Journal, duration: float, classes: list[str]
) -> pd.DataFrame:
    """Write a row for each window, and return one for each recording."""
    rows, waiting, n_waiting = [], [], 0
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        for task in tasks:
            result = journal.result(task)
            error = "" if result else journal.error(task)
            if error is None:
                raise InputError(
                    f"No process delivered {task.entry.name}; run again with resume=true."
                )
            rows.append(_recording_row(task, result, error, duration, classes))
            if result:
                waiting.append((task, result))
                n_waiting += len(result.onsets)
            if n_waiting >= _ROWS_AT_A_TIME:
                _write_windows(file, waiting, duration, classes)
                waiting, n_waiting = [], 0
        if waiting:
            _write_windows(file, waiting, duration, classes)
    facts = ["windows", "dropped", "seconds", "calibrated", "note", "error"]
    columns = ["file", "subject", "start", "stop", *facts, *probability_columns(classes)]
    return _predicted(pd.DataFrame(rows, columns=columns), classes)


def by_subject(recordings: pd.DataFrame, classes: list[str]) -> pd.DataFrame:
    """A subject's probabilities are the means over all of its windows, as in training."""
    columns, subject = probability_columns(classes), recordings["subject"]
    skipped = recordings["error"] != ""
    counted = recordings.assign(recordings=~skipped, skipped=skipped).groupby("subject", sort=False)
    table = counted[["recordings", "skipped", "windows"]].sum()
    table[["calibrated", "note"]] = counted[["calibrated", "note"]].first()
    sums = recordings[columns].mul(recordings["windows"], axis=0).groupby(subject, sort=False)
    table[columns] = sums.sum(min_count=1).div(table["windows"], axis=0)
    return _predicted(table.reset_index(), classes)


def write_features(path: Path, tasks: Sequence[Task], journal: Journal, n_windows: int) -> None:
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_windows, journal.n_features)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for task in tasks:
            with journal.features_path(task).open("rb") as part:
                shutil.copyfileobj(part, file)
