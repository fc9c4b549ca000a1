"""From the arguments of ``train``, and an experiment's presets, to its settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from eegtorch._checks import check_keywords
from eegtorch._errors import InputError
from eegtorch._settings import unused
from eegtorch.data import Pipeline, Preprocessing, Windowing
from eegtorch.workflows._shared.inputs import Group, as_group, names_a_data_set
from eegtorch.workflows._training.settings import CrossValidation, Fitting, Schedule


def pipeline_of(
    pipeline: Group[Pipeline],
    preprocessing: Group[Preprocessing],
    windowing: Group[Windowing],
    preset: Mapping[str, Any],
) -> Pipeline:
    if pipeline is not None:
        if preprocessing is not None or windowing is not None:
            raise InputError("pipeline holds preprocessing and windowing; give it or them.")
        parts = pipeline if isinstance(pipeline, Mapping) else vars(pipeline)
        check_keywords("pipeline.", parts, Pipeline)
        preprocessing, windowing = parts.get("preprocessing"), parts.get("windowing")
    return Pipeline(
        as_group("preprocess", Preprocessing, preprocessing, preset.get("preprocess")),
        as_group("windows", Windowing, windowing, preset.get("windows")),
    )


def fitting_of(fit: Group[Fitting], preset: Mapping[str, Any]) -> Fitting:
    """An object takes from the preset what it leaves open."""
    of_preset = preset.get("fit", {})
    if isinstance(fit, Fitting):
        left_open = [key for key in Schedule._fields if getattr(fit, key) is None]
        return replace(fit, **{key: of_preset.get(key) for key in left_open})
    return as_group("fit", Fitting, fit, of_preset)


def source_of(corpus: Any, preset: Mapping[str, Any]) -> Any:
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
    elif cv.protocol in ("loso", "within_subject"):
        unused(f"cv.protocol={cv.protocol} makes its own folds", "cv.folds")
    if not controls:
        unused("only a control uses them, and controls=false", "covariates")
    if n_classes > 2:
        unused("it takes two classes", "positive")
