"""Apply a trained model to recordings."""

import hashlib
import json
import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from eegtorch._checks import check_count, check_switch
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._files import digest_of, remove, write_json
from eegtorch._locks import scratch_folder
from eegtorch._processes import is_main_process
from eegtorch._settings import tracked, unused
from eegtorch._wording import LOG, listed
from eegtorch.data import Entry, Reading, are_trials
from eegtorch.kernels import without_compiler
from eegtorch.models import TrainedModel, load
from eegtorch.workflows._prediction.journal import Job, Journal, Task, plan_jobs
from eegtorch.workflows._prediction.tables import (
    Results,
    by_subject,
    collect,
    window_table,
    write_feature_names,
    write_features,
    write_predictions,
)
from eegtorch.workflows._prediction.worker import Assignment, Predictor
from eegtorch.workflows._shared.inputs import Group, as_group, fingerprints
from eegtorch.workflows._shared.model_input import ModelInput, calibration_units
from eegtorch.workflows._shared.output import QUALITY, Output
from eegtorch.workflows._shared.quality import quality_of_predictions
from eegtorch.workflows._shared.runners import Runner, asked_of, runner_for
from eegtorch.workflows._shared.slurm import was_requeued

_PRODUCTS = (
    *("predictions.csv", "recordings.csv", "subjects.csv", QUALITY),
    *("features.npy", "feature_names.csv", "summary.json"),
)
# Plain PyTorch is done with these before Numba would have loaded.
_SMALL_JOB_BYTES = 2**24
# Beyond this, run.json has the files' sizes and times, as reading all again would hold the job up.
_MOST_BYTES_TO_HASH = 2**32


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    checksum = hashlib.sha256()
    for key in sorted(tensors):
        checksum.update(tensors[key].cpu().numpy().tobytes())
    return checksum.hexdigest()


