"""Labelled recordings for a model that is trained already, to tune it on or to score it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._errors import InputError
from eegtorch._settings import unused
from eegtorch._wording import LOG
from eegtorch.data import Corpus, Pipeline, Reading, WindowSet, cell_in, renamed_classes
from eegtorch.models import Network, TrainedModel
from eegtorch.workflows._shared.inputs import Group, corpus_of, with_model_layout
from eegtorch.workflows._training.feature_store import Summaries
from eegtorch.workflows._training.fit import Fitter
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.model_choice import learner_for


def corpus_for(
    model: TrainedModel,
    source: Any,
    reading: Group[Reading],
    target: str | None,
    labels: Mapping[Any, Any] | None = None,
) -> Corpus:
    """``labels`` leads from the source's classes to the model's, or to None."""
    if model.target is None and target is not None:
        raise InputError(f"The model predicts classes, not a number; leave target={target} out.")
    if not isinstance(labels, Mapping | None):
        raise InputError("labels maps your labels to the model's classes, such as {AD:patient}.")
    names = {str(old): None if new is None else str(new) for old, new in (labels or {}).items()}
    trained_cues = model.pipeline["windowing"].get("cues", ())
    raw_names = Pipeline.from_dict(model.pipeline).preprocessing._raw_names(model.ch_names)
    corpus = corpus_of(
        source,
        with_model_layout(reading, source, model.sfreq, raw_names),
        labelled=True,
        cues=[cue for cue in trained_cues if cue in model.classes or cue in names],
        metadata=True,
        target=target or model.target,
    )
    if model.target is not None:
        unused("the model predicts a number", "labels")
        return corpus
    corpus = renamed_classes(corpus, names)
    if unknown := [name for name in corpus.classes if name not in model.classes]:
        remedy = "" if labels is None else f" Or map it, with labels={{{unknown[0]}:CLASS}}."
        raise InputError(
            f"The model has no class {unknown[0]!r}; label the data with its classes: "
            f"{', '.join(model.classes)}.{remedy}"
        )
    return corpus


def pipeline_for(model: TrainedModel, corpus: Corpus, fill_missing: bool, skew: Any) -> Pipeline:
    pipeline = Pipeline.from_dict(model.pipeline)
    steps = pipeline.preprocessing._of_model(model.ch_names, model.sfreq)
    if fill_missing:
        steps = replace(steps, fill_missing=True)
    if skew is not None:
        steps = replace(steps, skew=skew)
    elif isinstance(steps.skew, Mapping) and steps.skew != corpus.skew:
        LOG.warning("The model removes its own amplifier's skew; for another, set skew=false.")
    return Pipeline(steps, replace(pipeline.windowing, cues=corpus.cues or pipeline.windowing.cues))


def learners_of(
    model: TrainedModel, corpus: Corpus, windows: WindowSet, fitter: Fitter, scratch: Path
) -> list[tuple[Learner, Network]]:
    """For the uncalibrated network, and then for any calibrated one."""
    if model.aligned_by:
        sites = np.array([cell_in(entry, model.aligned_by) for entry in corpus.entries], object)
        windows.table["group"] = sites[windows.table["entry"]]
    mirror, by_site = fitter.settings.mirror, bool(model.aligned_by)
    summaries = Summaries(corpus, windows, mirror, fitter.device, scratch, by_site)
    pairs = []
    for network in filter(None, (model.uncalibrated, model.calibrated)):
        kind = learner_for(network, level_for(model, corpus))
        pairs.append(
            (kind.on(summaries, network.spec, fitter, network is model.calibrated), network)
        )
    return pairs


def level_for(model: TrainedModel, corpus: Corpus) -> str:
    """A cohort model can judge subjects only while each has one label."""
    return corpus.label_level if model.judges_subjects else model.label_level
