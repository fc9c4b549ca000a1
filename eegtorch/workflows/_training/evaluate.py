"""Score a saved model on labelled recordings, such as another site's."""

import copy
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._checks import check_switch
from eegtorch._csv import write_csv
from eegtorch._files import write_json
from eegtorch._resources import usable_device
from eegtorch._settings import tracked, unused
from eegtorch._wording import LOG, counted, listed
from eegtorch.data import Reading, WindowSet
from eegtorch.models import Network, TrainedModel, load
from eegtorch.report import Metrics, write_evaluation_report
from eegtorch.workflows._shared.inputs import Group, fingerprints
from eegtorch.workflows._shared.output import QUALITY, Output
from eegtorch.workflows._shared.predictions import positive_class
from eegtorch.workflows._shared.quality import quality_of_windows
from eegtorch.workflows._shared.training_data import Familiarity, seen_in_training
from eegtorch.workflows._training.fit import Fitter
from eegtorch.workflows._training.labelled import (
    data_notes,
    describe_data,
    describe_windows,
    load_labelled,
)
from eegtorch.workflows._training.learner import HeldOut, Learner
from eegtorch.workflows._training.logs import Logs
from eegtorch.workflows._training.new_data import corpus_for, learners_of, pipeline_for
from eegtorch.workflows._training.scoring.cross_validation import calibration_notes
from eegtorch.workflows._training.scoring.few_trials import after_few_trials, calibration_curve
from eegtorch.workflows._training.scoring.held_out import (
    described_target,
    further_scores,
    held_out_table,
    pooled,
    scores_of,
    variant_scores,
    weak_score_notes,
)
from eegtorch.workflows._training.settings import Fitting
from eegtorch.workflows._training.target import target_of

_PRODUCTS = ("metrics.json", "report.html", "predictions.csv", "subjects.csv", QUALITY)


