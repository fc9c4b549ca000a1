"""Networks that users bring."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from eegtorch._errors import InputError
from eegtorch._plugins import is_plain, options_of
from eegtorch.models._architectures import ARCHITECTURES, Architecture, Branches
from eegtorch.models._network import Branch
from eegtorch.models._signal_fronts import WindowFront
from eegtorch.models._spec import NetworkSpec

Builder = TypeVar("Builder", bound=Callable[..., nn.Module])
_SIGNATURE = "a function (spec, *, options...) that returns a torch.nn.Module"


def _check_network(name: str, network: object, spec: NetworkSpec) -> None:
    """Before any recording is read. The trial run also gives lazy layers their sizes."""
    if not isinstance(network, nn.Module):
        raise InputError(f"The model {name} must be {_SIGNATURE}; it returned {type(network)}.")
    shape = (2, spec.n_channels, spec.n_times)
    modes = {part: part.training for part in network.modules()}
    try:
        with torch.no_grad():
            logits = network.eval()(torch.randn(shape, generator=torch.Generator().manual_seed(0)))
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"The model {name} fails on windows of the shape {shape}: {error}. Take its sizes from "
            "spec.n_channels, spec.n_times, spec.sfreq and spec.n_classes."
        ) from error
    for part, mode in modes.items():
        part.training = mode
    if not isinstance(logits, Tensor) or logits.shape != (2, spec.n_classes):
        returned = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits)
        kind = "number" if spec.continuous else "classes"
        raise InputError(
            f"The model {name} must give logits of the shape (windows, {spec.n_classes}), for the "
            f"{kind} {', '.join(spec.classes)}, but for 2 windows it gave {returned}."
        )
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"The model {name} has no parameter to train.")
    for key, value in network.state_dict().items():
        if not isinstance(value, Tensor):
            raise InputError(f"The model {name} cannot be saved, as its state {key} is no tensor.")


class _Custom(Architecture):
    """A user's function, with the signature of a built-in architecture."""

    def __init__(self, name: str, function: Callable[..., nn.Module], calibrate: bool) -> None:
        super().__init__(function, calibrate=calibrate)
        self.name = name

    def __call__(self, spec: NetworkSpec, /, **options: Any) -> Branches:
        defaults = options_of(self.__wrapped__, 1)
        for key, value in options.items():
            if not is_plain(value):
                raise InputError(
                    f"model.{key} is saved with the model, so it must be made of numbers, text, "
                    f"lists and dicts, not {value!r}."
                )
            # Configs and saved models turn tuples into lists.
            if isinstance(defaults.get(key), tuple) and isinstance(value, list):
                options[key] = tuple(value)
        network = self.__wrapped__(spec, **options)
        _check_network(self.name, network, spec)
        return {"network": Branch(WindowFront(spec), [network])}


def register(name: str, *, calibrate: bool = False) -> Callable[[Builder], Builder]:
    """Make a decorator that turns your function into a model with this name.

    The function is ``(spec, *, options...)``. It returns a new module from
    ``(windows, channels, times)`` to ``(windows, classes)`` logits, and takes its sizes from the
    :class:`NetworkSpec`. Its options are saved with the model, so their values must be made of
    numbers, text, lists and dicts. The module gets the windows times one factor, which brings the
    training set to a size of about 1.

    Parameters
    ----------
    name : str
        The name for ``model=`` in training. A built-in name is refused; an earlier model of yours
        is replaced.
    calibrate : bool
        Let training, by default, also fit a copy that gets each subject's windows centred and
        whitened.

    Returns
    -------
    callable
        The decorator, which returns the function unchanged.

    Notes
    -----
    A saved model holds no code, so register the same function again before :func:`load`. The
    whitening of ``calibrate`` removes the zero-lag correlations that absCPCC and PLV read.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import models
    >>> @models.register("flat")
    ... def flat(spec, *, dropout=0.5):
    ...     linear = torch.nn.Linear(spec.n_channels * spec.n_times, spec.n_classes)
    ...     return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Dropout(dropout), linear)
    >>> windows = {"ch_names": ["C3", "C4"], "sfreq": 160, "n_times": 640}
    >>> spec = models.NetworkSpec(architecture="flat", classes=["left", "right"], **windows)
    >>> models.build(spec).spec.options
    {'dropout': 0.5}
    """
    ARCHITECTURES.check_new(name)

    def add(function: Builder) -> Builder:
        if isinstance(function, nn.Module) or not callable(function):
            raise InputError(
                f"A model is {_SIGNATURE}, as each fold needs a fresh one; this is a "
                f"{type(function).__name__}."
            )
        ARCHITECTURES[name] = _Custom(name, function, calibrate)
        return function

    return add


def registered_name(function: Callable[..., nn.Module]) -> str:
    """The name that a function has as a model. It is registered by its own if it has none."""
    for name, architecture in ARCHITECTURES.added().items():
        if architecture.__wrapped__ is function:
            return name
    function_name = getattr(getattr(function, "func", function), "__name__", "")
    name = function_name if re.fullmatch(r"[A-Za-z_]\w*", function_name, re.ASCII) else "network"
    name = f"my_{name}" if name in ARCHITECTURES.built_in else name
    register(name)(function)
    return name
