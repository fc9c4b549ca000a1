"""Arrays, in memory and in files, and which of their axes is which."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.data._io.channel_kinds import CONSTANT, EEG, kinds_by_content
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals
from eegtorch.data._limits import MAX_CHANNELS, check_holds
from eegtorch.data._recording import EPOCH_EDGE, Event

_USUAL = ("epochs", "channels", "times")
_GLANCE, _FEWEST_TIMES, _CLEARLY, _SMOOTH, _FAR_LONGER = 128, 16, 0.7, 1.4, 4


def numbered(count: int) -> list[str]:
    return [f"Ch{k + 1}" for k in range(count)]


def _roughness(array: np.ndarray, axis: int) -> float:
    """About 2 if neighbours along the axis are unrelated, and far less along the time of EEG."""
    x = np.moveaxis(np.nan_to_num(array[(slice(_GLANCE),) * 3].astype(float)), axis, -1)
    with np.errstate(all="ignore"):
        ratios = np.diff(x).var(-1) / x.var(-1)
    return float(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 2.0


def _time_axis(array: np.ndarray, first: int, second: int, is_matlab: bool) -> int:
    """One of two axes. MATLAB's habit is to put the trials last, and Python's to put them first."""
    sizes = array.shape[first], array.shape[second]
    longer = first if sizes[0] > sizes[1] else second
    if min(sizes) < _FEWEST_TIMES:
        return longer
    rough = {axis: _roughness(array, axis) for axis in (first, second)}
    if rough[longer] < _SMOOTH:
        return longer
    if min(rough.values()) < _CLEARLY * max(rough.values()):
        return min(rough, key=rough.__getitem__)
    if second < 2:
        return longer
    return first if is_matlab and sizes[1] < _FAR_LONGER * sizes[0] else second


def _guessed_axes(array: np.ndarray, count: int, is_matlab: bool) -> list[str]:
    """``count`` is the number of channels, if names tell it."""
    shape = array.shape
    if array.ndim == 2:
        is_first = shape[0] == count or (shape[1] != count and shape[0] <= shape[1])
        return ["channels", "times"][:: 1 if is_first else -1]
    if count in shape:
        channels = next(k for k in (1, 0, 2) if shape[k] == count)
        first, second = (k for k in range(3) if k != channels)
        times = _time_axis(array, first, second, is_matlab)
    else:
        # Neighbouring channels are alike too, so the shortest axis is never taken for time.
        first, second = sorted(np.argsort(shape, kind="stable")[1:].tolist())
        times = _time_axis(array, first, second, is_matlab)
        if not is_matlab and first == 1:
            times = 2 if shape[2] >= shape[1] else 1
        channels = 1 if times != 1 else 0 if is_matlab else 2
    return ["channels" if k == channels else "times" if k == times else "epochs" for k in range(3)]


def _as_epochs(array: Any, reading: Reading, name: str, suffix: str) -> np.ndarray:
    """(epochs, channels, times)"""
    array = np.atleast_2d(array)
    axes = list(reading.axes or _guessed_axes(array, len(reading.ch_names or ()), suffix == ".mat"))
    if len(axes) != array.ndim:
        raise InputError(
            f"read.axes names {len(axes)} axes, but {name} has the shape {array.shape}."
        )
    is_plain = tuple(axes) == _USUAL and not suffix
    if (
        not reading.axes
        and not is_plain
        and (array.ndim == 3 or (suffix and max(array.shape) < 500))
    ):
        taken = " x ".join(f"{size} {axis}" for size, axis in zip(array.shape, axes, strict=True))
        LOG.info("%s is read as %s; read.axes changes this.", name, taken)
    array = array.transpose([axes.index(axis) for axis in _USUAL if axis in axes])
    return array if array.ndim == 3 else array[None]


def from_parts(parts: Sequence[np.ndarray] | np.ndarray, reading: Reading, name: str) -> Signals:
    """Epochs of ``(channels, times)``, of any lengths, end to end."""
    if (sfreq := reading.sfreq) is None:
        raise InputError(
            f"{name} states no sampling rate; give it in Hz as read.sfreq (in Python, sfreq=)."
        )
    count, ends = len(parts[0]), np.cumsum([part.shape[1] for part in parts]).tolist()
    if count > MAX_CHANNELS:
        raise InputError(f"{name} would have {count:,} channels; if that is wrong, set read.axes.")
    return Signals(
        names=numbered(count),
        sfreq=sfreq,
        n_times=ends[-1],
        load=lambda rows, span: np.hstack([part[rows] for part in parts])[:, span],
        kinds=[EEG] * count,
        events=[Event(end / sfreq, 0.0, EPOCH_EDGE) for end in ends[:-1]],
    )


def from_array(array: Any, reading: Reading, name: str, suffix: str = "") -> Signals:
    """An array of two axes, or of three with epochs. ``suffix`` is that of its file, if any."""
    if array.dtype.kind not in "fiu" or not 1 <= array.ndim <= 3 or not array.size:
        raise InputError(
            f"{name} holds {array.dtype} of shape {array.shape}; EEG must be real numbers, as "
            "(channels, times) or (epochs, channels, times)."
        )
    epochs = _as_epochs(array, reading, name, suffix)
    signals = from_parts(epochs, reading, name)
    if suffix and len(epochs) == 1:
        kinds = kinds_by_content(list(epochs[0]))
        signals.kinds = [EEG if kind in (None, CONSTANT) else kind for kind in kinds]
    return signals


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
    return from_array(np.load(path, mmap_mode="r"), reading, str(path), ".npy")