def _is_complete(out: Path, fingerprint: str) -> bool:
    try:
        summary = json.loads((out / "summary.json").read_bytes())
        whole = all((out / name).exists() for name in summary["files"])
        return whole and summary["fingerprint"] == fingerprint and not summary["skipped"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _warn_of_fallbacks(subjects: pd.DataFrame) -> None:
    for note, names in subjects.groupby("note")["subject"]:
        if note:
            verb = "are" if len(names) > 1 else "is"
            LOG.warning("%s %s not calibrated: %s.", listed(list(names), 5), verb, note)


def _warn_of_conditions(model: TrainedModel, entries: Sequence[Entry]) -> None:
    conditions = model.uncalibrated.conditions
    if not model.judges_subjects or len(conditions) < 2:
        return
    for name in conditions:
        served = {entry.subject for entry in entries if entry.condition == name}
        if lacking := sorted({entry.subject for entry in entries} - served):
            LOG.warning(
                "The model compares conditions, but %s has no recording in %r. A manifest's "
                "column condition names them.",
                *(listed(lacking, 5), name),
            )


class _Lopsided:
    """Gathers, from the results, whose calibration looks lopsided and why."""

    def __init__(self, predictor: Predictor, assignment: Assignment) -> None:
        self._of_fixed = predictor.source.lopsided
        self._leaning = predictor.source.leaning(predictor.model, assignment.calibration)
        self._signs: dict[str, str] = {}

    def watch(self, results: Results) -> None:
        for task, result in results:
            self._signs[task.entry.subject] = self._signs.get(task.entry.subject) or result.lopsided
            if self._leaning:
                self._leaning.add(result.probabilities)

    def report(self) -> tuple[list[str], list[str]]:
        """Warns, and gives the subjects and the notes."""
        leans = self._leaning.warning() if self._leaning else ""
        by_sign: dict[str, list[str]] = {}
        for subject, subject_sign in self._signs.items():
            if sign := leans or self._of_fixed or subject_sign:
                by_sign.setdefault(sign, []).append(subject)
        notes = []
        for sign, subjects in by_sign.items():
            notes.append(f"The calibration of {listed(subjects, 5)} looks lopsided: {sign}")
            if sign != self._of_fixed:  # That was said when it was made.
                LOG.warning("%s", notes[-1])
        return [subject for subjects in by_sign.values() for subject in subjects], notes


def _jobs(model: TrainedModel, entries: Sequence[Entry], calibrating: bool) -> list[Job]:
    units = None
    if calibrating or model.judges_subjects:
        units = calibration_units(model, entries, calibrating)
    return plan_jobs(entries, units, model.judges_subjects)


def _in_order(jobs: Sequence[Job]) -> list[Task]:
    return sorted((task for job in jobs for task in job.tasks), key=lambda task: task.position)


def _warn_of_subjects(subjects: pd.DataFrame, predictor: Predictor, calibrate: bool) -> list[str]:
    """Returns the notes on how familiar they are."""
    model, familiarity = predictor.model, predictor.familiarity
    if calibrate and model.calibrated is not None:
        _warn_of_fallbacks(subjects)
    unfamiliar = subjects["subject"][subjects["unfamiliar"].fillna(False)].tolist()
    notes = familiarity.notes(unfamiliar, len(subjects))
    has_too_few = familiarity.obstacle and "usual" in (model.training_data or {})
    for note in notes:
        LOG.log(logging.INFO if has_too_few else logging.WARNING, "%s", note)
    return notes


def _in_memory(
    predictor: Predictor, runner: Runner, assignment: Assignment, is_one_input: bool
) -> pd.DataFrame:
    spec, results = predictor.model.spec, Results()
    assignment.journal.open(resume=False)
    runner.run(predictor, assignment)
    recordings = collect(_in_order(assignment.jobs), assignment.journal, spec, results.extend)
    _warn_of_subjects(by_subject(recordings, spec), predictor, assignment.calibrate)
    lopsided = _Lopsided(predictor, assignment)
    lopsided.watch(results)
    return window_table(results, spec, is_one_input, lopsided.report()[0])


def _write_tables(
    folder: Path, predictor: Predictor, jobs: Sequence[Job], assignment: Assignment
) -> dict[str, Any]:
    """Returns the counts for the summary."""
    journal, spec, tasks = assignment.journal, predictor.model.spec, _in_order(jobs)
    lopsided = _Lopsided(predictor, assignment)
    recordings = write_predictions(folder / "predictions.csv", tasks, journal, spec, lopsided.watch)
    done = (recordings["error"] == "").to_numpy()
    subjects, n_windows = by_subject(recordings, spec), int(recordings["windows"].sum())
    notes = _warn_of_subjects(subjects, predictor, assignment.calibrate)
    n_unfamiliar = None if predictor.familiarity.obstacle else int(subjects["unfamiliar"].sum())
    lopsided_subjects, lopsided_notes = lopsided.report()
    for table in (recordings, subjects):
        table["lopsided"] = table["subject"].isin(lopsided_subjects)
    quality = quality_of_predictions([task.entry for task in tasks], recordings)
    for name, table in (("recordings", recordings), ("subjects", subjects), ("quality", quality)):
        with (folder / f"{name}.csv").open(
            "w", encoding="utf-8", errors="backslashreplace", newline=""
        ) as file:
            write_csv(table, file)
    if journal.n_features:
        finished = [task for task in tasks if done[task.position]]
        write_features(folder / "features.npy", finished, journal, n_windows)
        is_calibrated = bool(subjects["calibrated"].eq(True).any())
        write_feature_names(folder / "feature_names.csv", predictor.model.network(is_calibrated))
    fresh = recordings.iloc[[task.position for job in assignment.jobs for task in job.tasks]]
    return {
        "recordings": int(done.sum()),
        "windows": n_windows,
        "subjects": int((subjects["windows"] > 0).sum()),
        "calibrated_subjects": int(subjects["calibrated"].eq(True).sum()),
        "unfamiliar_subjects": n_unfamiliar,
        "lopsided_subjects": len(lopsided_subjects),
        "notes": [*notes, *lopsided_notes],
        "skipped": recordings.loc[~done, ["file", "error"]].to_dict("records"),
        "resumed_recordings": len(tasks) - len(fresh),
        "eeg_seconds": float(fresh["seconds"].sum()),
    }


@tracked
def predict(
    model: str | Path | TrainedModel,
    source: Any,
    out: str | Path | None = None,
    *,
    calibrate: bool = True,
    calibrate_on: Any = None,
    class_shares: Mapping[str, float] | None = None,
    step: float | None = None,
    fill_missing: bool | None = None,
    skew: Any = None,
    reading: Group[Reading] = None,
    features: bool = False,
    trainer: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> Any:
    """Apply a trained model to recordings, for each window's class probabilities or number.

    The recordings are preprocessed as in training. One that cannot be used is logged and listed
    under ``skipped`` in ``summary.json``; it is an error only if none can.

    Parameters
    ----------
    model : str, Path or TrainedModel
        A saved model's folder, or the model.
    source : path, Corpus, Recording, MNE Raw or Epochs, array, list, mapping or tuple
        Whatever :func:`eegtorch.data.as_corpus` takes. Labels are never read. An array has the
        model's channels and rate, unless ``reading`` says otherwise.
    out : str or Path, optional
        The folder for ``predictions.csv``, its means in ``recordings.csv`` and ``subjects.csv``,
        ``summary.json`` and ``run.json``. Without it, the table is returned and nothing is kept.
    calibrate : bool
        Calibrate each subject on their own unlabelled windows, if the model can be. That takes 10
        windows, and two recordings if the model's label belongs to a whole one.
    calibrate_on : optional
        Recordings, given like ``source``, on which to calibrate all instead. Their labels, or
        the cues of training, say how common each class is among them.
    class_shares : mapping of str to float, optional
        How common each class is among the windows that are calibrated on, as counts or fractions.
    step : float, optional
        Cut a window every so many seconds, whatever the cues; by default as in training.
    fill_missing : bool, optional
        Interpolate the model's channels that a recording lacks; by default as in training.
    skew : False, "auto", mapping or sequence of float, optional
        Replaces the model's own, for recordings from another amplifier; see
        :class:`eegtorch.data.Preprocessing`.
    reading : Reading or mapping, optional
        What the recordings leave unsaid, such as their rate, channel names or unit.
    features : bool
        Also write ``features.npy``: what the front ends hand to the heads, as float32
        ``(windows, features)``. ``feature_names.csv`` has a row for each of its columns.
    trainer : mapping, optional
        Lightning's ``accelerator``, ``devices``, ``num_nodes``, ``strategy``, ``precision`` and
        ``callbacks``.
    batch_size : int, optional
        Windows at a time; by default by the device and the size of a window.
    workers : int, optional
        Reading processes for each device; by default by the number of cores. On a CPU, the
        default for many recordings is instead up to 8 processes that each read and predict.
    overwrite : bool
        As in :func:`train`.
    resume : bool
        Do what a stopped run with the same settings has left, and try skipped recordings again.

    Returns
    -------
    Path or DataFrame
        That of ``predictions.csv``, which has a row for each window: ``file``, ``subject``,
        ``onset`` and ``duration`` in seconds, ``prediction``, and ``p_<class>`` for each class.
        Without ``out`` the table itself, which adds ``calibrated``, ``unfamiliar``, ``lopsided``
        and, for epochs in memory, each window's ``trial``.

    Notes
    -----
    Unless it is told otherwise, calibration assumes that the windows cover the classes in about the
    proportions of training. ``lopsided`` marks the subjects for whom that looks untrue.

    ``unfamiliar``, which is also in ``recordings.csv`` and ``subjects.csv``, marks EEG that is
    unlike the training data. It is empty if the model cannot tell.

    Examples
    --------
    >>> import pandas as pd
    >>> from eegtorch.data import Pipeline, Preprocessing, simulated
    >>> from eegtorch.workflows import CrossValidation, predict, train
    >>> known, new = (simulated("stress", subjects=1, seconds=8, seed=k) for k in (0, 1))
    >>> small = {"model": {"name": "band_power", "bands": ["alpha"]}, "calibrate": False}
    >>> back = Pipeline(Preprocessing(channels=["O1", "O2"]))
    >>> _ = train(known, "run", pipeline=back, cv=CrossValidation(folds=0), **small)
    >>> table = pd.read_csv(predict("run/model", new, "predicted"))
    >>> table["onset"].tolist(), list(table.filter(like="p_"))
    ([0.0, 4.0, 0.0, 4.0], ['p_rest', 'p_arithmetic'])
    """
    check_switch("calibrate", calibrate)
    check_switch("features", features)
    for key, count, least in (("batch_size", batch_size, 1), ("workers", workers, 0)):
        if count is not None:
            check_count(key, count, least)
    reading = as_group("read", Reading, reading)
    trained = model.eval() if isinstance(model, TrainedModel) else load(model)
    model_input = ModelInput(
        trained, reading=reading, step=step, fill_missing=fill_missing, skew=skew
    )
    resume = resume or was_requeued()
    output = None if out is None else Output(out, _PRODUCTS, overwrite, resume)
    runner, began = runner_for(asked_of(trainer or {}, "predict")), time.monotonic()
    if output is None:
        unused("nothing is written without out", "features", "overwrite", "resume")
        if runner.processes > 1:
            raise InputError("Several processes need a folder to write to; give out=.")
        workers = workers or 0  # Starting one takes longer than most of what is held in memory.
    predictor = Predictor(trained, model_input, batch_size, workers)
    if output is not None and not is_main_process():
        runner.run(predictor, None)
        return output.folder / "predictions.csv"

    entries = model_input.entries(source)
    with without_compiler():  # It takes a few hundred windows at most.
        fixed = model_input.fixed_calibration(trained, calibrate_on, calibrate, class_shares)
    calibrating = calibrate and fixed is None and trained.calibrated is not None
    jobs = _jobs(trained, entries, calibrating)
    _warn_of_conditions(trained, entries)
    windows = model_input.pipeline.windowing
    overlap = windows.duration / (windows.step or windows.duration)
    is_small = sum(job.size for job in jobs) * overlap <= _SMALL_JOB_BYTES
    if output is None:
        with scratch_folder() as folder:
            journal = Journal(folder, {}, 0)
            assignment = Assignment(
                jobs, journal, fixed, calibrate, len(entries) > 1, is_small, class_shares
            )
            is_one_input = are_trials(source) or not isinstance(source, list | tuple | Mapping)
            return _in_memory(predictor, runner, assignment, is_one_input)

    out = output.folder
    references = () if calibrate_on is None else model_input.entries(calibrate_on)
    settings = {
        "model": digest_of([_checksum(trained.state_dict()), trained.spec, trained.pipeline]),
        "calibrate": calibrate,
        "calibrate_on": [job.key for job in plan_jobs(references)],
        "step": step,
        "fill_missing": fill_missing,
        "read": model_input.reading,
        "features": features,
        "trainer.precision": runner.precision,
        **({} if skew is None else {"skew": model_input.pipeline.preprocessing.skew}),
    }
    if model_input.shares is not None:
        settings["class_shares"] = {str(name): share for name, share in model_input.shares.items()}
    shapes = {name: front.shape for name, front in trained.uncalibrated.fronts().items()}
    journal = Journal(out, settings, sum(map(math.prod, shapes.values())) if features else 0)
    fingerprint = digest_of([settings, [(t.position, t.key) for job in jobs for t in job.tasks]])
    assignment = Assignment([], journal, fixed, calibrate, len(entries) > 1, is_small, class_shares)
    if resume and not journal.has_work() and _is_complete(out, fingerprint):
        LOG.info("The run in %s is already complete.", out)
        runner.run(predictor, assignment)  # A cluster's other processes are waiting to hear that.
        return out / "predictions.csv"

    output.guard(resumable=journal.has_work())
    journal.open(resume=journal.has_work() and output.resumes(journal.stamp, settings))
    try:
        assignment.jobs = journal.unfinished(jobs)
        if finished := len(entries) - sum(len(job.tasks) for job in assignment.jobs):
            LOG.info("Resuming: %d of %d recordings are done.", finished, len(entries))
        runner.run(predictor, assignment)
        with output.staged() as staging:
            summary = _write_tables(staging, predictor, jobs, assignment)
            summary |= {
                "elapsed_seconds": time.monotonic() - began,
                "processes": runner.processes,
                "features": shapes if features else None,
                "files": sorted(path.name for path in staging.iterdir()),
                "fingerprint": fingerprint,
            }
            write_json(summary, staging / "summary.json")
            by_content = sum(job.size for job in jobs) <= _MOST_BYTES_TO_HASH
            inputs = fingerprints([*entries, *references], source, model, by_content=by_content)
            output.record(staging, inputs, model_input.resolved)
        if not summary["skipped"]:
            remove(journal.folder)
    finally:
        # A reading process that is still alive may be adding files.
        with suppress(OSError):
            remove(journal.scratch if journal.has_work() else journal.folder)
    return out / "predictions.csv"
