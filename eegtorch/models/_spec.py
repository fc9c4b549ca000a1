"""What a network is built from, and what a saved model says about itself."""

from dataclasses import dataclass, field
from typing import Any

from eegtorch._errors import InputError


@dataclass(frozen=True, kw_only=True)
class NetworkSpec:
    """An architecture by registry name, its options, and the windows and classes it is for."""

    architecture: str
    options: dict[str, Any] = field(default_factory=dict)
    ch_names: tuple[str, ...]
    sfreq: float
    n_times: int
    classes: tuple[str, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "ch_names", tuple(self.ch_names))
        object.__setattr__(self, "classes", tuple(self.classes))
        if len(self.classes) < 2:
            raise InputError(
                f"A classifier needs two or more classes, but the labels are {list(self.classes)}."
            )

    @property
    def n_channels(self) -> int:
        return len(self.ch_names)

    @property
    def n_classes(self) -> int:
        return len(self.classes)
