"""What the server tells clients of its model."""

import json
from typing import Any, NamedTuple

from eegtorch.models import TrainedModel
from eegtorch.workflows._serving.protocol import MODEL_NAME, MODEL_VERSION
from eegtorch.workflows._serving.queries import Layout


class Metadata(NamedTuple):
    """``model`` is in the protocol's form, and ``config`` says the same in Triton's."""

    outputs: list[str]
    model: dict[str, Any]
    config: dict[str, Any]


def _in_tritons_form(tensor: dict[str, Any]) -> dict[str, Any]:
    return {
        "name": tensor["name"],
        "data_type": f"TYPE_{tensor['datatype']}",
        "dims": tensor["shape"],
    }


def describe(model: TrainedModel, layout: Layout, tells_unfamiliar: bool) -> Metadata:
    """``layout`` is what a request without parameters is taken to have."""
    inputs: list[dict[str, Any]] = [
        {"name": "signal", "datatype": "FP32", "shape": [-1, -1]},
        {"name": "cues", "datatype": "FP64", "shape": [-1]},
    ]
    outputs: list[dict[str, Any]] = [
        {"name": "probabilities", "datatype": "FP32", "shape": [-1, len(model.classes)]},
        {"name": "onsets", "datatype": "FP64", "shape": [-1]},
    ]
    if tells_unfamiliar:
        outputs.append({"name": "unfamiliar", "datatype": "BOOL", "shape": [1]})
    # Lists are JSON in a text, as the protocol's parameters cannot be lists.
    parameters = {
        "classes": json.dumps(model.classes),
        "ch_names": json.dumps(layout.ch_names),
        "sfreq": layout.sfreq,
        "unit": layout.unit,
        "duration": model.spec.n_times / model.sfreq,
    }
    common = {"name": MODEL_NAME, "platform": "eegtorch"}
    tensors = {"inputs": inputs, "outputs": outputs, "parameters": parameters}
    config = {
        "max_batch_size": 0,  # A signal has no axis for a batch.
        "input": [_in_tritons_form(item) | {"optional": item["name"] == "cues"} for item in inputs],
        "output": [_in_tritons_form(item) for item in outputs],
        "parameters": {key: {"string_value": str(value)} for key, value in parameters.items()},
    }
    names = [item["name"] for item in outputs]
    return Metadata(names, {**common, "versions": [MODEL_VERSION], **tensors}, common | config)
