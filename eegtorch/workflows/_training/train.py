"""Train a model: cross-validate, fit the final model, write the scores and the report."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import asdict
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._checks import as_list, check_count, check_switch
from eegtorch._csv import write_csv
from eegtorch._files import write_json
from eegtorch._processes import is_main_process
from eegtorch._resources import keep_freed_memory
from eegtorch._settings import tracked, unused
from eegtorch._wording import LOG
from eegtorch.data import (
    Corpus,
    Fold,
    Pipeline,
    Preprocessing,
    Reading,
    Windowing,
    WindowSet,
    covariate_values,
    shuffled_labels,
)
from eegtorch.models import ARCHITECTURES, TrainedModel, save
from eegtorch.report import Explanation, Metrics, write_training_report
from eegtorch.workflows._shared.inputs import Group, as_group, check_windows, fingerprints
from eegtorch.workflows._shared.output import QUALITY, Output
from eegtorch.workflows._shared.predictions import positive_class
from eegtorch.workflows._shared.presets import experiment_preset
from eegtorch.workflows._shared.quality import quality_of_windows
from eegtorch.workflows._shared.regions import head_files
from eegtorch.workflows._shared.slurm import requeue_on_signal, was_requeued
from eegtorch.workflows._shared.team import start_team
from eegtorch.workflows._shared.trainer import fresh_callbacks, hardware_of, make_trainer
from eegtorch.workflows._training.arguments import check_scoring, fitting_of, inputs_of, with_layout
from eegtorch.workflows._training.checkpoints import (
    FOLDER,
    Checkpoints,
    as_begun,
    began_from_scratch,
    fitted_as_begun,
    stamp_of,
)
from eegtorch.workflows._training.feature_store import Summaries
from eegtorch.workflows._training.final import NOT_CALIBRATED, final_model, learners_for
from eegtorch.workflows._training.fit import Fitter, is_joint
from eegtorch.workflows._training.labelled import (
    data_notes,
    describe_data,
    describe_windows,
    groups_of,
    load_labelled,
    scale_notes,
)
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.logs import Logs
from eegtorch.workflows._training.loop import check_loss, settled_loop
from eegtorch.workflows._training.model_choice import (
    Model,
    loading_notes,
    network_spec,
    wants_calibration,
    with_components_for,
    with_preset,
    with_start,
)
from eegtorch.workflows._training.scoring.ablation import Ablation
from eegtorch.workflows._training.scoring.controls import (
    baseline_notes,
    control_notes,
    score_controls,
)
from eegtorch.workflows._training.scoring.cross_validation import (
    cross_validated_scores,
    score_notes,
)
from eegtorch.workflows._training.scoring.explain import explain
from eegtorch.workflows._training.scoring.held_out import pooled
from eegtorch.workflows._training.scoring.inner_fits import fit_inner, temperature_notes
from eegtorch.workflows._training.scoring.sites import confounding_notes, split_notes
from eegtorch.workflows._training.settings import CrossValidation, Fitting, Schedule
from eegtorch.workflows._training.target import target_of

_PRODUCTS = (
    *("metrics.json", "model", "report.html"),
    *("cv_predictions.csv", "cv_subjects.csv", QUALITY),
)


def _covariates(corpus: Corpus, names: Any) -> tuple[list[str], np.ndarray] | None:
    names = list(map(str, corpus.covariates if names is None else as_list(names or [])))
    if corpus.target is not None:  # A data set's own covariates may include it.
        names = [name for name in names if name.casefold() != corpus.target.casefold()]
    return (names, covariate_values(corpus, names)) if names else None


def _announce(fitter: Fitter, devices: int) -> None:
    size, settings = fitter.team.size, fitter.settings
    batch = size * settings.batch_for_each(fitter.within_a_fit.size)
    if size < devices and not fitter.is_joint:
        LOG.warning("One device is used, as only a script or a command can start the others.")
    elif fitter.forks:
        LOG.info("Up to %d fits run side by side", fitter.forks.processes)
    elif fitter.across_fits.size > 1:
        LOG.info("%d processes divide the features and the fits between them", size)
    elif size > 1 and settings.global_batch_size is None:
        LOG.warning(
            "%d processes make a batch of %d windows, and large batches can lower the score. "
            "fit.global_batch_size=%d keeps the batch of one.",
            *(size, batch, settings.batch_size),
        )


def _as_stored(predictions: pd.DataFrame) -> pd.DataFrame:
    internal = ["entry"] if predictions["repeat"].max() > 1 else ["entry", "repeat"]
    return predictions.drop(columns=internal).reset_index(drop=True)


def _write_results(
    folder: Path,
    model: TrainedModel,
    metrics: Mapping[str, Any],
    predictions: pd.DataFrame | None,
    windows: WindowSet,
) -> Explanation:
    save(model, folder / "model")
    write_json(metrics, folder / "metrics.json")
    units, target = None, target_of(model.spec)
    if predictions is not None:
        write_csv(_as_stored(predictions), folder / "cv_predictions.csv")
        units = pooled(predictions.assign(repeat=1), metrics["unit"], target).drop(columns="repeat")
        if metrics["unit"] == "subject":
            write_csv(units, folder / "cv_subjects.csv")
    network = model.calibrated or model.uncalibrated
    explanation = explain(network, windows, predictions, model.label_level)
    write_training_report(folder / "report.html", metrics, units, explanation)
    return explanation


def _what_ran(metrics: Mapping[str, Any], bands: pd.DataFrame, mirrored: bool) -> dict[str, Any]:
    """For run.json: what the Methods need beside the settings."""
    return {
        "classes": metrics["classes"],
        "unit": metrics["unit"],
        "bands": bands.iloc[:, :3].to_numpy().tolist(),
        "mirrored": mirrored,
        "temperature": any(value != 1 for value in metrics["temperature"].values()),
        "folds": len(metrics["folds"]),
        "repeats": len(metrics.get("repeats", ())),
        "controls": [name for name, control in metrics["controls"].items() if control["possible"]],
        "ablations": metrics["ablations"]["windows"] if metrics["ablations"] else 0,
    }


def _temperatures(model: TrainedModel) -> dict[str, float]:
    networks = {"uncalibrated": model.uncalibrated, "calibrated": model.calibrated}
    return {
        name: float(network.temperature)
        for name, network in networks.items()
        if network is not None and network.temperature is not None
    }


def _schedules(learners: list[Learner], table: pd.DataFrame, folds: list[Fold]) -> dict[str, Any]:
    """Each fit's, as a default can depend on the number of windows."""
    fits = {k: (f"fold{k}", fold.train) for k, fold in enumerate(folds, 1)}
    fits[0], schedules = ("final", table.index.to_numpy()), {}
    for learner in learners:
        network = learner.fresh_network()
        for number, (name, rows) in fits.items():
            if len(learner.store.usable(rows)):
                ran = learner.as_run(network, table, rows, number)
                schedules[f"{name}-{learner.store.name}"] = {k: ran[k] for k in Schedule._fields}
    return schedules


