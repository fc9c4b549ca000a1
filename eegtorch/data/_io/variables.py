"""The variables of a .mat or .npz file, and those that hold the samples, rate and names."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._errors import InputError, import_extra
from eegtorch._wording import listed
from eegtorch.data._io.options import Reading
from eegtorch.data._io.triggers import code_name
from eegtorch.data._limits import MAX_VALUES

_RATE = r"fs|sfreq|srate|sr|fsample|sampl(e|ing)_?(rate|freq\w*)"
_NAMES = r"(ch(an(nel)?)?_?)?(names|labels?)|channels|clab"
_SAMPLES = r"eeg(_?data)?|data|x|signals?|trial|cnt"
_HISTORY = ("cfg", "previous", "history", "urevent", "etc")
_EEGLAB_BOUNDARY = "-99"

# The cells of a list stay apart if they are matrices, or differ in length.
Value = np.ndarray | list[np.ndarray]


def check_values(path: Path, count: int) -> None:
    if count > MAX_VALUES:
        raise InputError(f"{path} claims {count:,} values; the limit is {MAX_VALUES:,}. Split it.")


def load_matlab(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """The variables of a MATLAB file of any version, with structures as dictionaries."""
    from scipy import io

    if io.matlab.matfile_version(str(path))[0] < 2:
        return io.loadmat(str(path), variable_names=names, simplify_cells=True)
    pymatreader = import_extra("pymatreader", "formats", "Reading MATLAB 7.3 files")
    import h5py

    with h5py.File(path) as file:
        file.visititems(lambda _, item: check_values(path, getattr(item, "size", 0) or 0))
    return pymatreader.read_mat(path, variable_names=names)


def eeglab_name(name: str) -> str:
    """Where events are numbers, EEGLAB and ERPLAB mark a cut as -99."""
    name = re.sub(r"^(-?\d+)\.0$", r"\1", name)
    return "boundary" if name == _EEGLAB_BOUNDARY else name


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Value]]:
    is_list = isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object)
    items = list(value) if is_list and getattr(value, "ndim", 1) == 1 else []
    if isinstance(value, Mapping):
        for name, inner in value.items():
            if name not in _HISTORY and not name.startswith("_"):
                yield from _flattened(inner, f"{key}.{name}".lstrip("."))
    elif items and all(isinstance(x, Mapping) and "fsample" in x for x in items):
        # Whole FieldTrip data sets, counted as MATLAB does
        yield from _flattened({str(k): item for k, item in enumerate(items, 1)}, key)
    elif items and all(isinstance(item, Mapping) for item in items):
        shared = [name for name in items[0] if all(name in item for item in items)]
        yield from _flattened({name: [item[name] for item in items] for name in shared}, key)
    elif items and not any(isinstance(item, list | Mapping) for item in items):
        cells = [np.asarray(item) for item in items]
        if all(cell.size <= 1 for cell in cells):
            plain = [cell.item() if cell.size else np.nan for cell in cells]
            has_text = any(isinstance(item, str) for item in plain)
            yield (
                key,
                np.array([code_name(x) if x == x else "" for x in plain] if has_text else plain),
            )
        else:
            yield key, cells
    elif not is_list:
        yield key, np.asarray(value)


def is_numeric(value: Value) -> bool:
    return all(x.dtype.kind in "fiu" for x in (value if isinstance(value, list) else [value]))


def shape_of(value: Value) -> tuple[int, ...]:
    return (len(value), *value[0].shape) if isinstance(value, list) else value.shape


class Variables:
    def __init__(self, path: Path, variables: Mapping[str, Any], reading: Reading) -> None:
        self.path, self.reading, self.values = path, reading, dict(_flattened(variables))

    def named(self, pattern: str, near: str = "") -> list[str]:
        """Those in the structure of ``near`` first, and then the shallowest."""
        keys = [k for k in self.values if re.fullmatch(pattern, k.rpartition(".")[2], re.I)]
        parent = near.rpartition(".")[0]
        return sorted(keys, key=lambda k: (k.rpartition(".")[0] != parent, k.count(".")))

    def samples(self) -> str:
        values, select = self.values, self.reading.select
        numeric = [k for k, v in values.items() if is_numeric(v) and np.prod(shape_of(v)) > 1]
        matrices = [
            k for k in numeric if len(shape_of(values[k])) > 1 + isinstance(values[k], list)
        ] or numeric
        chosen = [key for key in self.named(_SAMPLES) if key in matrices] or matrices
        if select is not None:
            chosen = [key for key in numeric if select in (key, key.rpartition(".")[2])]
        if len(chosen) != 1:
            held = (
                listed([f"{key} {shape_of(values[key])}" for key in numeric]) or "no numeric array"
            )
            raise InputError(f"{self.path} holds {held}; name the EEG with read.select.")
        return chosen[0]

    def rate(self, near: str) -> float | None:
        for value in (self.values[key] for key in self.named(_RATE, near)):
            if isinstance(value, np.ndarray) and is_numeric(value) and len(np.unique(value)) == 1:
                return float(value.flat[0])
        return self.reading.sfreq

    def names(self, near: str) -> list[str] | None:
        shape = shape_of(self.values[near])
        for value in (self.values[key] for key in self.named(_NAMES, near)):
            if isinstance(value, np.ndarray) and value.dtype.kind == "U":
                names = [name.strip() for name in value.ravel().tolist()]
                if len(set(names)) == len(names) in shape:
                    return names
        return None
