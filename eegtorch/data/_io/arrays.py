"""Arrays, in memory and in .npy, .npz and .mat files."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._errors import InputError, import_extra
from eegtorch._wording import listed
from eegtorch.data._io.channel_kinds import EEG
from eegtorch.data._io.from_mne import epoch_edges
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals
from eegtorch.data._limits import MAX_VALUES, check_holds

_RATE = re.compile(r"fs|sfreq|srate|sr|fsample|sampl(e|ing)_?(rate|freq\w*)", re.IGNORECASE)
_NAMES = re.compile(r"(ch(an(nel)?)?_?)?(names|labels?)|channels|clab", re.IGNORECASE)
_SAMPLES = re.compile(r"eeg(_?data)?|data|x|signals?|trial|cnt", re.IGNORECASE)


def numbered(count: int) -> list[str]:
    return [f"Ch{k + 1}" for k in range(count)]


def from_array(array: Any, reading: Reading, name: str) -> Signals:
    """``(channels, times)``, its transpose, or ``(epochs, channels, times)``.

    The number of names tells which axis holds the channels; without names it is the shorter.
    """
    if array.dtype.kind not in "fiu" or not 1 <= array.ndim <= 3 or not array.size:
        raise InputError(
            f"{name} holds {array.dtype} of shape {array.shape}; EEG must be real numbers, as "
            "(channels, times) or (epochs, channels, times)."
        )
    if reading.sfreq is None:
        raise InputError(
            f"{name} states no sampling rate; give it in Hz as read.sfreq (in Python, sfreq=)."
        )
    array = array[(None,) * (3 - array.ndim)]
    count = len(reading.ch_names or ())
    if array.shape[1] != count and (array.shape[2] == count or array.shape[2] < array.shape[1]):
        array = array.swapaxes(1, 2)
    n_epochs, n_channels, length = array.shape
    return Signals(
        names=numbered(n_channels),
        sfreq=reading.sfreq,
        n_times=n_epochs * length,
        load=lambda rows: array[:, rows].swapaxes(0, 1).reshape(len(rows), -1),
        kinds=[EEG] * n_channels,
        events=epoch_edges(n_epochs, length / reading.sfreq),
    )


def _check_values(path: Path, count: int) -> None:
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
        file.visititems(lambda _, item: _check_values(path, getattr(item, "size", 0) or 0))
    return pymatreader.read_mat(path, variable_names=names)


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    is_list = isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object)
    items = list(value) if is_list and getattr(value, "ndim", 1) == 1 else []
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _flattened(inner, f"{key}.{name}".lstrip("."))
    elif items and all(isinstance(item, Mapping) for item in items):
        yield from _flattened({name: [item[name] for item in items] for name in items[0]}, key)
    elif items:
        if len({np.shape(item) for item in items if not isinstance(item, list)}) == 1:
            yield key, np.array(items)
    else:
        yield key, np.asarray(value)


def _from_variables(path: Path, variables: Mapping[str, Any], reading: Reading) -> Signals:
    """The samples among the variables, with the rate and the names if they are there too."""
    arrays = dict(_flattened(variables))

    def named(pattern: re.Pattern[str], kinds: str) -> list[str]:
        keys = (key for key, array in arrays.items() if array.dtype.kind in kinds)
        return [key for key in keys if pattern.fullmatch(key.rpartition(".")[2])]

    numeric = [
        key for key, a in arrays.items() if a.dtype.kind in "fiu" and a.size > 1 and key[0] != "_"
    ]
    matrices = [key for key in numeric if arrays[key].ndim > 1] or numeric
    chosen = [key for key in named(_SAMPLES, "fiu") if key in matrices] or matrices
    if reading.select is not None:
        chosen = [key for key in numeric if reading.select in (key, key.rpartition(".")[2])]
    if len(chosen) != 1:
        held = listed([f"{key} {arrays[key].shape}" for key in numeric]) or "no numeric array"
        raise InputError(f"{path} holds {held}; name the EEG with read.select.")
    samples = arrays[chosen[0]]
    rates = {arrays[key].item() for key in named(_RATE, "fiu") if arrays[key].size == 1}
    if len(rates) == 1:
        reading = replace(reading, sfreq=rates.pop())
    lists = (arrays[key].ravel() for key in named(_NAMES, "U"))
    names = next((n.tolist() for n in lists if len(set(n)) == len(n) in samples.shape), None)
    count = len(names or reading.ch_names or ())
    # EEGLAB, and much other MATLAB code, stores (channels, times, epochs).
    if samples.ndim == 3 and count == samples.shape[0] and count != samples.shape[1]:
        samples = np.moveaxis(samples, 2, 0)
    signals = from_array(samples, replace(reading, ch_names=names or reading.ch_names), str(path))
    return replace(signals, names=names, kinds=None) if names else signals


def open_mat(path: Path, reading: Reading) -> Signals:
    return _from_variables(path, load_matlab(path), reading)


def open_npz(path: Path, reading: Reading) -> Signals:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        _check_values(path, sum(item.file_size for item in archive.zip.infolist()) // 8)
        return _from_variables(path, dict(archive), reading)


def open_npy(path: Path, reading: Reading) -> Signals:
    with path.open("rb") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0
            if is_first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        if dtype.hasobject:
            raise InputError(
                f"{path} holds pickled objects, which are never run; save a plain array."
            )
        check_holds(path, file.tell() + math.prod(shape) * dtype.itemsize, f"the shape {shape}")
    return from_array(np.load(path, mmap_mode="r"), reading, str(path))
