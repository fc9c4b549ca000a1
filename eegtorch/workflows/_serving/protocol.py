"""The messages of the Open Inference Protocol: JSON, which binary tensors may follow."""

import array
import json
import math
from collections.abc import Iterable, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

import numpy as np

from eegtorch._checks import check_choice, check_count, check_switch
from eegtorch._errors import InputError

MODEL_NAME, MODEL_VERSION = "eegtorch", "1"
JSON_LENGTH_HEADER = "inference-header-content-length"
_NUMBERS = {
    **{f"FP{bits}": np.dtype(f"<f{bits // 8}") for bits in (32, 64, 16)},
    **{f"INT{bits}": np.dtype(f"<i{bits // 8}") for bits in (8, 16, 32, 64)},
    **{f"UINT{bits}": np.dtype(f"<u{bits // 8}") for bits in (8, 16, 32, 64)},
}
_DATATYPE_OF = {dtype: name for name, dtype in _NUMBERS.items()} | {np.dtype(bool): "BOOL"}
_LONGEST_NAME = 256
# Parsed, an empty list takes 20 times the room of its text. A signal has one for each channel.
_MOST_CONTAINERS = 10_000


class Refusal(Exception):
    """Why a request is not answered. An ``InputError`` is one with the status 400."""

    def __init__(self, status: HTTPStatus, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class Message(NamedTuple):
    """A request. ``outputs`` says of each that is wanted whether to send it as binary."""

    id: str | None
    inputs: dict[str, np.ndarray]
    parameters: dict[str, Any]
    outputs: dict[str, bool]


def check_name(kind: str, name: object, valid: Iterable[str]) -> None:
    check_choice(kind, str(name)[:_LONGEST_NAME], valid)


def parsed_json(what: str, text: str | bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is not valid JSON ({error}).") from None


def _members(what: str, value: object, valid: Iterable[str] | None = None) -> dict[str, Any]:
    """Those of a JSON object. Clients write null for what they leave out."""
    if not isinstance(value, dict | None):
        raise InputError(f"Each {what} must be in a JSON object.")
    members = {key: item for key, item in (value or {}).items() if item is not None}
    if valid is not None:
        for key in members:
            check_name(what, key, valid)
    return members


def _by_name(kind: str, items: object, names: Iterable[str], *fields: str) -> dict[str, Any]:
    if not isinstance(items, list):
        raise InputError(f"{kind}s must be a JSON list.")
    named: dict[Any, Any] = {}
    for item in items:
        members = _members(f"field of an {kind}", item, ("name", "parameters", *fields))
        check_name(kind, name := members.get("name"), names)
        if name in named:
            raise InputError(f"The {kind} {name} is named twice.")
        named[name] = members
    return named


def _from_json(name: str, data: object, shape: list[int], dtype: np.dtype) -> np.ndarray:
    if not isinstance(data, list):
        raise InputError(f"{name} needs data as a JSON list, or the parameter binary_data_size.")
    is_nested = len(shape) == 2 and bool(data) and isinstance(data[0], list)
    rows, length = (data, shape[1]) if is_nested else ([data], math.prod(shape))
    fits = all(isinstance(row, list) and len(row) == length for row in rows)
    if not fits or len(rows) * length != math.prod(shape):
        raise InputError(f"The data of {name} do not have its shape {shape}.")
    numbers = array.array("d")
    try:
        for row in rows:  # Strict JSON has null for NaN.
            numbers.fromlist([math.nan if value is None else value for value in row])
    except (TypeError, OverflowError):
        raise InputError(f"The data of {name} must be numbers.") from None
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.asarray(numbers).astype(dtype)
    if dtype.kind != "f" and (values != np.asarray(numbers)).any():
        raise InputError(f"The data of {name} do not fit its datatype {_DATATYPE_OF[dtype]}.")
    return values


def _tensor(
    name: str, members: Mapping[str, Any], axes: tuple[str, ...], binary: memoryview
) -> tuple[np.ndarray, memoryview]:
    """The input, and the binary data that are left."""
    check_name(f"datatype of {name}", members.get("datatype"), _NUMBERS)
    dtype, shape = _NUMBERS[members["datatype"]], members.get("shape")
    if not isinstance(shape, list) or len(shape) != len(axes):
        raise InputError(f"The shape of {name} must be [{', '.join(axes)}], not {shape}.")
    for axis, size in zip(axes, shape, strict=True):
        check_count(f"The number of {axis} in {name}", size, 0 if len(axes) == 1 else 1)
    parameters = _members(f"parameter of {name}", members.get("parameters"), ["binary_data_size"])
    if not parameters:
        return _from_json(name, members.get("data"), shape, dtype).reshape(shape), binary
    if "data" in members:
        raise InputError(f"{name} has both data and binary_data_size; give only one.")
    needed = math.prod(shape) * dtype.itemsize
    if parameters["binary_data_size"] != needed or len(binary) < needed:
        raise InputError(
            f"{name} takes {needed:,} bytes for its shape and datatype, but binary_data_size is "
            f"{parameters['binary_data_size']!r}, and the body has {len(binary):,} for it."
        )
    return np.frombuffer(binary[:needed], dtype).reshape(shape), binary[needed:]


def _wanted_outputs(items: object, offered: Iterable[str], as_binary: bool) -> dict[str, bool]:
    check_switch("binary_data_output", as_binary)
    wanted = {}
    for name, members in _by_name("output", items, offered).items():
        parameters = _members(f"parameter of {name}", members.get("parameters"), ["binary_data"])
        wanted[name] = parameters.get("binary_data", as_binary)
        check_switch("binary_data", wanted[name])
    return wanted or dict.fromkeys(offered, as_binary)


def decode(
    body: bytes,
    json_length: str | None,
    input_axes: Mapping[str, tuple[str, ...]],
    outputs: Iterable[str],
) -> Message:
    """``json_length`` is the header that says where the binary tensors begin."""
    length = len(body)
    if json_length is not None:
        if not (json_length.isdecimal() and len(json_length) < 20 and int(json_length) <= length):
            raise InputError(
                f"Inference-Header-Content-Length must count some of the body's {length:,} "
                f"bytes, not {json_length!r}."
            )
        length = int(json_length)
    text, binary = body[:length], memoryview(body)[length:]
    if text.count(b"[") + text.count(b"{") > _MOST_CONTAINERS:
        raise InputError(
            f"The body has over {_MOST_CONTAINERS:,} lists and objects; send the signal as one "
            "list, or as one for each channel."
        )
    fields = ("id", "inputs", "outputs", "parameters", "model_name")
    request = _members("field of a request", parsed_json("The body", text), fields)
    check_name("model", request.get("model_name", MODEL_NAME), [MODEL_NAME])
    if not isinstance(request.get("id", ""), str) or len(request.get("id", "")) > _LONGEST_NAME:
        raise InputError(f"id must be a text of at most {_LONGEST_NAME} characters.")
    inputs = {}
    given = _by_name("input", request.get("inputs"), input_axes, "shape", "datatype", "data")
    for name, members in given.items():
        inputs[name], binary = _tensor(name, members, input_axes[name], binary)
    if len(binary):
        raise InputError(f"The body ends in {len(binary):,} bytes that belong to no input.")
    parameters = _members("parameter", request.get("parameters"))
    as_binary = parameters.pop("binary_data_output", False)
    wanted = _wanted_outputs(request.get("outputs", []), outputs, as_binary)
    return Message(request.get("id"), inputs, parameters, wanted)


def encode(
    request: Message, outputs: Mapping[str, np.ndarray], parameters: Mapping[str, Any]
) -> tuple[bytes, dict[str, str]]:
    """The body and the headers of the response."""
    described, binary = [], []
    for name, as_binary in request.outputs.items():
        values = outputs[name]
        output = {"name": name, "datatype": _DATATYPE_OF[values.dtype], "shape": values.shape}
        if as_binary:
            binary.append(values.tobytes())
            described.append(output | {"parameters": {"binary_data_size": values.nbytes}})
        else:
            described.append(output | {"data": values.ravel().tolist()})
    response: dict[str, Any] = {"model_name": MODEL_NAME, "model_version": MODEL_VERSION}
    if request.id is not None:
        response["id"] = request.id
    text = json.dumps(response | {"parameters": parameters, "outputs": described}).encode()
    if not binary:
        return text, {"content-type": "application/json"}
    headers = {"content-type": "application/octet-stream", JSON_LENGTH_HEADER: str(len(text))}
    return b"".join([text, *binary]), headers
