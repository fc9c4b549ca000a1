"""A network that the user has trained, as a model that the workflows can apply."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from eegtorch._errors import InputError
from eegtorch.models._architectures import ARCHITECTURES
from eegtorch.models._building import build
from eegtorch.models._custom import registered_name
from eegtorch.models._network import Network
from eegtorch.models._spec import NetworkSpec
from eegtorch.models._trained import TrainedModel

_TYPICAL_VOLTS, _TOLERANCE = 1e-5, 1e-3
_SIZES = ("ch_names", "sfreq", "n_times", "classes")


def _unwrapped(module: nn.Module) -> nn.Module:
    # Whoever has a WindowClassifier has imported Lightning; others are spared that.
    classifiers = sys.modules.get("eegtorch.models._classifier")
    module = getattr(module, "_orig_mod", module)  # of torch.compile
    if classifiers and isinstance(module, classifiers.WindowClassifier):
        return _unwrapped(module.network)
    return module


def _spec_of(network: nn.Module, data: Any, architecture: Any, options: Any) -> NetworkSpec:
    sizes = {key: getattr(data, key) for key in _SIZES}
    if isinstance(network, Network):
        if architecture is not None or options:
            raise InputError(
                "A network from build knows its architecture and options; leave them out."
            )
        for key, value in sizes.items():
            if getattr(network.spec, key) != value:
                raise InputError(f"The network's {key} differ from those of the data, {value}.")
        return replace(network.spec, input_scale=float(data.scale))
    if architecture is None:
        raise InputError(
            "A saved model holds no code, so give architecture=: a function (spec, *, options...) "
            "that builds this network afresh, or the name under which you registered one."
        )
    name = registered_name(architecture) if callable(architecture) else architecture
    ARCHITECTURES.check(name)
    if name in ARCHITECTURES.built_in:
        raise InputError(f"{name} is a built-in model; give the function that builds yours.")
    return NetworkSpec(
        architecture=name, options=dict(options or {}), input_scale=float(data.scale), **sizes
    )


def _rebuilt(network: nn.Module, spec: NetworkSpec, calibrated: bool) -> Network:
    rebuilt = build(spec, calibrated=calibrated)
    target: nn.Module = rebuilt
    if not isinstance(network, Network):
        target = rebuilt.get_submodule("branches.network.heads.0")
        front = rebuilt.fronts()["network"]
        front.whitener = torch.eye(spec.n_channels)  # spec.input_scale is all the scaling
    try:
        target.load_state_dict(network.state_dict())
    except RuntimeError as error:
        raise InputError(
            f"The architecture {spec.architecture} builds another network than the trained one; "
            f"check its options. {' '.join(str(error).split())[:300]}"
        ) from error
    return rebuilt.eval()


@torch.no_grad()
def as_trained_model(
    module: nn.Module,
    data: Any,
    architecture: str | Callable[..., nn.Module] | None,
    options: Mapping[str, Any] | None,
) -> TrainedModel:
    if not isinstance(module, nn.Module):
        raise InputError(
            f"Give a TrainedModel or a torch.nn.Module, not a {type(module).__name__}."
        )
    if not all(hasattr(data, key) for key in (*_SIZES, "pipeline", "scale", "corpus")):
        raise InputError(
            "To save a network, give data=: the WindowDataModule that it learned from."
        )
    if not data.labelled:
        raise InputError("The data have no classes; give the labelled data that it was tuned on.")
    network = _unwrapped(module)
    spec = _spec_of(network, data, architecture, options)
    with torch.random.fork_rng(devices=[]):
        rebuilt = _rebuilt(network, spec, False)
        by_subject = data.by_subject and bool(rebuilt.subject_layers)
        calibrated = _rebuilt(network, spec, True) if by_subject else None
        x = _TYPICAL_VOLTS * torch.randn(4, spec.n_channels, spec.n_times)
    # Settings without weights, such as a layer's bands, are known only by what they give.
    expected = _logits(network, x * data.scale)
    if (rebuilt(x) - expected).abs().max() > _TOLERANCE * expected.abs().max().clamp(min=1):
        raise InputError(
            f"The architecture {spec.architecture} gives other logits than the trained network "
            "with the same weights; check that its layers have the same settings."
        )
    return TrainedModel(rebuilt, calibrated, data.pipeline.to_dict(), data.corpus.label_level)


def _logits(network: nn.Module, x: torch.Tensor) -> torch.Tensor:
    modes = {part: part.training for part in network.modules()}
    like = next(iter(network.parameters()), x)
    try:
        return network.eval()(x.to(like.device, like.real.dtype)).float().cpu()
    finally:
        for part, mode in modes.items():
            part.training = mode
