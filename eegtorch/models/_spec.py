"""What a network is built from, and what a saved model says about itself."""

from dataclasses import dataclass, field
from typing import Any

from eegtorch._errors import InputError
from eegtorch._settings import unused


@dataclass(frozen=True, kw_only=True)
class NetworkSpec:
    """An architecture, its options, and the windows and classes that it is for.

    :func:`build` makes a network from it, a function given to :func:`register` takes its sizes from
    it, and a saved model stores it. It is frozen, and its names and options are checked by
    :func:`build`.

    Parameters
    ----------
    architecture : str
        A built-in name, such as ``"tangent"`` or ``"band_power"``, or a registered one.
    options : dict
        The architecture's options. Those left out keep their defaults.
    ch_names : sequence of str
        The channels, in the order of the input.
    sfreq : float
        The sampling rate in Hz.
    n_times : int
        A window's length in samples.
    classes : sequence of str
        Two or more class names, in the order of the logits; or the name of the number to predict.
    input_scale : float, optional
        Set by :func:`save` for a network that you trained yourself: the factor on its windows.
        Calibration then changes only its layers that normalise by subject.
    continuous : bool
        Whether the network predicts a number. It then has one output instead of the logits.

    Examples
    --------
    >>> from eegtorch import models
    >>> windows = {"ch_names": ["C3", "Cz", "C4"], "sfreq": 160, "n_times": 640}
    >>> spec = models.NetworkSpec(architecture="tangent", classes=["left", "right"], **windows)
    >>> spec.n_channels, spec.classes
    (3, ('left', 'right'))
    """

    architecture: str
    options: dict[str, Any] = field(default_factory=dict)
    ch_names: tuple[str, ...]
    sfreq: float
    n_times: int
    classes: tuple[str, ...]
    # Stopped predictions know their model by the repr.
    input_scale: float | None = field(default=None, repr=False)
    continuous: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ch_names", tuple(self.ch_names))
        object.__setattr__(self, "classes", tuple(self.classes))
        if self.continuous and len(self.classes) != 1:
            raise InputError(f"A network predicts one number, not {list(self.classes)}.")
        if len(self.classes) < 2 and not self.continuous:
            raise InputError(
                f"A classifier needs two or more classes, but the labels are {list(self.classes)}."
            )

    @property
    def n_channels(self) -> int:
        """The number of channels."""
        return len(self.ch_names)

    @property
    def n_classes(self) -> int:
        """The number of outputs: one for each class, or 1 for a number."""
        return len(self.classes)


def unused_options(reason: str, model: str, *options: str) -> None:
    """Warn of a model's options, whether it stands alone or is a part of another."""
    groups = ("model", f"model.parts.{model}")
    unused(reason, *(f"{group}.{option}" for group in groups for option in options))
