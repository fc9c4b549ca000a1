"""The samples and events of a .mat or .npz file."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._io.arrays import from_array, from_parts
from eegtorch.data._io.channel_kinds import EEG, kind_by_name
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.triggers import Trigger, code_name, decode
from eegtorch.data._io.variables import (
    Value,
    Variables,
    check_values,
    eeglab_name,
    is_numeric,
    load_matlab,
    shape_of,
)
from eegtorch.data._recording import Event

_CLASSES = r"trialinfo|y(_\w+)?|(class|true)?_?labels?|targets?|class|conditions?"
_CODES = rf"{_CLASSES}|trig\w*|markers?|mrk|stim\w*|events?"
_PART = r"(?i)train|test|valid|(?<=\.)\d+(?=\.)"
_POSITIONS, _KINDS = r"latency|pos|sample|trial", r"value|type?|y|code|desc"


def _labels(value: np.ndarray, count: int) -> list[str] | None:
    """One name for each of ``count`` things: from one-hot rows, or the first column that varies."""
    table = np.atleast_2d(value)
    table = table.T if table.shape[0] != count else table
    if table.ndim != 2 or len(table) != count:
        return None
    if table.shape[1] > 1 and np.isin(table, (0, 1)).all() and (table.sum(1) == 1).all():
        return [str(k + 1) for k in table.argmax(1)]
    column = table[:, (table != table[0]).any(0).argmax()]
    return [eeglab_name(code_name(x)) if x == x else "" for x in column.tolist()]


def _timed(positions: Value, kinds: Value, starts: np.ndarray) -> list[tuple[float, str]]:
    """Samples and names. Lists hold those of each part."""
    if isinstance(positions, list) and isinstance(kinds, list) and len(positions) == len(starts):
        parts = zip(positions, kinds, starts, strict=False)
        return [
            (k + start, name)
            for p, part_name, start in parts
            for k, name in _timed(p, part_name, starts)
        ]
    if isinstance(positions, list) or isinstance(kinds, list) or not is_numeric(positions):
        return []
    names = _labels(kinds, positions.size) if positions.ndim <= 1 and positions.size else None
    return list(zip(positions.ravel().tolist(), names, strict=True)) if names and any(names) else []


def _events_in(variables: Variables, key: str, signals: Signals, samples: str) -> list[Event]:
    """If this variable names events, in any of the usual layouts."""
    value = variables.values[key]
    sfreq = signals.sfreq
    origin = variables.path.suffix.lower() == ".mat"
    starts = np.round([0, *(event.onset * sfreq for event in signals.events)])
    parent = key.rpartition(".")[0]
    for other in variables.named(_POSITIONS, key):
        is_beside = other not in (key, samples) and other.rpartition(".")[0] == parent
        if is_beside and (timed := _timed(variables.values[other], value, starts)):
            return [Event((k - origin) / sfreq, 0.0, name) for k, name in timed if name]
    if isinstance(value, list):
        return []
    if len(starts) > 1 and (names := _labels(value, len(starts))):
        onsets = starts / sfreq + _time_zero(variables, samples, len(starts))
        return [Event(float(t), 0.0, name) for t, name in zip(onsets, names, strict=True) if name]
    if value.size == signals.n_times == max(value.shape, default=0):
        return decode(Trigger(key, value.ravel(), sfreq), variables.reading, str(variables.path))
    is_table = value.ndim == 2 and value.shape[1] in (2, 3) and is_numeric(value)
    if is_table and (np.diff(value[:, 0]) >= 0).all() and not (value[:, 0] % 1).any():
        return [
            Event((k - origin) / sfreq, 0.0, code_name(c)) for k, c in value[:, [0, -1]].tolist()
        ]
    return []


def _time_zero(variables: Variables, samples: str, count: int) -> np.ndarray:
    """Seconds from each trial's start to its time 0, which FieldTrip's ``time`` tells."""
    times = variables.values.get(samples.rpartition(".")[0] + ".time")
    if not isinstance(times, list) or len(times) != count:
        return np.zeros(count)
    return np.array(
        [
            -trial_times.flat[0] if trial_times.flat[0] < 0 <= trial_times.flat[-1] else 0
            for trial_times in times
        ]
    )


def _lists_channels(variables: Variables, key: str) -> bool:
    """Labels that all differ name sensors, and not classes."""
    value = variables.values[key]
    if isinstance(value, list) or value.dtype.kind != "U" or not re.search("labels?$", key):
        return False
    return len(np.unique(value)) == value.size


def _events(variables: Variables, signals: Signals, samples: str) -> list[Event]:
    wanted = variables.reading.events
    if wanted is False:
        return []
    kinds = sorted(variables.named(_KINDS, samples), key=lambda key: not key.endswith("value"))
    keys = list(dict.fromkeys([*kinds, *variables.named(_CODES, samples)]))
    # Neither y_train, nor another data set's trialinfo, labels x_test.
    part = re.findall(_PART, samples)
    keys = [key for key in keys if re.findall(_PART, key) in ([], part)]
    if wanted is not None:
        keys = [key for key in variables.values if wanted in (key, key.rpartition(".")[2])]
    keys = [key for key in keys if key != samples and not _lists_channels(variables, key)]
    for key in keys:
        if events := _events_in(variables, key, signals, samples):
            LOG.info(
                "%s: the events are those of %s; read.events names another.", variables.path, key
            )
            return events
    if wanted is not None:
        raise InputError(
            f"read.events={wanted} names no events in {variables.path}. It must have a value for "
            "each epoch or sample, or lie beside their positions. It has: "
            f"{listed([*variables.values])}."
        )
    if unread := [
        key
        for key in keys
        if key in variables.named(_CODES) and shape_of(variables.values[key]) > (0,)
    ]:
        LOG.warning(
            "%s: %s may hold events, but in no known layout.", variables.path, listed(unread)
        )
    return []


def _from_variables(path: Path, variables: Mapping[str, Any], reading: Reading) -> Signals:
    contents = Variables(path, variables, reading)
    key = contents.samples()
    samples, names = contents.values[key], contents.names(key)
    told = replace(reading, sfreq=contents.rate(key), ch_names=names or reading.ch_names)
    if isinstance(samples, list) and samples[0].ndim == 2:
        count = len(told.ch_names or ()) or min(samples[0].shape)
        is_turned = (reading.axes or ("",))[-1] == "channels" or len(samples[0]) != count
        parts = [part.T if is_turned else part for part in samples]
        if len({part.shape[:-1] for part in parts}) > 1:
            raise InputError(f"The trials in {key} of {path} differ in their number of channels.")
        signals = from_parts(parts, told, str(path))
    else:
        signals = from_array(np.asarray(samples), told, str(path), path.suffix.lower())
    if names and len(names) == len(signals.names):
        stated = zip(names, signals.kinds or (), strict=True)
        signals.names = names
        signals.kinds = [
            None if kind == EEG or kind_by_name(name) else kind for name, kind in stated
        ]
    signals.events += _events(contents, signals, key)
    return signals


def open_mat(path: Path, reading: Reading) -> Signals:
    return _from_variables(path, load_matlab(path), reading)


def open_npz(path: Path, reading: Reading) -> Signals:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        check_values(path, sum(item.file_size for item in archive.zip.infolist()) // 8)
        return _from_variables(path, dict(archive), reading)
