"""Models as ``torch.export`` programs, which hold only PyTorch's own operators."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.fx import GraphModule
from torch.utils._pytree import tree_leaves

from eegtorch._errors import InputError
from eegtorch._files import digest_of
from eegtorch._wording import one_line
from eegtorch.kernels import PlainForms, computing_afresh, onnx_forms
from eegtorch.models._fronts import Calibration
from eegtorch.models._network import Network
from eegtorch.models._trained import TrainedModel

_EXAMPLE_WINDOWS = 11
_EXAMPLE_VOLTS = 1e-5
_METADATA_CHECK = torch.ops.aten._assert_tensor_metadata.default
_ADJOINT = cast(Any, Tensor.mH).__get__
ANY_BATCH = {0: Dim.DYNAMIC}


def _parts(z: Tensor) -> Tensor:
    return torch.view_as_real(z.resolve_conj())


def _in_real_terms(func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    """The complex operations that go wrong in a program, or None for any other.

    A mean fixes the number of windows. AOTInductor takes no lazy conjugate, and no number beside
    a complex tensor, which a difference and ``addcmul`` have as their factor.
    """
    if not (args and isinstance(args[0], Tensor) and args[0].dtype.is_complex):
        return None
    z, name = args[0], getattr(func, "__name__", "")
    if name == "mean":
        return torch.complex(*(func(part, *args[1:], **kwargs) for part in _parts(z).unbind(-1)))
    if name == "conj" or func == _ADJOINT:
        real, imag = _parts(z if name == "conj" else z.mT).unbind(-1)
        return torch.view_as_complex(torch.stack([real, -imag], -1))
    if name == "addcmul" and not kwargs:
        return z + args[1] * args[2]
    other = args[1] if len(args) == 2 and not kwargs else None
    if name in ("mul", "div") and isinstance(other, int | float):
        return torch.view_as_complex(func(_parts(z), other))
    if name == "sub" and isinstance(other, Tensor) and other.is_complex():
        return torch.view_as_complex(_parts(z) - _parts(other))
    return None


class _Movable(PlainForms):
    """Names no device.

    What would be made on a device, such as a taper, is a buffer of ``constants`` and moves with
    the program. A run on real tensors collects those before the trace.
    """

    def __init__(self, constants: nn.Module, like: Tensor) -> None:
        super().__init__()
        self.constants, self.like = constants, like

    def _made(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor:
        name = f"{func.__name__}_{digest_of(repr([args, kwargs]))[:12]}"
        if not torch.compiler.is_exporting():
            # A periodic window is a view of a longer one, which saving would warn of.
            self.constants.register_buffer(name, func(*args, **kwargs).clone())
        if hasattr(self.constants, name):
            return self.constants.get_buffer(name).clone()
        if func in (torch.zeros, torch.ones, torch.empty, torch.full):  # as large as the batch
            return getattr(self.like, f"new_{func.__name__}")(*args, dtype=kwargs.get("dtype"))
        return func(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = [*args, *(kwargs or {}).values()]
        if func is Tensor.to:
            kinds = [getattr(value, "dtype", value) for value in given]
            return args[0].to([kind for kind in kinds if isinstance(kind, torch.dtype)][-1])
        if kwargs and kwargs.get("device") and not any(isinstance(v, Tensor) for v in given):
            return self._made(func, args, kwargs)
        if (result := _in_real_terms(func, args, kwargs or {})) is not None:
            return result
        return super().__torch_function__(func, types, args, kwargs)


class _Portable(nn.Module):
    def __init__(self, network: nn.Module, run: Callable[..., Any], for_onnx: bool) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).cpu().requires_grad_(False)
        self.constants, self.run, self.for_onnx = nn.Module(), run, for_onnx
        self.eval()

    def forward(self, x: Any, calibration: Calibration | None = None) -> Any:
        forms: AbstractContextManager[Any] = _Movable(self.constants, tree_leaves(x)[0])
        with onnx_forms() if self.for_onnx else forms:
            if calibration is None:
                return self.run(self.network, x)
            return self.run(self.network, x, calibration)


def traced(
    network: nn.Module,
    run: Callable[..., Any],
    inputs: tuple[Any, ...],
    shapes: tuple[Any, ...],
    for_onnx: bool = False,
) -> ExportedProgram:
    """``run(network, *inputs)`` on a copy of the network. ``shapes`` marks the free sizes."""
    module = _Portable(network, run, for_onnx)
    try:
        if not for_onnx:
            with computing_afresh():
                module(*inputs)
        program = torch.export.export(module, inputs, dynamic_shapes=shapes)
    except RuntimeError as error:
        cause = one_line(error)[:200]
        raise InputError(
            f"torch.export cannot trace this model ({cause}); apply it with eegtorch instead."
        ) from error
    # Each cast comes with an assertion that its input is on the CPU.
    for part in program.graph_module.modules():
        if isinstance(part, GraphModule):
            for node in part.graph.find_nodes(op="call_function", target=_METADATA_CHECK):
                part.graph.erase_node(node)
            part.recompile()
    return program


def with_calibration(model: TrainedModel, calibration: Calibration | None) -> Network:
    """The network that needs no calibration given: with this one built in, or without any."""
    if calibration is None:
        return model.uncalibrated
    network = copy.deepcopy(model.network(True))
    with torch.no_grad():
        network.keep_calibration(calibration)
    return network


def example_windows(model: TrainedModel, count: int = _EXAMPLE_WINDOWS) -> Tensor:
    """Noise. A saved program keeps its example input, so that must not be anyone's EEG."""
    shape = (count, model.spec.n_channels, model.spec.n_times)
    return _EXAMPLE_VOLTS * torch.randn(shape, generator=torch.Generator().manual_seed(count))


def export(model: TrainedModel, *, calibration: Calibration | None = None) -> ExportedProgram:
    """Trace a model into a ``torch.export`` program, which runs without eegtorch.

    Parameters
    ----------
    model : TrainedModel
        The model, which is copied and not changed.
    calibration : mapping of str to Tensor, optional
        From :meth:`TrainedModel.calibrate`, to be built in. Without it, the uncalibrated network is
        exported.

    Returns
    -------
    torch.export.ExportedProgram
        Maps float32 ``(windows, channels, times)`` in volts, with any number of windows, to logits.
        It is on the CPU, and ``torch.export.save`` writes it.

    Raises
    ------
    eegtorch.InputError
        If the model cannot be traced, or has a step with no form in plain PyTorch, such as SSTD.

    Notes
    -----
    The program does not preprocess, and judges single windows even for a cohort model. On a GPU,
    leave TF32 and autocast off, as it lacks eegtorch's guards against them.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import data, models
    >>> windows = {"ch_names": ["C3", "C4"], "sfreq": 160, "n_times": 640}
    >>> spec = models.NetworkSpec(architecture="published", classes=["left", "right"], **windows)
    >>> model = models.TrainedModel(models.build(spec), None, data.Pipeline().to_dict(), "window")
    >>> program, x = models.export(model).module(), 1e-5 * torch.randn(3, 2, 640)
    >>> torch.allclose(program(x), model.eval()(x), atol=1e-5)
    True
    """
    network = with_calibration(model, calibration)
    return traced(network, nn.Module.__call__, (example_windows(model),), (ANY_BATCH,))
