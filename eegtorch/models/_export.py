"""Models as ``torch.export`` programs, which hold only PyTorch's own operators."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.overrides import TorchFunctionMode

from eegtorch._errors import InputError
from eegtorch.kernels import plain_form
from eegtorch.models._fronts import Calibration
from eegtorch.models._network import Network, Tensors
from eegtorch.models._trained import TrainedModel

_EXAMPLE_WINDOWS = 11
_EXAMPLE_VOLTS = 1e-5
_ANY_BATCH = {0: Dim.DYNAMIC}


class _PlainOperators(TorchFunctionMode):
    """Runs each of this package's operators as its reference in plain PyTorch."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "namespace", None) == "eegtorch":
            name = func.name().removeprefix("eegtorch::")
            func = plain_form(name)
            if func is None:
                raise InputError(
                    f"The model cannot be exported, as its step {name} has no form in plain "
                    "PyTorch; apply it with eegtorch instead."
                )
        return func(*args, **(kwargs or {}))


class _Classifier(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).cpu().requires_grad_(False)
        self.eval()

    def forward(self, x: Tensor, calibration: Calibration | None = None) -> Tensor:
        with _PlainOperators():
            return self.network(x, calibration)


class _Calibrator(_Classifier):
    def forward(self, x: Tensor) -> Tensors:  # type: ignore[override]
        with _PlainOperators():
            return self.network.calibrate(self.network.summarize(x))[0]


def _traced(module: nn.Module, inputs: tuple[Any, ...], shapes: Any) -> ExportedProgram:
    try:
        return torch.export.export(module, inputs, dynamic_shapes=shapes)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"torch.export cannot trace this model ({cause}); apply it with eegtorch instead."
        ) from error


def example_windows(model: TrainedModel, count: int = _EXAMPLE_WINDOWS) -> Tensor:
    """Noise. A saved program keeps its example input, so that must not be anyone's EEG."""
    shape = (count, model.spec.n_channels, model.spec.n_times)
    return _EXAMPLE_VOLTS * torch.randn(shape, generator=torch.Generator().manual_seed(count))


def export(model: TrainedModel, *, calibration: Calibration | None = None) -> ExportedProgram:
    """A program from any number of windows to logits, with ``calibration`` built in if given."""
    classifier = _Classifier(model.network(calibration is not None))
    if calibration is not None:
        classifier.network.keep_calibration(calibration)
    return _traced(classifier, (example_windows(model),), (_ANY_BATCH,))


def export_calibrated(model: TrainedModel) -> ExportedProgram:
    """A program from any number of windows and a calibration to logits."""
    network, x = model.network(True), example_windows(model)
    calibration = {key: value.clone() for key, value in _Calibrator(network)(x).items()}
    shapes = (_ANY_BATCH, dict.fromkeys(calibration))
    return _traced(_Classifier(network), (x, calibration), shapes)


def export_calibrator(model: TrainedModel, n_windows: int) -> ExportedProgram:
    """A program from exactly ``n_windows`` windows to their calibration."""
    x = example_windows(model, n_windows)
    return _traced(_Calibrator(model.network(True)), (x,), None)
