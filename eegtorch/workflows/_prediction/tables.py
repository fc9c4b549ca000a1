"""From the journal to the output files, in the order of the input and a few rows at a time."""

import shutil
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._files import remove
from eegtorch.data import EPOCH_NUMBER, Recording, epochs_at, is_epoched
from eegtorch.models import Network, NetworkSpec, front_names
from eegtorch.workflows._prediction.journal import Journal, Result, Task
from eegtorch.workflows._shared.predictions import output_columns, with_likeliest

_ROWS_AT_A_TIME = 5000
Results = list[tuple[Task, Result]]


def _predicted(table: pd.DataFrame, spec: NetworkSpec) -> pd.DataFrame:
    """Rows without probabilities get no class."""
    if spec.continuous:
        return table
    table = with_likeliest(table, spec.classes)
    is_predicted = table[output_columns(spec)].notna().all(axis=1)
    return table.assign(prediction=table["prediction"].where(is_predicted, ""))


def _window_rows(results: Results, spec: NetworkSpec) -> pd.DataFrame:
    counts = [len(result.onsets) for _, result in results]
    names = np.array([(task.entry.name, task.entry.subject) for task, _ in results], object)
    table = pd.DataFrame(names.repeat(counts, 0), columns=["file", "subject"])
    table["onset"] = np.concatenate([result.onsets for _, result in results])
    table["duration"] = spec.n_times / spec.sfreq
    table[output_columns(spec)] = np.concatenate([result.probabilities for _, result in results])
    return _predicted(table, spec)


def _trial_numbers(recording: Recording, middles: np.ndarray) -> np.ndarray:
    epochs = epochs_at(recording, middles)
    return (
        recording.metadata[EPOCH_NUMBER][epochs] if EPOCH_NUMBER in recording.metadata else epochs
    )


def window_table(
    results: Results, spec: NetworkSpec, is_one_input: bool, lopsided: Collection[str]
) -> pd.DataFrame:
    """The rows of predictions.csv, with what holds for each one's recording, and its trial.

    ``lopsided`` are the subjects whose calibration looks so.
    """
    table, counts = _window_rows(results, spec), [len(result.onsets) for _, result in results]
    table["calibrated"] = np.repeat([result.calibrated for _, result in results], counts)
    marks = np.repeat([result.unfamiliar for _, result in results], counts)
    table["unfamiliar"] = pd.array(marks, "boolean")
    table["lopsided"] = table["subject"].isin(lopsided)
    numbers = []
    for task, result in results:
        source = task.entry.source
        if not (isinstance(source, Recording) and is_epoched(source)):
            return table
        numbers.append(_trial_numbers(source, result.onsets + spec.n_times / spec.sfreq / 2))
    table.insert(2, "trial", np.concatenate(numbers))
    return table.sort_values("trial", kind="stable", ignore_index=True) if is_one_input else table


def _recording_row(
    task: Task, result: Result | None, error: str, spec: NetworkSpec
) -> dict[str, Any]:
    entry, duration = task.entry, spec.n_times / spec.sfreq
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
        "unfamiliar": result.unfamiliar,
        **dict(zip(output_columns(spec), means, strict=True)),
    }


def collect(
    tasks: Sequence[Task], journal: Journal, spec: NetworkSpec, take: Callable[[Results], None]
) -> pd.DataFrame:
    """Hand the results to ``take``, some at a time, and return a row for each recording."""
    rows, waiting, n_waiting = [], [], 0
    for task in tasks:
        result = journal.result(task)
        error = "" if result else journal.error(task)
        if error is None:
            raise InputError(f"No process delivered {task.entry.name}; run again with resume=true.")
        rows.append(_recording_row(task, result, error, spec))
        if result:
            waiting.append((task, result))
            n_waiting += len(result.onsets)
        if n_waiting >= _ROWS_AT_A_TIME:
            take(waiting)
            waiting, n_waiting = [], 0
    if waiting:
        take(waiting)
    if all(row["error"] for row in rows):
        remove(journal.folder)
        lead = f"None of the {len(rows)} recordings can be used. The first: " if rows[1:] else ""
        raise InputError(lead + rows[0]["error"])
    facts = ["windows", "dropped", "seconds", "calibrated", "note", "error"]
    columns = ["file", "subject", "start", "stop", *facts, *output_columns(spec)]
    table = _predicted(pd.DataFrame(rows, columns=columns), spec)
    table["unfamiliar"] = pd.array([row.get("unfamiliar", np.nan) for row in rows], "boolean")
    return table


def write_predictions(
    path: Path,
    tasks: Sequence[Task],
    journal: Journal,
    spec: NetworkSpec,
    watch: Callable[[Results], None],
) -> pd.DataFrame:
    """Write a row for each window, and return one for each recording."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:

        def write(results: Results) -> None:
            watch(results)
            write_csv(_window_rows(results, spec), file, header=not file.tell())

        return collect(tasks, journal, spec, write)


def by_subject(recordings: pd.DataFrame, spec: NetworkSpec) -> pd.DataFrame:
    """A subject's outputs are the means over all of its windows, as in training.

    It is unfamiliar if most of those lie in recordings that are.
    """
    columns, subject = output_columns(spec), recordings["subject"]
    skipped = recordings["error"] != ""
    counted = recordings.assign(recordings=~skipped, skipped=skipped).groupby("subject", sort=False)
    table = counted[["recordings", "skipped", "windows"]].sum()
    table[["calibrated", "note"]] = counted[["calibrated", "note"]].first()
    values = recordings[[*columns, "unfamiliar"]].astype(float)
    sums = values.mul(recordings["windows"], axis=0).groupby(subject, sort=False).sum(min_count=1)
    means = sums.div(table["windows"], axis=0)
    table[columns] = means[columns]
    unfamiliar = means["unfamiliar"].astype("Float64") > 0.5
    return _predicted(table.reset_index(), spec).assign(unfamiliar=unfamiliar.array)


def write_features(path: Path, tasks: Sequence[Task], journal: Journal, n_windows: int) -> None:
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_windows, journal.n_features)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for task in tasks:
            with journal.features_path(task).open("rb") as part:
                shutil.copyfileobj(part, file)


def write_feature_names(path: Path, network: Network) -> None:
    names = pd.concat(front_names(network).values(), ignore_index=True)
    write_csv(names.rename_axis("column").reset_index(), path)
