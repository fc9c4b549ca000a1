"""Adapt a saved model to a new person or headset, and measure how many trials that takes."""

import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._checks import as_list, check_count
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._files import write_json
from eegtorch._settings import either, is_given, tracked, unused
from eegtorch._wording import LOG
from eegtorch.data import Reading
from eegtorch.models import Network, TrainedModel, load, save
from eegtorch.report import Metrics, write_transfer_report
from eegtorch.workflows._shared.inputs import Group, as_group, fingerprints
from eegtorch.workflows._shared.output import QUALITY, Output
from eegtorch.workflows._shared.presets import preset
from eegtorch.workflows._shared.quality import quality_of_windows
from eegtorch.workflows._shared.trainer import hardware_of, make_trainer
from eegtorch.workflows._shared.training_data import describe_training
from eegtorch.workflows._training.fit import Fitter, is_joint
from eegtorch.workflows._training.labelled import (
    data_notes,
    describe_data,
    describe_windows,
    load_labelled,
)
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.logs import Logs
from eegtorch.workflows._training.loop import check_loss, settled_loop, warn_of_watchers
from eegtorch.workflows._training.new_data import corpus_for, learners_of, level_for, pipeline_for
from eegtorch.workflows._training.settings import Fitting
from eegtorch.workflows._training.shortcuts import capturing

_PRODUCTS = ("metrics.json", "model", "report.html", "trials.csv", QUALITY)
_TEST_SHARE = 1 / 3
_NOTE = (
    "Each subject's last third{} is the test set; the trials come from before it. "
    "The calibrated scores used the test windows without their labels."
)


def _split(subject_table: pd.DataFrame, continuous: bool) -> tuple[np.ndarray, np.ndarray]:
    """Earlier and later windows. The earlier ones are ordered with the classes taking turns."""
    by_class = subject_table.groupby("subject" if continuous else "label")["label"]
    turn = by_class.cumcount()
    late = (turn >= by_class.transform("size") * (1 - _TEST_SHARE)).to_numpy()
    pool = turn[~late].sort_values(kind="stable").index.to_numpy()
    return pool, subject_table.index[late].to_numpy()


def _curve(
    learner: Learner, start: Network, table: pd.DataFrame, trials: Sequence[int]
) -> list[dict[str, Any]]:
    store, key, points = learner.store, learner.target.key, []
    for subject, subject_table in table.groupby("subject", sort=False):
        pool, test = _split(subject_table, start.spec.continuous)
        sides = np.sort(pool), test
        if not len(test) or any(len(store.usable(rows)) < len(rows) for rows in sides):
            continue
        store.fill(start, store.summaries.with_mirrors(sides[0]))
        store.fill(start, test)
        for count in sorted({0, *(min(count, len(pool)) for count in trials)}):
            name = re.sub(r"[^\w-]+", "_", f"tuning-{subject}-{store.name}-{count}")
            network = learner.tuned(name, start, table, pool[:count], pool[count:])
            score = learner.score(table.iloc[test], store.outputs(network, test))
            learner.fitter.logs.add(name, [{f"test_{key}": score}])
            LOG.info("%s, %s, %d trials: %.3f", subject, store.name, count, score)
            point = {"subject": subject, "model": store.name, "trials": count}
            points.append(point | {key: score, "test_windows": len(test)})
    return points


def _warn_unused(learner: Learner, start: Network, table: pd.DataFrame) -> None:
    fitter = learner.fitter
    if not learner.takes_steps:
        learner.warn_unused(start, table)
    if learner.store.label_level == "subject":
        unused("each subject has one label, so no curve is measured", "trials", "trial_counts")
    if not learner.store.summaries.mirrored:
        unused("these classes or channels have no known mirror image", "fit.mirror")
    keys = ("validation", "patience", "finish_epochs", "solver", "quick", "checkpoint_seconds")
    unused("only train fits side by side", "fit.processes")
    unused("a tuned model keeps its temperature", "fit.temperature")
    unused("fine-tuning takes gradient steps in one stage", *(f"fit.{key}" for key in keys))
    warn_of_watchers(fitter.settings, fitter.trainer, "fine-tuning holds nothing out")


