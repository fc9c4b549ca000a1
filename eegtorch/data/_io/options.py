"""What a file may leave unsaid."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

from eegtorch._checks import positive
from eegtorch._errors import InputError
from eegtorch.data._limits import MAX_SFREQ

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "μ": 1e-6, "micro": 1e-6}
_PREFIXES |= {"n": 1e-9, "nano": 1e-9}


def volts_per(unit: str) -> float | None:
    """The volts in a unit such as ``uV`` or ``microvolts``; None if it is no voltage."""
    match = re.fullmatch(r"(\w*?)\s?v(olts?)?", unicodedata.normalize("NFKC", unit).strip().lower())
    return _PREFIXES.get(match[1]) if match else None


def split_names(text: str) -> list[str]:
    """Names from one text: separated by commas, semicolons or bars, or else by spaces."""
    text = text.strip().removeprefix("[").removesuffix("]")
    parts = re.split(r"[,;|]", text) if re.search(r"[,;|]", text) else text.split()
    return [part.strip(" '\"") for part in parts if part.strip()]


def as_mapping(key: str, value: object) -> dict[str, str]:
    """A mapping of texts, from a mapping or from a text such as ``a=b; c=d``."""
    if isinstance(value, Mapping):
        return {str(old): str(new) for old, new in value.items()}
    if isinstance(value, str):
        text = value.strip("{} ")
        parts = split_names(text) if len(re.findall("[=:]", text)) > 1 else [text]
        pairs = [re.split(r"\s*=\s*" if "=" in part else r"\s*:\s*", part) for part in parts]
        if all(len(pair) == 2 and all(pair) for pair in pairs):
            return {pair[0]: pair[1] for pair in pairs}
    raise InputError(f"{key} must be pairs such as {{a:b,c:d}} or 'a=b; c=d', not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read files that do not describe themselves. What a header states comes first.

    ``sfreq`` and ``unit`` serve arrays and text. ``ch_names`` names, in order, the channels of a
    file that has no electrode names. ``rename`` maps a file's names to new ones. ``select`` names
    the stream of an XDF file or the variable of a .mat or .npz file.
    """

    sfreq: float | None = None
    ch_names: Sequence[str] | None = None
    unit: str | None = None
    rename: Mapping[str, str] | None = None
    select: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "sfreq", positive("read.sfreq", self.sfreq, "Hz", MAX_SFREQ))
        if self.ch_names is not None:
            names = self.ch_names
            names = split_names(str(names)) if isinstance(names, str | int | float) else names
            object.__setattr__(self, "ch_names", tuple(map(str, names)))
        if self.unit is not None and volts_per(str(self.unit)) is None:
            raise InputError(f"Unknown read.unit {self.unit!r}. Choose from: V, mV, uV, nV.")
        if self.rename is not None:
            object.__setattr__(self, "rename", as_mapping("read.rename", self.rename))
        if self.select is not None:
            object.__setattr__(self, "select", str(self.select))

    def over(self, defaults: "Reading | None") -> "Reading":
        """These options, with those left open taken from ``defaults``."""
        given = {option.name: getattr(self, option.name) for option in fields(self)}
        return replace(defaults or self, **{k: v for k, v in given.items() if v is not None})
