"""What a request asks of the model. It is checked here, before it joins the queue."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, NamedTuple

import numpy as np

from eegtorch._checks import check_switch, positive
from eegtorch._errors import InputError
from eegtorch.data import MAX_SECONDS, Pipeline, Preprocessing, Reading
from eegtorch.models import MIN_CALIBRATION_WINDOWS, TrainedModel
from eegtorch.workflows._serving.protocol import Message, Refusal, check_name, parsed_json

INPUT_AXES = {"signal": ("channels", "times"), "cues": ("cues",)}
_LONGEST_PARAMETER, _LONGEST_NAME = 2**16, 256
# The filter that removes a skew needs memory in proportion to it.
_LONGEST_SKEW_SAMPLES = 32


class Layout(NamedTuple):
    """How a signal becomes windows. ``skew`` is JSON, so that layouts can be keys."""

    sfreq: float
    ch_names: tuple[str, ...]
    unit: str
    step: float | None
    fill_missing: bool | None
    skew: str


@dataclass(frozen=True, eq=False)
class Query:
    """``n_windows`` is the work: the windows to cut or, if more, as many as the signal is large."""

    signal: np.ndarray
    cues: tuple[float, ...]
    layout: Layout
    n_windows: int
    calibrate: bool
    subject: str | None = None
    keep: str | None = None
    condition: str | None = None
    wants_unfamiliar: bool = False


def _number(key: str, value: Any) -> float:
    try:
        if not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{key} must be a number, not {value!r}.")


def _switch(key: str, value: Any) -> bool:
    if isinstance(value, str):
        value = {"true": True, "false": False}.get(value.lower(), value)
    check_switch(key, value)
    return value


def _name(key: str, value: Any) -> str:
    if type(value) not in (str, int) or not 0 < len(str(value)) <= _LONGEST_NAME:
        raise InputError(f"{key} must be a text of 1 to {_LONGEST_NAME} characters.")
    return str(value)


def _names(key: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        is_json = value.lstrip().startswith('["')
        value = parsed_json(key, value) if is_json else list(Reading(ch_names=value).ch_names or ())
    if not isinstance(value, list):
        raise InputError(f"{key} must be a list of names, or a text such as 'C3,Cz,C4'.")
    return tuple(_name(f"Each of {key}", name) for name in value)


def _skew(key: str, value: Any) -> Any:
    if isinstance(value, str) and value != "auto":
        value = parsed_json(key, value)
    try:
        return Preprocessing(skew=value).skew
    except OverflowError:
        raise InputError(f"{key} takes delays in seconds.") from None


# The protocol's parameters are texts, numbers or booleans, and some clients send only texts.
_PARAMETERS: dict[str, Callable[[str, Any], Any]] = {
    "sfreq": _number,
    "ch_names": _names,
    "unit": _name,
    "step": _number,
    "calibrate": _switch,
    "fill_missing": _switch,
    "skew": _skew,
    "condition": _name,
    "subject": _name,
    "keep": _name,
}


def _values_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for key, value in parameters.items():
        check_name("parameter", key, _PARAMETERS)
        if isinstance(value, str | list | dict) and len(value) > _LONGEST_PARAMETER:
            raise InputError(f"The parameter {key} is too long.")
        values[key] = _PARAMETERS[key](key, value)
    return values


def _too_large(cause: str) -> Refusal:
    return Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, cause)


class Queries:
    """Makes a query of each request. ``layout`` and ``calibrate`` hold for what it leaves out."""

    def __init__(
        self, model: TrainedModel, layout: Layout, calibrate: bool, max_windows: int
    ) -> None:
        self._model, self._layout = model, layout
        self._calibrate, self._max_windows = calibrate, max_windows
        self._trained = Pipeline.from_dict(model.pipeline)
        self._judges_subjects = model.judges_subjects

    def of(self, message: Message) -> Query:
        if "signal" not in message.inputs:
            raise InputError("The input signal is needed, as [channels, times].")
        given, signal = _values_of(message.parameters), message.inputs["signal"]
        layout = self._layout_of(given, len(signal))
        cues = message.inputs.get("cues", np.empty(0))
        if len(cues):
            if "step" in given:
                raise InputError("step contradicts the input cues; leave one of them out.")
            layout = layout._replace(step=None)
        n_windows = self._count_windows(signal.shape, len(cues), layout)
        seconds = signal.shape[1] / layout.sfreq
        if len(cues) and not 0 <= cues.min() <= cues.max() < seconds - 0.5 / layout.sfreq:
            raise InputError(
                f"cues must be seconds within the signal's {seconds:g}, but they run from "
                f"{cues.min():g} to {cues.max():g}."
            )
        self._check_subject(given)
        return Query(
            signal,
            tuple(cues.astype(float).tolist()),
            layout,
            n_windows,
            calibrate=given.get("calibrate", self._calibrate or "subject" in given),
            subject=given.get("subject"),
            keep=given.get("keep"),
            condition=given.get("condition"),
            wants_unfamiliar="unfamiliar" in message.outputs,
        )

    def _layout_of(self, given: Mapping[str, Any], n_channels: int) -> Layout:
        changed = {key: given[key] for key in Layout._fields if key in given}
        if "skew" in changed:
            changed["skew"] = json.dumps(changed["skew"])
        layout = self._layout._replace(**changed)
        if "sfreq" in given or "unit" in given:
            Reading(sfreq=layout.sfreq, unit=layout.unit)  # It refuses what is invalid.
        positive("step", layout.step, "seconds", MAX_SECONDS)
        if n_channels != len(layout.ch_names):
            raise InputError(
                f"signal has {n_channels:,} rows for {len(layout.ch_names):,} channel names. Send "
                "it as [channels, times], and name its rows with the parameter ch_names."
            )
        skew = (
            self._trained.preprocessing.skew if layout.skew == "null" else json.loads(layout.skew)
        )
        if skew and not isinstance(skew, str | bool):
            delays = skew.values() if isinstance(skew, Mapping) else skew
            if max(map(abs, delays)) * layout.sfreq > _LONGEST_SKEW_SAMPLES:
                raise InputError(
                    f"The skew spans over {_LONGEST_SKEW_SAMPLES} samples at {layout.sfreq:g} Hz; "
                    "give this amplifier's, or skew=false."
                )
        return layout

    def _count_windows(self, shape: tuple[int, ...], n_cues: int, layout: Layout) -> int:
        """Also bounds the signal's size at the model's rate, which a low ``sfreq`` blows up."""
        spec, windowing, most = self._model.spec, self._trained.windowing, self._max_windows
        n_times = shape[1] * spec.sfreq / layout.sfreq
        size = max(shape[0] / spec.n_channels, 1) * n_times / spec.n_times
        if size > most:
            raise _too_large(
                f"signal lasts {shape[1] / layout.sfreq:g} s, and so is larger than the "
                f"{most:,} windows of max_windows; check sfreq, or send it in parts."
            )
        step = max(round((layout.step or windowing.step or windowing.duration) * spec.sfreq), 1)
        count = n_cues or max((math.ceil(n_times) - spec.n_times) // step + 1, 1)
        if count > most:
            raise _too_large(
                f"signal would give {count:,} windows, and max_windows is {most:,}; raise step, "
                "or send it in parts."
            )
        return max(count, int(size))

    def _check_subject(self, given: Mapping[str, Any]) -> None:
        model = self._model
        if "condition" in given:
            if not (self._judges_subjects and model.uncalibrated.conditions):
                raise InputError("condition has no effect: the model knows no conditions.")
            check_name("condition", given["condition"], model.uncalibrated.conditions)
        if "keep" in given:
            check_name("value of keep", given["keep"], ["new", "add"])
            if "subject" not in given:
                raise InputError("keep needs the parameter subject, to keep the signal under.")
        if "subject" not in given:
            return
        if given.get("calibrate") is False:
            raise InputError("subject contradicts calibrate=false; leave one of them out.")
        obstacle = model.why_not_calibrate(MIN_CALIBRATION_WINDOWS, n_recordings=2)
        if obstacle and not self._judges_subjects:
            raise InputError(f"subject has no effect: {obstacle}.")
