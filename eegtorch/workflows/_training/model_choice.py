"""From what a user names as the model to the spec of a network."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from eegtorch._checks import as_list, check_switch
from eegtorch._errors import InputError
from eegtorch._plugins import options_of
from eegtorch._settings import is_given, unused
from eegtorch._wording import LOG, listed
from eegtorch.data import Corpus, Pipeline
from eegtorch.functional import MEASURES
from eegtorch.models import (
    ARCHITECTURES,
    FROM_SCRATCH,
    Network,
    NetworkSpec,
    build,
    registered_name,
)
from eegtorch.workflows._shared.presets import preset_bands
from eegtorch.workflows._shared.regions import with_components
from eegtorch.workflows._training.cohort import CohortLearner
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.loop import step_keys

Model = str | Callable[..., nn.Module] | Mapping[str, Any]
_LEARNERS: dict[str, type[Learner]] = {"windows": Learner, "subjects": CohortLearner}


def learner_for(network: Network, label_level: str) -> type[Learner]:
    """The one that the registry names, if it suits; any network can be trained on windows."""
    spec = network.spec
    named = _LEARNERS[ARCHITECTURES[spec.architecture].fitted_as(spec.options).learner]
    if named.suits(network, label_level):
        return named
    unused("with these labels and parts, the model judges single windows", "model.conditions")
    return Learner


def with_preset(model: Model | None, preset: Mapping[str, Any]) -> Model:
    """The experiment's model unless another is named, and its bands unless others are given."""
    options = dict(model) if isinstance(model, Mapping) else {"name": model}
    if options.get("name") is None:
        options["name"] = preset.get("model", "tangent")
    if bands := preset_bands(options["name"], preset.get("default_bands", {})):
        options.setdefault("bands", bands)
    if options["name"] == "hermitian" and "default_start" in preset:
        options.setdefault("start", preset["default_start"])
    return options


def with_start(model: Model, trainer: Mapping[str, Any], may_start: bool = True) -> Model:
    """An experiment's start gives way to settings that it could not use, and brings its bands."""
    if not (isinstance(model, Mapping) and model.get("name") == "hermitian" and model.get("start")):
        return model
    options = dict(model)
    if not is_given("model.start"):
        keys = [*(f"model.{key}" for key in FROM_SCRATCH), *step_keys(trainer)]
        keys += ["fit.validation", "fit.solver"]
        if given := list(filter(is_given, keys)):
            LOG.info("With %s, hermitian learns everything from scratch.", listed(given))
        if given or not may_start:
            return options | {"start": None}
    usual = options_of(ARCHITECTURES["hermitian"], 1)["bands"]
    has_usual_bands = list(as_list(options.get("bands", usual))) == list(usual)
    if (
        has_usual_bands
        and not is_given("model.bands")
        and options["start"] in ("ensemble", "cohort")
    ):
        options["bands"] = options_of(ARCHITECTURES[options["start"]], 1)["bands"]
    return options


def with_components_for(model: Model, pipeline: Pipeline) -> Pipeline:
    """A model's measures between groups get several components a region, as in the analyses."""
    steps = pipeline.preprocessing
    given = model.get("measures") if isinstance(model, Mapping) else None
    measures = [name for name in as_list(given or []) if name in MEASURES]
    of_groups = [name for name in measures if MEASURES[name].kind == "group"]
    if steps.components or not (steps.source and of_groups):
        return pipeline
    if of_groups != measures:
        raise InputError(
            f"On regions, {of_groups[0]} takes several components and the other measures one, but "
            "a model has one input. Train them apart, or choose with preprocess.components."
        )
    return replace(pipeline, preprocessing=with_components(steps, measures))


def network_spec(model: Model, pipeline: Pipeline, corpus: Corpus) -> NetworkSpec:
    options: dict[str, Any] = dict(model) if isinstance(model, Mapping) else {"name": model}
    name, steps = options.pop("name", ""), pipeline.preprocessing
    name = registered_name(name) if callable(name) else name
    options = _LEARNERS[ARCHITECTURES.find(name).fitted_as(options).learner].settled(
        options, corpus
    )
    assert steps.sfreq is not None
    spec = NetworkSpec(
        architecture=name,
        options=options,
        ch_names=steps._output_names,
        sfreq=steps.sfreq,
        n_times=round(pipeline.windowing.duration * steps.sfreq),
        classes=corpus.classes,
        continuous=corpus.target is not None,
    )
    try:
        return build(spec).spec
    except TypeError as error:
        if name not in ARCHITECTURES.built_in:
            raise InputError(f"The model {name} fails with {options}: {error}.") from error
        raise InputError(f"A model option has the wrong type ({error}): {options}.") from error


def wants_calibration(
    calibrate: bool | None, spec: NetworkSpec, corpus: Corpus, aligned_by: str | None = None
) -> bool:
    if aligned_by:
        if calibrate:
            raise InputError(
                f"cv.align calibrates each {aligned_by} instead of each subject; leave out it "
                "or calibrate=true."
            )
        return True
    if calibrate and corpus.label_level == "subject":
        raise InputError(
            "Each subject has one label, which calibrating by subject would erase; "
            "set calibrate=false."
        )
    if calibrate is not None:
        check_switch("calibrate", calibrate)
        return calibrate
    if spec.continuous and corpus.label_level != "window":
        return False  # It would erase each subject's mean, which is most of such a number.
    return corpus.label_level != "subject" and ARCHITECTURES[spec.architecture].calibrate


def loading_notes(model: Model, spec: NetworkSpec) -> list[str]:
    """What it takes to open a saved model that is the user's own."""
    if (custom := ARCHITECTURES.added().get(name := spec.architecture)) is None:
        return []
    note = f"The saved model holds the weights of {name}, not its code."
    if callable(model.get("name") if isinstance(model, Mapping) else model):
        return [
            f'{note} In a new process, call eegtorch.models.register("{name}")(function) before '
            "eegtorch.load; for a command, put that in a file and add plugins=[FILE.py]."
        ]
    code = getattr(inspect.unwrap(custom), "__code__", None)
    file = Path(code.co_filename).name if code and code.co_filename.endswith(".py") else "FILE.py"
    return [f"{note} Give other commands plugins=[{file}], and import that before eegtorch.load."]
