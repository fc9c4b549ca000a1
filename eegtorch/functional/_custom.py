"""Measures that users add."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._plugins import options_of
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._registry import MEASURES, Measure

Function = TypeVar("Function", bound=Callable[..., Tensor])
_CHANNEL_AXES = {"pair": 2, "channel": 1, "head": 0}


def _inputs(name: str, function: Callable[..., Tensor]) -> int:
    parameters = inspect.signature(function).parameters.values()
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    count = sum(p.default is p.empty for p in positional)
    if count not in (1, 3):
        raise InputError(
            f"The measure {name} must take (z) or (x, sfreq, bands), and options with defaults."
        )
    return count


def register_measure(
    name: str,
    *,
    kind: str = "pair",
    label: str | None = None,
    directed: bool = False,
    signed: bool = False,
    lagged_only: bool = False,
) -> Callable[[Function], Function]:
    """A decorator that makes a function a measure for the layers, models and commands.

    The function takes analytic signals ``z`` of ``(..., bands, channels, times)``, or else raw
    ``(x, sfreq, bands)``. Its other parameters, which need defaults, are the measure's options.

    Parameters
    ----------
    name : str
        What ``measure=`` selects it by. A built-in name is an error.
    kind : {"pair", "channel", "head"}
        The real tensor that the function returns: ``(..., bands, channels, channels)`` for
        ``"pair"``, ``(..., bands, channels)`` for ``"channel"`` and ``(..., bands)`` for
        ``"head"``.
    label : str, optional
        Names it in reports; by default ``name``.
    directed : bool
        Whether entry (i, j) can differ from entry (j, i).
    signed : bool
        Whether values fall on both sides of 0.
    lagged_only : bool
        Whether it is blind to coupling at zero lag.

    Returns
    -------
    callable
        The decorator, which registers a function and returns it unchanged.

    Notes
    -----
    The name lasts as long as the process. For a command, name the file that registers it in
    ``plugins=[FILE.py]``.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> @F.register_measure("real_cpcc", signed=True)
    ... def real_cpcc(z):
    ...     return F.cpcc(z).real
    >>> x = torch.randn(640)
    >>> F.connectivity(torch.stack([x, -x]), 160, "alpha", measure="real_cpcc").round()
    tensor([[[ 1., -1.],
             [-1.,  1.]]])
    """
    MEASURES.check_new(name)
    check_choice("kind of measure", kind, _CHANNEL_AXES)

    def add(function: Function) -> Function:
        count = _inputs(name, function)

        def compute(signals: BandSignals, **options: Any) -> Tensor:
            x, bands = signals.x, signals.bands
            inputs = (signals.analytic(),) if count == 1 else (x, signals.sfreq, bands)
            values = function(*inputs, **options)
            shape = (*x.shape[:-2], len(bands), *[x.shape[-2]] * _CHANNEL_AXES[kind])
            if not isinstance(values, Tensor) or values.shape != shape or values.is_complex():
                is_tensor = isinstance(values, Tensor)
                returned = f"{values.dtype} {tuple(values.shape)}" if is_tensor else type(values)
                raise InputError(
                    f'The measure {name}, of kind="{kind}", must return a real tensor of the '
                    f"shape {shape}, not {returned}."
                )
            return values

        traits: dict[str, Any] = {"directed": directed, "signed": signed, "kind": kind}
        options = tuple(options_of(function, count))
        MEASURES[name] = Measure(
            label or name, compute, options=options, lagged_only=lagged_only, **traits
        )
        return function

    return add
