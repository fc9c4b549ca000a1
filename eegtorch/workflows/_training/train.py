"""Train a classifier: cross-validate, fit the final model, write the scores and the report."""

import logging
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._checks import as_list, check_choice, check_count
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._files import write_json
from eegtorch._processes import is_main_process
from eegtorch._wording import LOG
from eegtorch.data import Pipeline, WindowSet, as_corpus, make_folds, shuffled_labels
from eegtorch.models import NetworkSpec, TrainedModel, save
from eegtorch.report import write_training_report
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.resources import keep_freed_memory
from eegtorch.workflows._training.checkpoints import FOLDER, Checkpoints
from eegtorch.workflows._training.evaluation import evaluate, pooled, score_notes
from eegtorch.workflows._training.explain import explain
from eegtorch.workflows._training.feature_store import CalibratedStore, FeatureStore, Summaries
from eegtorch.workflows._training.fit import Fitter
from eegtorch.workflows._training.labelled import data_notes, describe_data, load_labelled
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.model_choice import (
    Model,
    loading_notes,
    network_spec,
    wants_calibration,
)
from eegtorch.workflows._training.settings import CrossValidation, Fitting

_PRODUCTS = ("metrics.json", "model", "report.html", "cv_predictions.csv", "cv_subjects.csv")
_NOT_CALIBRATED = "No subject has enough data to calibrate on, so none was calibrated."


def _check_protocol(cv: CrossValidation, pipeline: Pipeline) -> None:
    if cv.protocol == "random_windows" and (fitted := pipeline.preprocessing.fitted_steps):
        raise InputError(
            f"preprocess.{fitted[0]} is fitted on whole recordings, which random_windows splits "
            "between training and test; switch it off or use another cv.protocol."
        )


def _checkpoints(output: Output, settings: Mapping[str, Any], table: pd.DataFrame) -> Checkpoints:
    """They are of use for as long as nothing that changes the result has changed."""
    listing = table[["subject", "onset", "label"]].to_csv().encode()
    fit = settings["fit"] | {"workers": None, "checkpoint_seconds": None}
    return Checkpoints(output, {**settings, "fit": fit, "data": sha256(listing).hexdigest()})


def _learners(
    summaries: Summaries, spec: NetworkSpec, fitter: Fitter, calibrate: bool
) -> list[Learner]:
    """One without calibration, then one with it if that is wanted and any subject allows it."""
    stores = [FeatureStore(summaries), CalibratedStore(summaries)][: 1 + calibrate]
    rows = np.arange(len(summaries.windows))
    return [Learner(store, spec, fitter) for store in stores if len(store.usable(rows))]


def _final_model(
    learners: list[Learner], table: pd.DataFrame, pipeline: Pipeline, curves: dict[str, Any]
) -> TrainedModel:
    LOG.info("Fitting the final model on all subjects")
    networks = []
    for learner in learners:
        network, history = learner.fit("final", table, table.index.to_numpy(), 0)
        networks.append(network)
        curves[learner.store.name].append(history)
    calibrated = networks[1] if len(networks) > 1 else None
    return TrainedModel(networks[0], calibrated, pipeline.to_dict(), learners[0].store.label_level)


def _write_results(
    folder: Path,
    model: TrainedModel,
    metrics: Mapping[str, Any],
    predictions: pd.DataFrame | None,
    windows: WindowSet,
) -> None:
    save(model, folder / "model")
    write_json(metrics, folder / "metrics.json")
    subjects, level = None, model.label_level
    if predictions is not None:
        write_csv(predictions.drop(columns="entry"), folder / "cv_predictions.csv")
        if level == "subject":
            subjects = pooled(predictions, level, model.spec.classes)
            write_csv(subjects, folder / "cv_subjects.csv")
    explanation = explain(model.calibrated or model.uncalibrated, windows, predictions, level)
    write_training_report(folder / "report.html", metrics, subjects, explanation)


def train(
    corpus: Any,
    out: str | Path,
    *,
    model: Model = "tangent",
    pipeline: Pipeline | None = None,
    cv: CrossValidation | None = None,
    fit: Fitting | None = None,
    trainer: Mapping[str, Any] | None = None,
    calibrate: bool | None = None,
    positive: str | None = None,
    seed: int = 0,
    notes: tuple[str, ...] = (),
    cache: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> dict[str, Any]:
    """Write ``metrics.json``, ``model/`` and ``report.html`` to ``out``, and return the metrics.

    ``corpus`` is whatever :func:`eegtorch.data.as_corpus` finds labels in. ``model`` is a name as
    in the command, a function as for :func:`eegtorch.models.register`, or a mapping with either
    under ``name`` and its options. ``trainer`` holds Lightning's options. By default, a built-in
    model is calibrated unless each subject has one label. ``positive`` is the class that
    sensitivity refers to, by default the second. ``notes`` head the report.
    """
    pipeline, cv, fit = pipeline or Pipeline(), cv or CrossValidation(), fit or Fitting()
    check_count("seed", seed, 0)
    keep_freed_memory()
    _check_protocol(cv, pipeline)
    output, main = Output(out, _PRODUCTS, overwrite, resume), is_main_process()
    if main:
        output.guard(resumable=(output.folder / FOLDER).exists())
    corpus = as_corpus(corpus, labelled=True, cues=pipeline.windowing.cues)
    pipeline = pipeline.settled(corpus)
    spec = network_spec(model, pipeline, corpus)
    calibrate = wants_calibration(calibrate, spec, corpus)
    positive = spec.classes[1] if positive is None else str(positive)
    check_choice("positive class", positive, spec.classes)
    settings = {
        "model": {"name": spec.architecture, **spec.options},
        **pipeline.to_dict(),
        "cv": asdict(cv) | {"calibrate": calibrate, "seed": seed},
        "fit": asdict(fit),
    }
    with output.staged() if main else nullcontext() as staging:
        windows = load_labelled(corpus, pipeline, cache)
        table = windows.table
        if cv.shuffle_labels:
            table = shuffled_labels(table, corpus.label_level, seed)
        folds = make_folds(table, cv.protocol, cv.folds, seed)
        checkpoints, logs = _checkpoints(output, settings, table), output.folder / "logs"
        fitter = Fitter(fit, trainer or {}, seed, logs, checkpoints)
        scratch = staging or (output.folder if output.folder.exists() else Path(gettempdir()))
        summaries = Summaries(corpus, windows, fit.mirror, fitter.device(), scratch)
        learners = _learners(summaries, spec, fitter, calibrate)

        LOG.info("%s: %d windows of %d subjects", corpus.name, len(table), len(corpus.subjects))
        metrics, predictions = evaluate(learners, table, folds, cv, positive)
        curves = metrics.pop("learning_curves")
        trained = _final_model(learners, table, pipeline, curves)

        notes = (
            *as_list(notes or []),
            *[_NOT_CALIBRATED] * (calibrate and trained.calibrated is None),
        )
        notes += (*data_notes(corpus, windows), *score_notes(metrics, cv, learners[-1], folds))
        notes += (*(loading := loading_notes(model, spec)),)
        metrics |= {
            "model": spec.architecture,
            "data": describe_data(corpus, windows),
            "notes": list(dict.fromkeys(notes)),
            "settings": settings,
            "learning_curves": curves,  # the bulk goes last
        }
        if staging:
            _write_results(staging, trained, metrics, predictions, windows)
    if main and loading and not LOG.isEnabledFor(logging.INFO):
        LOG.warning(*loading)  # A command prints the notes itself.
    return metrics