@tracked
def train(
    corpus: Any,
    out: str | Path,
    *,
    experiment: str | None = None,
    model: Model | None = None,
    target: str | None = None,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    pipeline: Group[Pipeline] = None,
    preprocessing: Group[Preprocessing] = None,
    windowing: Group[Windowing] = None,
    reading: Group[Reading] = None,
    cv: Group[CrossValidation] = None,
    fit: Group[Fitting] = None,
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
) -> Metrics:
    """Cross-validate a model, fit the final one on all subjects, and write a report.

    Each group of settings is an object, or a mapping with the keys of the command. A mapping
    changes the experiment's settings, and an object replaces them.

    Parameters
    ----------
    corpus : Corpus or other input
        Whatever :func:`eegtorch.data.as_corpus` finds labels in, or the command's ``data``, such as
        ``{"name": "eegmat", "root": "eegmat"}``. Epochs are divided by the ``subject`` in their
        metadata. In ``(X, y, groups)`` a window is by default a whole trial.
    out : str or Path
        The folder for ``metrics.json``, ``run.json``, ``model/``, ``report.html`` and the held-out
        predictions, ``cv_predictions.csv``. :func:`eegtorch.models.load` opens ``model/``.
    experiment : {"motor_imagery", "motor_rhythms", "stress", "cohort", "pd_et", "demo"}, optional
        The command's presets for the model, the preprocessing, the windows, ``cv`` and ``fit``.
    model : str, callable or mapping, optional
        A name as in the command, such as ``"band_power"``; a function as for
        :func:`eegtorch.models.register`; or a mapping with either under ``name``, and its options.
        By default the experiment's, or else ``"tangent"``.
    target : str, optional
        A column of numbers to predict instead of the classes: of the manifest, of
        participants.tsv or of the epochs' metadata. Or a name for ``y``, which is also taken for a
        number without one if it holds fractions.
    sfreq, ch_names : optional
        The rate in Hz and the channels of arrays, as in ``reading``.
    pipeline : Pipeline or mapping, optional
        The next two in one.
    preprocessing : Preprocessing or mapping, optional
        Also called ``preprocess``, as in the command.
    windowing : Windowing or mapping, optional
        Also called ``windows``. By default windows of 4 s.
    reading : Reading or mapping, optional
        What the recordings leave unsaid. Also called ``read``.
    cv : CrossValidation or mapping, optional
        By default four folds of held-out subjects.
    fit : Fitting or mapping, optional
        How each network is fitted, with the optimiser, the scheduler and the loss.
    trainer : mapping, optional
        Options of ``lightning.Trainer``; by default one device, a GPU if there is one. Several
        devices divide the folds between them, unless it names a ``strategy``. Each fit gets copies
        of the ``callbacks``, and a run of its own in the ``logger``. Both take objects, factories
        and ``_target_`` configs, and the logger also ``"csv"`` and ``"tensorboard"``.
    calibrate : bool, optional
        Also train a network that is adapted to each subject's own unlabelled windows. By default,
        a built-in model is calibrated unless each subject has one label, or each recording one
        value of the ``target``.
    positive : str, optional
        The class that sensitivity refers to; by default the one that is not called control, healthy
        or the like, or else the second.
    seed : int
        Fixes the initial weights, the batches and all shuffles.
    notes : tuple of str
        Remarks that head the report.
    controls : bool
        Also score small models that see only an artefact (eyes, mains, muscle, amplitude), or only
        the ``covariates``, and a baseline that sees only the spectrum.
    covariates : sequence of str, optional
        Columns of the manifest, such as ``["age", "sex"]``; by default the data set's.
    ablations : int
        On about this many held-out windows, each band, scalp region and time span is ablated in
        turn; 0 for none.
    cache, cache_limit_gb : optional
        As in :func:`eegtorch.data.load_windows`.
    overwrite : bool
        Replace an earlier result in ``out``, once the new one is whole. Without it, such a result
        is an error.
    resume : bool
        Go on from the checkpoints of a stopped run with the same settings.

    Returns
    -------
    Metrics
        The content of ``metrics.json``, as a dict that plots itself. It has the held-out
        ``balanced_accuracy`` from 0 to 1, its 95% ``balanced_accuracy_interval`` over subjects,
        ``chance``, the scores in full under ``calibrated`` and ``uncalibrated``, ``folds``,
        ``roc``, ``controls``, ``ablations``, ``notes``,
        ``calibration_curve``, ``temperature``, ``settings`` and ``learning_curves``. For a
        ``target`` the scores are those of :func:`eegtorch.stats.regression_scores`, and
        ``within_groups``.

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
    preset = experiment_preset(experiment)
    model, reading = with_preset(model, preset), with_layout(reading, sfreq, ch_names)
    inputs = inputs_of(corpus, target, reading, pipeline, preprocessing, windowing, preset)
    cv = as_group("cv", CrossValidation, cv, preset.get("cv"))
    fit, trainer = settled_loop(fitting_of(fit, preset), trainer)
    check_count("seed", seed, 0)
    check_switch("controls", controls)
    check_count("ablations", ablations or 0, 0)
    if cache is None:
        unused("no cache is kept", "cache_limit_gb")
    keep_freed_memory()
    runner = make_trainer(trainer, logger=False, callbacks=None)
    if trainer.get("precision") == "auto":  # so that a run resumes only at the precision it had
        trainer["precision"] = runner.precision
    output, main = Output(out, _PRODUCTS, overwrite, resume or was_requeued()), is_main_process()
    if main:
        output.guard(resumable=(output.folder / FOLDER).exists())
    model, pipeline, cv = as_begun(output, model, inputs.pipeline, cv)
    model = with_start(model, trainer, may_start=not began_from_scratch(output))
    corpus = inputs.corpus()
    for note in scale_notes(corpus):  # Now, as so many classes usually end in an error.
        LOG.warning("%s", note)
    check_scoring(cv, pipeline, controls, len(corpus.classes))
    confounds = _covariates(corpus, covariates) if controls else None
    groups = groups_of(corpus, cv.group) if cv.group else None
    pipeline = with_components_for(model, pipeline).settled(corpus)
    check_windows(pipeline.windowing.cues, corpus)
    spec, fit = fitted_as_begun(output, network_spec(model, pipeline, corpus), fit)
    check_loss(fit, trainer, spec)
    calibrate = wants_calibration(calibrate, spec, corpus, cv._aligned_by)
    positive = positive_class(spec.classes, positive)
    settings = {
        "model": {"name": spec.architecture, **spec.options},
        **pipeline.to_dict(),
        "cv": asdict(cv) | {"calibrate": calibrate, "seed": seed},
    }
    logs = Logs(trainer.get("logger"), output.folder / "logs", is_joint(trainer))
    with requeue_on_signal(), closing(logs), output.staged() if main else nullcontext() as staging:
        recordings = fingerprints(
            corpus.entries, head_files(pipeline.preprocessing, corpus.entries)
        )
        windows, signs = load_labelled(corpus, pipeline, cache, controls, cache_limit_gb)
        table = windows.table
        if groups is not None:
            table["group"] = groups[table["entry"]]
        if cv.shuffle_labels:
            table = shuffled_labels(table, corpus.label_level, seed)
        folds = cv.split(table, seed)
        stamp = stamp_of(settings, fit, trainer, table, corpus, recordings)
        callbacks = fresh_callbacks(trainer.get("callbacks"))
        checkpoints = Checkpoints(output, stamp, [type(c).__name__ for c in callbacks])
        team, device = start_team(runner), runner.strategy.root_device
        shared = checkpoints if main or team.size > 1 else None
        fitter = Fitter(fit, trainer, seed, logs, device, team, shared)
        scratch = output.folder if output.folder.exists() else Path(gettempdir())
        summaries = Summaries(corpus, windows, fit.mirror, device, scratch, by_site=cv.align)
        learners = learners_for(summaries, spec, fitter, calibrate, may_fork=True)
        best, every_row = learners[-1], table.index.to_numpy()

        LOG.info("%s: %d windows of %d subjects", corpus.name, len(table), len(corpus.subjects))
        _announce(best.fitter, runner.world_size)
        for learner in learners:
            learner.store.prepare(learner.fresh_network(), team)
        if best.fitter.forks and best.store.calibrated:  # or each fork would calibrate everyone
            best.store.fill(best.fresh_network(), np.arange(summaries.table.size))
        if shared:
            shared.begin(team)
        fit_inner(learners, table, folds, cv.repeats)
        ablation = Ablation(best.store, ablations, len(folds) // cv.repeats, seed)
        ablates = ablations and (main or not fitter.is_joint)
        metrics, predictions = cross_validated_scores(
            learners, table, folds, cv, positive, ablation if ablates else None
        )
        metrics["controls"] = {}
        if controls:
            metrics["controls"] = score_controls(
                signs, confounds, table, folds, best.store, best.target, metrics, predictions
            )
        curves = metrics.pop("learning_curves")
        trained, histories = final_model(learners, table, positive, cv._aligned_by)
        for name, history in histories.items():
            if history:
                curves[name].append(history)

        alarms = confounding_notes(table, cv, best.target, corpus.label_level)
        alarms, loading = alarms + control_notes(metrics), loading_notes(model, spec)
        remarks = [*as_list(notes or preset.get("notes", [])), *data_notes(corpus, windows)]
        if calibrate and trained.calibrated is None:
            remarks.append(NOT_CALIBRATED)
        remarks += [*best.notes(), *temperature_notes(best), *score_notes(metrics, cv, best, folds)]
        remarks += [*split_notes(table, cv, corpus.label_level), *scale_notes(corpus)]
        remarks += baseline_notes(metrics, not ARCHITECTURES[spec.architecture].is_spectral)
        settings["fit"] = best.as_run(best.fresh_network(), table, every_row, 0)
        metrics |= {
            "model": spec.architecture,
            "inner_folds": best.chosen or None,
            "temperature": _temperatures(trained),
            "data": describe_data(corpus, windows),
            "notes": list(dict.fromkeys([*alarms, *remarks, *loading])),
            "settings": settings,
            "learning_curves": curves,  # the bulk goes last
        }
        if staging:
            explanation = _write_results(staging, trained, metrics, predictions, windows)
            quality = quality_of_windows(corpus.entries, windows)
            write_csv(quality, staging / QUALITY)
            resolved = {
                **{key: settings[key] for key in ("model", "fit")},
                "preprocess": pipeline.preprocessing,
                "windows": pipeline.windowing,
                "cv": cv,
                "trainer": {**trainer, **hardware_of(runner), "callbacks": callbacks},
                "calibrate": trained.calibrated is not None,
                "positive": metrics["positive"],
                "target": corpus.target,
                "covariates": confounds and confounds[0],
            }
            files = [*recordings, *fingerprints([], inputs.source)]
            output.record(
                staging,
                files,
                resolved,
                fits=_schedules(learners, table, folds),
                analysed=describe_windows(corpus, windows, quality, metrics["notes"]),
                result=_what_ran(metrics, explanation.bands, bool(summaries.mirrored)),
            )
    if main and not LOG.isEnabledFor(logging.INFO):  # A command prints the notes itself.
        for note in (*alarms, *loading):
            LOG.warning("%s", note)
    return Metrics(metrics, None if predictions is None else _as_stored(predictions))
