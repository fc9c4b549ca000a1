"""From the arguments of ``train``, and an experiment's presets, to its settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from eegtorch._checks import check_keywords, is_number
from eegtorch._errors import InputError
from eegtorch._settings import either, unused
from eegtorch.data import (
    TRIAL_CUE,
    Corpus,
    Pipeline,
    Preprocessing,
    Reading,
    Recording,
    Windowing,
    are_trials,
    epoch_bounds,
    epoch_zeros,
    holds_fractions,
)
from eegtorch.workflows._shared.inputs import Group, as_group, corpus_of, names_a_data_set
from eegtorch.workflows._training.settings import CrossValidation, Fitting, Schedule


class Inputs(NamedTuple):
    """What to train on. A ``source`` of trials has been read already."""

    source: Any
    reading: Group[Reading]
    target: str | None
    pipeline: Pipeline

    def corpus(self) -> Corpus:
        cues = self.pipeline.windowing.cues
        return corpus_of(
            self.source, self.reading, labelled=True, cues=cues, metadata=True, target=self.target
        )


def with_layout(reading: Group[Reading], sfreq: float | None, ch_names: Any) -> Reading:
    options = as_group("read", Reading, reading)
    names = None if ch_names is None else tuple(map(str, ch_names))
    return replace(
        options,
        sfreq=either("sfreq", sfreq, "read.sfreq", options.sfreq),
        ch_names=either("ch_names", names, "read.ch_names", options.ch_names),
    )


def _for_trials(trials: Recording, stated: Mapping[str, Any]) -> dict[str, Any]:
    """What is not ``stated`` of a window is taken from the trial's start and end."""
    start, end = (epoch_bounds(trials)[:2] / trials.sfreq - epoch_zeros(trials)[0]).tolist()
    if "duration" in stated:
        return {}
    offset = stated.get("offset", start)
    return {"offset": offset, "duration": end - offset} if is_number(offset) else {}


def inputs_of(
    source: Any,
    target: str | None,
    reading: Group[Reading],
    pipeline: Group[Pipeline],
    preprocessing: Group[Preprocessing],
    windowing: Group[Windowing],
    preset: Mapping[str, Any],
) -> Inputs:
    if pipeline is not None:
        if preprocessing is not None or windowing is not None:
            raise InputError("pipeline holds preprocessing and windowing; give it or them.")
        parts = pipeline if isinstance(pipeline, Mapping) else vars(pipeline)
        check_keywords("pipeline.", parts, Pipeline)
        preprocessing, windowing = parts.get("preprocessing"), parts.get("windowing")
    if not isinstance(target, str | None) or target == "":
        raise InputError(f"target is the name of one column, not {target!r}.")
    steps = as_group("preprocess", Preprocessing, preprocessing, preset.get("preprocess"))
    defaults = preset.get("windows", {})
    if not are_trials(source):
        windows = as_group("windows", Windowing, windowing, defaults)
        return Inputs(_source_of(source, preset), reading, target, Pipeline(steps, windows))
    if target is None and holds_fractions(source[1]):
        target = "y"
    corpus = corpus_of(source, reading, labelled=True, target=target)
    stated = {**defaults, **(windowing if isinstance(windowing, Mapping) else {})}
    defaults = {**defaults, **_for_trials(corpus.entries[0].read(), stated)}
    windows = as_group("windows", Windowing, windowing, defaults)
    if windows.offset and not (windows.cues or corpus.cues):
        windows = replace(windows, cues=(TRIAL_CUE,))
    return Inputs(corpus, None, target, Pipeline(steps, windows))


def fitting_of(fit: Group[Fitting], preset: Mapping[str, Any]) -> Fitting:
    """An object takes from the preset what it leaves open."""
    of_preset = preset.get("fit", {})
    if isinstance(fit, Fitting):
        left_open = [key for key in Schedule._fields if getattr(fit, key) is None]
        return replace(fit, **{key: of_preset.get(key) for key in left_open})
    return as_group("fit", Fitting, fit, of_preset)


def _source_of(corpus: Any, preset: Mapping[str, Any]) -> Any:
    """``{"name": "simulated"}`` simulates the experiment's task."""
    if preset and names_a_data_set(corpus) and corpus["name"] == "simulated":
        return {"task": preset["task"], **preset.get("data", {}), **corpus}
    return corpus


def check_scoring(cv: CrossValidation, pipeline: Pipeline, controls: bool, n_classes: int) -> None:
    if cv.protocol == "random_windows" and (fitted := pipeline.preprocessing.fitted_steps):
        raise InputError(
            f"preprocess.{fitted[0]} is fitted on whole recordings, which random_windows splits "
            "between training and test; switch it off or use another cv.protocol."
        )
    if not cv.folds:
        keys = ("cv.protocol", "cv.repeats", "cv.permutations", "ablations", "positive")
        unused("cv.folds=0 scores nothing", *keys, "controls", "covariates")
    elif cv.protocol in ("loso", "groups", "within_subject"):
        unused(f"cv.protocol={cv.protocol} makes its own folds", "cv.folds")
    if not cv.align and not (cv.folds and cv.protocol == "groups"):
        unused("only cv.protocol=groups and cv.align use it", "cv.group")
    if not controls:
        unused("only a control uses them, and controls=false", "covariates")
    if n_classes != 2:
        unused("it takes two classes", "positive")
