"""Train a classifier: cross-validate, fit the final model, write the scores and the report."""

import hashlib
import tempfile
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

from eegtorch._checks import check_choice, check_count, check_switch
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._files import write_json
from eegtorch._processes import is_main_process
from eegtorch.data import Corpus, Pipeline, as_corpus, make_folds, shuffled_labels
from eegtorch.models import NetworkSpec, TrainedModel, build, save
from eegtorch.report import write_training_report
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.progress import LOG
from eegtorch.workflows._training.checkpoints import FOLDER, Checkpoints
from eegtorch.workflows._training.evaluation import evaluate, pooled, score_notes
from eegtorch.workflows._training.explain import explain
from eegtorch.workflows._training.fit import Fitter
from eegtorch.workflows._training.labelled import data_notes, describe_data, load_labelled
from eegtorch.workflows._training.learner import Learner, summaries_for
from eegtorch.workflows._training.settings import CrossValidation, Fitting

_PRODUCTS = ("metrics.json", "model", "report.html", "cv_predictions.csv", "cv_subjects.csv")


def _wants_calibration(calibrate: bool | None, corpus: Corpus) -> bool:
    if calibrate and corpus.label_level == "subject":
        raise InputError(
            "Each subject has one label, which calibrating by subject would erase; "
            "set calibrate=false."
        )
    check_switch("calibrate", False if calibrate is None else calibrate)
    return corpus.label_level != "subject" if calibrate is None else calibrate


def _network_spec(model: Mapping[str, Any], pipeline: Pipeline, corpus: Corpus) -> NetworkSpec:
    options, steps = dict(model), pipeline.preprocessing
    assert steps.channels is not None and steps.sfreq is not None
    spec = NetworkSpec(
        architecture=options.pop("name", ""),
        options=options,
        ch_names=tuple(steps.channels),
        sfreq=steps.sfreq,
        n_times=round(pipeline.windowing.duration * steps.sfreq),
        classes=corpus.classes,
    )
    try:
        return build(spec).spec
    except TypeError as error:
        raise InputError(f"A model option has the wrong type ({error}): {options}.") from error


def train(
    corpus: Any,
    out: str | Path,
    *,
    model: str | Mapping[str, Any] = "tangent",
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

    ``model`` is an architecture's name, or a mapping of ``name`` and options. ``trainer`` holds
    Lightning's options. By default, calibration is used unless each subject has one label.
    ``positive`` is the class that sensitivity refers to, by default the second. ``notes`` are
    printed at the top of the report.
    """
    cv, fit = cv or CrossValidation(), fit or Fitting()
    check_count("seed", seed, 0)
    corpus = as_corpus(corpus, labelled=True, cues=pipeline.windowing.cues if pipeline else ())
    calibrate = _wants_calibration(calibrate, corpus)
    main = is_main_process()
    output = Output(out, _PRODUCTS, overwrite, resume)
    out = output.folder
    if main:
        output.guard(resumable=(out / FOLDER).exists())
    pipeline = (pipeline or Pipeline()).settled(corpus)
    spec = _network_spec({"name": model} if isinstance(model, str) else model, pipeline, corpus)
    if cv.protocol == "random_windows" and (fitted := pipeline.preprocessing.fitted_steps):
        raise InputError(
            f"preprocess.{fitted[0]} is fitted on whole recordings, which random_windows splits "
            "between training and test; switch it off or use another cv.protocol."
        )
    positive = spec.classes[1] if positive is None else str(positive)
    check_choice("positive class", positive, spec.classes)
    with output.staged() if main else nullcontext() as staging:
        windows = load_labelled(corpus, pipeline, cache)
        table, level = windows.table, corpus.label_level
        if cv.shuffle_labels:
            table = shuffled_labels(table, level, seed)
        folds = make_folds(table, cv.protocol, cv.folds, seed)
        settings = {
            "model": {"name": spec.architecture, **spec.options},
            **pipeline.to_dict(),
            "cv": asdict(cv) | {"calibrate": calibrate, "seed": seed},
            "fit": asdict(fit),
        }
        listing = table[["subject", "onset", "label"]].to_csv().encode()
        stamp = settings | {"data": hashlib.sha256(listing).hexdigest()}
        stamp["fit"] = asdict(fit) | {"workers": None, "checkpoint_seconds": None}
        checkpoints = Checkpoints(output, stamp)
        fitter = Fitter(
            settings=fit,
            trainer=trainer or {},
            seed=seed,
            logs=out / "logs",
            checkpoints=checkpoints,
        )
        scratch = staging or (out if out.exists() else Path(tempfile.gettempdir()))
        summaries = summaries_for(corpus, windows, spec, fitter, scratch)
        learners = [Learner(corpus, summaries, spec, fitter, calibrated=False)]
        every_row = table.index.to_numpy()
        if calibrate and len(learners[0].store.calibratable(every_row)):
            learners.append(Learner(corpus, summaries, spec, fitter, calibrated=True))
        elif calibrate:
            notes = (*notes, "No subject has enough data to calibrate on, so none was calibrated.")

        LOG.info("%s: %d windows of %d subjects", corpus.name, len(table), len(corpus.subjects))
        metrics, predictions = evaluate(learners, table, folds, cv, positive)
        LOG.info("Fitting the final model on all subjects")
        finals = {learner.name: learner.fit("final", table, every_row, 0) for learner in learners}
        for name, (_, history) in finals.items():
            metrics["learning_curves"][name].append(history)
        all_notes = [
            *notes,
            *data_notes(corpus, windows),
            *score_notes(metrics, cv, learners[-1], folds),
        ]
        metrics |= {
            "model": spec.architecture,
            "data": describe_data(corpus, windows),
            "notes": list(dict.fromkeys(all_notes)),
            "settings": settings,
        }
        metrics["learning_curves"] = metrics.pop("learning_curves")  # the bulk goes last
        if staging is None:
            return metrics

        networks = {name: network for name, (network, _) in finals.items()}
        trained = TrainedModel(
            networks["uncalibrated"], networks.get("calibrated"), pipeline.to_dict(), level
        )
        save(trained, staging / "model")
        write_json(metrics, staging / "metrics.json")
        subjects = None
        if predictions is not None:
            write_csv(predictions.drop(columns="entry"), staging / "cv_predictions.csv")
            if level == "subject":
                subjects = pooled(predictions, level, spec.classes)
                write_csv(subjects, staging / "cv_subjects.csv")
        explanation = explain(networks[learners[-1].name], windows, predictions, level)
        write_training_report(staging / "report.html", metrics, subjects, explanation, settings)
    return metrics