@tracked
def finetune(
    model: str | Path | TrainedModel,
    corpus: Any,
    out: str | Path,
    *,
    trials: Sequence[int] = (6, 12, 24, 48),
    trial_counts: Sequence[int] | None = None,
    target: str | None = None,
    fit: Group[Fitting] = None,
    trainer: Mapping[str, Any] | None = None,
    reading: Group[Reading] = None,
    fill_missing: bool = False,
    skew: Any = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Metrics:
    """Adapt a trained model to a new person or headset, and measure how many trials that takes.

    Channels are matched by name and the rate is resampled. For the scores, each subject's last
    third of every class is the test set, and the trials come from before it. The model that is
    saved is tuned on all of ``corpus``.

    Parameters
    ----------
    model : str, Path or TrainedModel
        A saved model's folder, or the model, whose weights stay as they are.
    corpus : Corpus or other input
        As in :func:`train`. Its labels must be classes of the model.
    out : str or Path
        The folder for ``model/``, ``metrics.json``, ``trials.csv``, ``run.json`` and
        ``report.html``.
    trial_counts, trials : sequence of int
        The numbers of labelled windows, of all classes together, to score with; each 2 or more.
        The untuned model is scored too, as 0. The two are names for one setting.
    target : str, optional
        For a model that predicts a number, the column with it; by default as in training.
    fit : Fitting or mapping, optional
        By default ``Fitting(epochs=20, lr=0.002, batch_size=16, mirror=False)``, which a mapping
        changes. Nothing is held out for validation, and nothing is solved.
    trainer : mapping, optional
        As in :func:`train`, but one device is used.
    reading : Reading or mapping, optional
        As in :func:`train`.
    fill_missing : bool
        Estimate the channels that the new recordings lack from their neighbours.
    skew : optional
        As in :func:`predict`.
    seed, overwrite
        As in :func:`train`.

    Returns
    -------
    Metrics
        The content of ``metrics.json``: ``chance``, ``data``, ``notes`` and ``curve``. That has a
        dict for each ``subject``, ``model`` (calibrated or not) and number of ``trials``, with its
        ``balanced_accuracy`` or ``r2`` and its ``test_windows``; it is empty if each subject has
        one label.

    Notes
    -----
    The test windows usually come from the same session as the trials, so the curve does not say
    how the model does on another day.

    Examples
    --------
    >>> from eegtorch.data import Pipeline, Preprocessing, simulated
    >>> from eegtorch.workflows import CrossValidation, finetune, train
    >>> known, new = (simulated("stress", subjects=1, seconds=12, seed=k) for k in (0, 1))
    >>> small = {"model": {"name": "band_power", "bands": ["alpha"]}, "calibrate": False}
    >>> back = Pipeline(Preprocessing(channels=["O1", "O2"]))
    >>> _ = train(known, "run", pipeline=back, cv=CrossValidation(folds=0), **small)
    >>> metrics = finetune("run/model", new, "tuned", trial_counts=[4], fit={"epochs": 2})
    >>> [(point["trials"], point["test_windows"]) for point in metrics["curve"]]
    [(0, 2), (4, 2)]
    """
    if trial_counts is not None:
        either("trial_counts", trial_counts, "trials", trials if is_given("trials") else None)
        trials = trial_counts
    trials = as_list(trials)
    for count in trials:
        check_count("Each entry of trials", count, 2)
    fit = as_group("fit", Fitting, fit, preset("finetune")["fit"])
    fit, options = settled_loop(fit, trainer, can_validate=False)
    source = model.eval() if isinstance(model, TrainedModel) else load(model)
    check_loss(fit, options, source.spec)
    for key in ("devices", "num_nodes"):
        if options.get(key, 1) != 1:
            unused("fine-tuning uses one device", f"trainer.{key}")
        options[key] = 1
    given, corpus = corpus, corpus_for(source, corpus, reading, target)
    pipeline = pipeline_for(source, corpus, fill_missing, skew)
    output = Output(out, _PRODUCTS, overwrite).guard()
    runner = make_trainer(options, divides_work=False, logger=False, callbacks=None)
    logs = Logs(options.get("logger"), output.folder / "logs", is_joint(options))
    fitter = Fitter(fit, options, seed, logs, runner.strategy.root_device, fine_tune=True)
    fitter = capturing(fitter, source.uncalibrated)
    with closing(logs), output.staged() as staging:
        windows = load_labelled(corpus, pipeline, None)[0]
        table, points, networks = windows.table, [], list[Network]()
        if len(table) < 2:
            raise InputError("Fine-tuning needs at least two labelled windows.")
        for learner, start in learners_of(source, corpus, windows, fitter, output.folder):
            if start is source.uncalibrated:
                _warn_unused(learner, start, table)
            if corpus.label_level != "subject":
                points += _curve(learner, start, table, trials)
            rows = learner.store.usable(table.index.to_numpy())
            learner.store.fill(start, learner.store.summaries.with_mirrors(rows))
            name = "tuning-calibrated" if learner.store.calibrated else "tuning"
            networks.append(learner.tuned(name, start, table, rows))
        calibrated_network = networks[1] if source.calibrated else None
        tuned = TrainedModel(
            networks[0],
            calibrated_network,
            pipeline.to_dict(),
            level_for(source, corpus),
            aligned_by=source.aligned_by,
            training_data=describe_training(windows, source),
        )
        save(tuned, staging / "model")
        note = _NOTE.format("" if source.target else " of every class")
        if not points:
            note = "No subject has enough labelled windows to measure a score."
        metrics: dict[str, Any] = {
            "headline": learner.target.key,
            "chance": 0.0 if source.target else 1 / len(corpus.classes),
            "curve": points,
            "data": describe_data(corpus, windows),
            "notes": [*data_notes(corpus, windows), note],
        }
        write_json(metrics, staging / "metrics.json")
        quality = quality_of_windows(corpus.entries, windows)
        write_csv(quality, staging / QUALITY)
        if points:
            write_csv(pd.DataFrame(points), staging / "trials.csv")
        write_transfer_report(staging / "report.html", metrics)
        resolved = {
            "trial_counts": trials,
            "trials": trials,
            "fit": fitter.as_run(networks[0], validates=False) if learner.takes_steps else fit,
            "trainer": options | hardware_of(runner),
            "preprocess": pipeline.preprocessing,
            "windows": pipeline.windowing,
        }
        counts = sorted({point["trials"] for point in points} - {0})
        output.record(
            staging,
            fingerprints(corpus.entries, given, model),
            resolved,
            analysed=describe_windows(corpus, windows, quality, metrics["notes"]),
            result={"model": source.spec.architecture, "trials": counts},
        )
    return Metrics(metrics)