def _predictions(
    learners: list[tuple[Learner, Network]], table: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Under each learner's name. The first stands in where the second cannot calibrate."""
    rows, target, tables = table.index.to_numpy(), learners[0][0].target, {}
    outputs = np.empty((len(rows), len(target.columns)))
    for learner, network in learners:
        store = learner.store
        if len(usable := store.usable(rows)):
            store.fill(network.to(store.summaries.device), usable)
            outputs[usable] = store.outputs(network, usable)
            tables[store.name] = held_out_table(table, HeldOut([rows], [outputs]), target)
            tables[store.name]["calibrated"] = store.calibrated & np.isin(rows, usable)
    return tables


def _overlap_notes(model: TrainedModel, by_samples: list[str], by_name: list[str]) -> list[str]:
    notes = []
    if by_samples:
        notes.append(
            f"Recordings of {counted(len(by_samples), 'subject')} were in the model's training "
            f"({listed(by_samples, 8)}), so this score overstates what to expect for new people."
        )
    if by_name:
        notes.append(
            f"The training had subjects with the same names as {len(by_name)} here "
            f"({listed(by_name, 8)}). If they are the same people, this score overstates what to "
            "expect for new ones."
        )
    if not (model.training_data or {}).get("is_complete"):
        notes.append(
            "The model does not list all that it was trained on, so it cannot tell whether these "
            "subjects were in its training."
        )
    return notes


def _unfamiliar(familiarity: Familiarity, windows: WindowSet) -> pd.Series:
    """For each window, whether its recording is."""
    marks = pd.Series(None, windows.table.index, "boolean")
    for rows in windows.table.groupby("entry").indices.values():
        marks[rows] = familiarity.is_unfamiliar(windows.take, rows)
    return marks


def _subject_table(
    predictions: pd.DataFrame, metrics: Mapping[str, Any], units: pd.DataFrame
) -> pd.DataFrame:
    if metrics["unit"] == "subject":
        table = units.drop(columns="repeat").reset_index(drop=True)
    else:
        scores = (metrics["calibrated"] or metrics["uncalibrated"])["subjects"]
        table = pd.DataFrame({"subject": list(scores), metrics["headline"]: list(scores.values())})
    subjects = predictions.groupby("subject")
    facts = {
        "windows": subjects.size(),
        "calibrated": subjects["calibrated"].all(),
        "unfamiliar": subjects["unfamiliar"].mean() > 0.5,
    }
    return table.join(pd.DataFrame(facts), on="subject")


@tracked
def evaluate(
    model: str | Path | TrainedModel,
    source: Any,
    out: str | Path,
    *,
    labels: Mapping[str, str | None] | None = None,
    target: str | None = None,
    positive: str | None = None,
    calibrate: bool = True,
    fill_missing: bool = False,
    skew: Any = None,
    reading: Group[Reading] = None,
    device: str = "auto",
    overwrite: bool = False,
) -> Metrics:
    """Score a trained model on labelled recordings, and write a report. The model stays as it is.

    Parameters
    ----------
    model : str, Path or TrainedModel
        A saved model's folder, or the model.
    source : Corpus or other input
        As the ``corpus`` of :func:`train`.
    out : str or Path
        The folder for ``metrics.json``, ``report.html``, ``predictions.csv``, ``subjects.csv`` and
        ``run.json``.
    labels : mapping of str to str or None, optional
        Labels that the model does not have, to its classes; or to None, to leave them out.
    target : str, optional
        For a model that predicts a number, the column with it; by default as in training.
    positive : str, optional
        The class that sensitivity refers to; by default as in training.
    calibrate : bool
        Also score with each subject's or site's unlabelled windows as a calibration, if the model
        can be calibrated. That is then the headline score.
    fill_missing, skew, reading
        As in :func:`finetune`.
    device : str
        ``"cpu"``, ``"cuda"``, ``"cuda:N"``, or ``"auto"`` for a GPU if there is one.
    overwrite : bool
        As in :func:`train`.

    Returns
    -------
    Metrics
        The content of ``metrics.json``, with the scores under the keys of :func:`train`. It adds
        ``unfamiliar_subjects``; ``training_subjects``, those with a recording
        that the model was trained on or with the name of one who had; and ``new_subjects``, the
        scores without them.

    Examples
    --------
    >>> from eegtorch.data import simulated
    >>> from eegtorch.workflows import evaluate, train
    >>> known = simulated("stress", subjects=2, seconds=8)
    >>> small = {"model": {"name": "band_power", "bands": ["alpha"]}, "calibrate": False}
    >>> _ = train(known, "run", preprocess={"channels": ["O1", "O2"]}, cv={"folds": 0}, **small)
    >>> metrics = evaluate("run/model", simulated("stress", subjects=3, seconds=8), "scored")
    >>> metrics["training_subjects"], metrics["new_subjects"]["count"]
    (['sim01', 'sim02'], 4)
    """
    check_switch("calibrate", calibrate)
    check_switch("fill_missing", fill_missing)
    trained = copy.deepcopy(model).eval() if isinstance(model, TrainedModel) else load(model)
    goal, training_data = target_of(trained.spec), trained.training_data or {}
    if len(trained.classes) != 2:
        unused("it takes two classes", "positive")
    positive = positive_class(
        trained.classes, training_data.get("positive") if positive is None else positive
    )
    corpus = corpus_for(trained, source, reading, target, labels or {})
    pipeline, level = pipeline_for(trained, corpus, fill_missing, skew), corpus.label_level
    output = Output(out, _PRODUCTS, overwrite).guard()
    fitter = Fitter(Fitting(mirror=False), {}, 0, Logs(None, output.folder), usable_device(device))
    with output.staged() as staging:
        windows = load_labelled(corpus, pipeline, None)[0]
        learners = learners_of(trained, corpus, windows, fitter, output.folder)
        variants = _predictions(learners if calibrate else learners[:1], windows.table)
        metrics = described_target(goal, level, positive)
        for name, predictions in variants.items():
            metrics[name] = variant_scores(predictions, goal, level, positive)
        metrics["calibration_curve"] = []
        if "calibrated" in variants:
            (learner, network), table = learners[1], windows.table
            trials = after_few_trials(learner.store, network, table.index.to_numpy())
            metrics["calibration_curve"] = calibration_curve(
                trials, table, goal, *variants.values()
            )
        units = pooled(predictions, metrics["unit"], goal)
        metrics |= metrics[name][f"by_{metrics['unit']}"] | further_scores(units, goal, positive)

        familiarity = Familiarity(trained, pipeline.preprocessing)
        predictions["unfamiliar"] = _unfamiliar(familiarity, windows)
        subjects = _subject_table(predictions, metrics, units)
        unfamiliar = subjects["subject"][subjects["unfamiliar"].fillna(False)].tolist()
        by_samples, by_name = seen_in_training(trained, windows)
        seen = subjects["in_training"] = subjects["subject"].isin([*by_samples, *by_name])
        new = units[units["subject"].isin(subjects["subject"][~seen])]
        alarms = _overlap_notes(trained, by_samples, by_name)
        alarms += familiarity.notes(unfamiliar, len(subjects))
        notes = [*alarms, *data_notes(corpus, windows), *weak_score_notes(metrics)]
        if "calibrated" in variants:
            left_out = int((~predictions["calibrated"]).sum())
            notes += calibration_notes(trained.aligned_by or "subject", left_out)
        elif calibrate and trained.calibrated is not None:
            notes.append("These data allow no calibration, so the uncalibrated model is scored.")
        if absent := [name for name in metrics["classes"] if name not in corpus.classes]:
            notes.append(
                f"No recording has the class {listed(absent)}, so the score is the mean recall of "
                "the others alone."
            )
        metrics |= {
            "used_calibration": "calibrated" in variants,
            "leaky": bool(by_samples),
            "training_subjects": subjects["subject"][seen].tolist(),
            "new_subjects": scores_of(new, goal, positive) if seen.any() and len(new) else None,
            "unfamiliar_subjects": None if familiarity.obstacle else unfamiliar,
            "model": trained.spec.architecture,
            "data": describe_data(corpus, windows),
            "notes": notes,
        }
        write_json(metrics, staging / "metrics.json")
        quality = quality_of_windows(corpus.entries, windows)
        write_csv(quality, staging / QUALITY)
        predictions = predictions.drop(columns=["entry", "fold", "repeat"])
        write_csv(predictions, staging / "predictions.csv")
        write_csv(subjects, staging / "subjects.csv")
        write_evaluation_report(staging / "report.html", metrics, units, subjects)
        resolved = {
            "preprocess": pipeline.preprocessing,
            "windows": pipeline.windowing,
            "positive": positive,
            "target": corpus.target,
            "device": fitter.device,
        }
        facts = {
            "model": metrics["model"],
            "unit": metrics["unit"],
            "aligned_by": (trained.aligned_by or "subject") if "calibrated" in variants else None,
            "training_subjects": len(metrics["training_subjects"]),
        }
        files = fingerprints(corpus.entries, source, model)
        analysed = describe_windows(corpus, windows, quality, notes)
        output.record(staging, files, resolved, analysed=analysed, result=facts)
    if not LOG.isEnabledFor(logging.INFO):  # A command prints the notes itself.
        for note in alarms:
            LOG.warning("%s", note)
    return Metrics(metrics, predictions)
