"""Train a classifier: cross-validate, fit the final model, write the scores and the report."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._checks import as_list, check_choice, check_count, check_switch
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._files import write_json
from eegtorch._processes import is_main_process
from eegtorch._resources import keep_freed_memory
from eegtorch._wording import LOG
from eegtorch.data import Corpus, Pipeline, WindowSet, as_corpus, covariate_values, shuffled_labels
from eegtorch.models import NetworkSpec, TrainedModel, build, save
from eegtorch.report import write_training_report
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.slurm import requeue_on_signal, was_requeued
from eegtorch.workflows._shared.team import start_team
from eegtorch.workflows._shared.trainer import make_trainer
from eegtorch.workflows._training.ablation import Ablation
from eegtorch.workflows._training.checkpoints import FOLDER, Checkpoints, as_begun, fitted_as_begun
from eegtorch.workflows._training.controls import control_notes, score_controls
from eegtorch.workflows._training.evaluation import evaluate, score_notes
from eegtorch.workflows._training.explain import explain
from eegtorch.workflows._training.feature_store import Summaries
from eegtorch.workflows._training.fit import Fitter
from eegtorch.workflows._training.held_out import pooled
from eegtorch.workflows._training.labelled import data_notes, describe_data, load_labelled
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.model_choice import (
    Model,
    learner_for,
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


def _covariates(corpus: Corpus, names: Any) -> tuple[list[str], np.ndarray] | None:
    names = list(map(str, corpus.covariates if names is None else as_list(names or [])))
    return (names, covariate_values(corpus, names)) if names else None


def _checkpoints(output: Output, settings: Mapping[str, Any], table: pd.DataFrame) -> Checkpoints:
    """They are of use for as long as nothing that changes the result has changed."""
    listing = table[["subject", "onset", "label"]].to_csv().encode()
    fit = settings["fit"] | {"workers": None, "checkpoint_seconds": None}
    if fit["global_batch_size"] is None:  # as in checkpoints from before that setting
        del fit["global_batch_size"]
    return Checkpoints(output, {**settings, "fit": fit, "data": sha256(listing).hexdigest()})


def _learners(
    summaries: Summaries, spec: NetworkSpec, fitter: Fitter, calibrate: bool
) -> list[Learner]:
    """One without calibration, then one with it if that is wanted and any subject allows it."""
    kind = learner_for(build(spec), summaries.corpus.label_level)
    learners = [kind.on(summaries, spec, fitter, calibrated=False)]
    if calibrate:
        calibrated = kind.on(summaries, spec, fitter, calibrated=True)
        if len(calibrated.store.usable(np.arange(len(summaries.windows)))):
            learners.append(calibrated)
    return learners


def _announce(fitter: Fitter, devices: int) -> None:
    size, settings = fitter.team.size, fitter.settings
    batch = size * settings.batch_for_each(fitter.within_a_fit.size)
    if size < devices and not fitter.is_joint:
        LOG.warning("One device is used, as only a script or a command can start the others.")
    elif fitter.across_fits.size > 1:
        LOG.info("%d processes divide the features and the fits between them", size)
    elif size > 1 and settings.global_batch_size is None:
        LOG.warning(
            "%d processes make a batch of %d windows, and large batches can lower the score. "
            "fit.global_batch_size=%d keeps the batch of one.",
            *(size, batch, settings.batch_size),
        )


def _final_model(
    learners: list[Learner], table: pd.DataFrame, pipeline: Pipeline, curves: dict[str, Any]
) -> TrainedModel:
    LOG.info("Fitting the final model on all subjects")

    def fitted(learner: Learner) -> tuple[Any, ...]:
        network, history = learner.fit("final", table, table.index.to_numpy(), 0)
        return network.state_dict(), history, learner.chosen

    networks, results = [], learners[0].fitter.across_fits.map(fitted, learners)
    for learner, (state, history, chosen) in zip(learners, results, strict=True):
        networks.append(learner.fresh_network())
        networks[-1].load_state_dict(state)
        learner.chosen.update(chosen)
        if history:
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
        internal = ["entry"] if len(metrics["repeats"]) > 1 else ["entry", "repeat"]
        write_csv(predictions.drop(columns=internal), folder / "cv_predictions.csv")
        if level == "subject":
            subjects = pooled(predictions.assign(repeat=1), level, model.spec.classes)
            subjects = subjects.drop(columns="repeat")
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
    controls: bool = True,
    covariates: Sequence[str] | None = None,
    ablations: int = 400,
    cache: str | Path | None = None,
    cache_limit_gb: float | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> dict[str, Any]:
    """Cross-validate a classifier, fit the final model on all subjects, and write a report.

    Parameters
    ----------
    corpus : Corpus or other input
        Whatever :func:`eegtorch.data.as_corpus` finds labels in.
    out : str or Path
        The folder for ``metrics.json``, ``model/``, ``report.html`` and the held-out predictions,
        ``cv_predictions.csv``. :func:`eegtorch.models.load` opens ``model/``.
    model : str, callable or mapping
        A name as in the command, such as ``"tangent"`` or ``"band_power"``; a function as for
        :func:`eegtorch.models.register`; or a mapping with either under ``name``, and its options.
    pipeline : Pipeline, optional
        The preprocessing and the windows; by default windows of 4 s.
    cv : CrossValidation, optional
        By default four folds of held-out subjects.
    fit : Fitting, optional
        How each network is fitted.
    trainer : mapping, optional
        Options of ``lightning.Trainer``; by default one device, a GPU if there is one. Several
        devices divide the folds between them, unless it names a ``strategy``.
    calibrate : bool, optional
        Also train a network that is adapted to each subject's own unlabelled windows. By default,
        a built-in model is calibrated unless each subject has one label.
    positive : str, optional
        The class that sensitivity refers to; by default the second.
    seed : int
        Fixes the initial weights, the batches and all shuffles.
    notes : tuple of str
        Remarks that head the report.
    controls : bool
        Also score small models that see only an artefact (eyes, mains, muscle, amplitude), or only
        the ``covariates``.
    covariates : sequence of str, optional
        Columns of the manifest, such as ``["age", "sex"]``; by default the data set's.
    ablations : int
        On about this many held-out windows, each band, scalp region and stretch of time is taken
        away in turn; 0 for none.
    cache, cache_limit_gb : optional
        As in :func:`eegtorch.data.load_windows`.
    overwrite : bool
        Replace an earlier result in ``out``, once the new one is whole. Without it, such a result
        is an error.
    resume : bool
        Go on from the checkpoints of a stopped run with the same settings.

    Returns
    -------
    dict
        The content of ``metrics.json``. It has the held-out ``balanced_accuracy`` from 0 to 1, its
        95% ``balanced_accuracy_interval`` over subjects, ``chance``, the scores in full under
        ``calibrated`` and ``uncalibrated``, ``folds``, ``controls``, ``ablations``, ``notes``,
        ``settings`` and ``learning_curves``.

    Notes
    -----
    With calibration, the headline score has used each test subject's unlabelled windows;
    ``uncalibrated`` says what to expect without them. If a control scores about as well as the
    model, the model's score may come from that artefact.

    Examples
    --------
    Tell simulated rest from arithmetic by the alpha power at the back of the head:

    >>> from eegtorch.data import Pipeline, Preprocessing, simulated
    >>> from eegtorch.workflows import CrossValidation, train
    >>> metrics = train(
    ...     simulated("stress", subjects=4, seconds=16, effect=4),
    ...     "run",
    ...     model={"name": "band_power", "bands": ["alpha"]},
    ...     pipeline=Pipeline(Preprocessing(channels=["O1", "O2"])),
    ...     cv=CrossValidation(folds=2),
    ...     calibrate=False,
    ...     controls=False,
    ...     ablations=0,
    ... )
    >>> metrics["chance"], metrics["balanced_accuracy"] > 0.7
    (0.5, True)
    >>> metrics["folds"][0]["test_subjects"]
    ['sim01', 'sim03']
    """
    pipeline, cv, fit = pipeline or Pipeline(), cv or CrossValidation(), fit or Fitting()
    check_count("seed", seed, 0)
    check_switch("controls", controls)
    check_count("ablations", ablations or 0, 0)
    keep_freed_memory()
    _check_protocol(cv, pipeline)
    runner = make_trainer(trainer or {}, logger=False)
    output, main = Output(out, _PRODUCTS, overwrite, resume or was_requeued()), is_main_process()
    if main:
        output.guard(resumable=(output.folder / FOLDER).exists())
    model, pipeline, cv = as_begun(output, model, pipeline, cv)
    corpus = as_corpus(corpus, labelled=True, cues=pipeline.windowing.cues)
    known = _covariates(corpus, covariates) if controls else None
    pipeline = pipeline.settled(corpus)
    spec, fit = fitted_as_begun(output, network_spec(model, pipeline, corpus), fit)
    calibrate = wants_calibration(calibrate, spec, corpus)
    positive = spec.classes[1] if positive is None else str(positive)
    check_choice("positive class", positive, spec.classes)
    settings = {
        "model": {"name": spec.architecture, **spec.options},
        **pipeline.to_dict(),
        "cv": asdict(cv) | {"calibrate": calibrate, "seed": seed},
        "fit": asdict(fit),
    }
    with requeue_on_signal(), output.staged() if main else nullcontext() as staging:
        windows, signs = load_labelled(corpus, pipeline, cache, controls, cache_limit_gb)
        table = windows.table
        if cv.shuffle_labels:
            table = shuffled_labels(table, corpus.label_level, seed)
        folds = cv.split(table, seed)
        checkpoints, logs = _checkpoints(output, settings, table), output.folder / "logs"
        team, device = start_team(runner), runner.strategy.root_device
        kept = checkpoints if main or team.size > 1 else None
        fitter = Fitter(fit, trainer or {}, seed, logs, device, team, kept)
        scratch = output.folder if output.folder.exists() else Path(gettempdir())
        summaries = Summaries(corpus, windows, fit.mirror, device, scratch)
        learners = _learners(summaries, spec, fitter, calibrate)

        LOG.info("%s: %d windows of %d subjects", corpus.name, len(table), len(corpus.subjects))
        _announce(fitter, runner.world_size)
        for learner in learners:
            learner.store.prepare(learner.fresh_network(), team)
        if kept:
            kept.begin(team)
        best = learners[-1]
        ablation = Ablation(best.store, ablations, len(folds) // cv.repeats, seed)
        ablates = ablations and (main or not fitter.is_joint)
        metrics, predictions = evaluate(
            learners, table, folds, cv, positive, ablation if ablates else None
        )
        metrics["controls"] = (
            score_controls(signs, known, table, folds, best.store, metrics) if controls else {}
        )
        curves = metrics.pop("learning_curves")
        trained = _final_model(learners, table, pipeline, curves)

        alarms, loading = control_notes(metrics), loading_notes(model, spec)
        remarks = [*as_list(notes or []), *data_notes(corpus, windows)]
        if calibrate and trained.calibrated is None:
            remarks.append(_NOT_CALIBRATED)
        remarks += [*best.notes(), *score_notes(metrics, cv, best, folds)]
        metrics |= {
            "model": spec.architecture,
            "inner_folds": best.chosen or None,
            "data": describe_data(corpus, windows),
            "notes": list(dict.fromkeys([*alarms, *remarks, *loading])),
            "settings": settings,
            "learning_curves": curves,  # the bulk goes last
        }
        if staging:
            _write_results(staging, trained, metrics, predictions, windows)
    if main and not LOG.isEnabledFor(logging.INFO):  # A command prints the notes itself.
        for note in (*alarms, *loading):
            LOG.warning("%s", note)
    return metrics
