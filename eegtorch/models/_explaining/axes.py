"""Tables that name the places along a tensor's axes. Crossed, they name its flattened entries."""

from collections.abc import Sequence
from enum import StrEnum
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegtorch.functional import MEASURES, Band
from eegtorch.models._signal_fronts import EDGES_HZ

# Each column of a feature's name, with what it holds where it does not apply.
NAME_COLUMNS: dict[str, Any] = {
    "branch": "",
    "measure": "",
    "band": "",
    "fmin": np.nan,
    "fmax": np.nan,
    "space": "",
    "channel_a": "",
    "channel_b": "",
    "directed": False,
    "start": np.nan,
    "stop": np.nan,
}


class Space(StrEnum):
    """What a feature's channels are."""

    ELECTRODES = "electrodes"
    WHITENED = "whitened"  # mixes of all electrodes, each named after the one that it stays nearest
    FILTERS = "filters"
    GROUPS = "groups"


class Channels(NamedTuple):
    names: Sequence[str]
    space: Space

    @classmethod
    def of_filters(cls, count: int) -> "Channels":
        return cls([f"filter {k + 1}" for k in range(count)], Space.FILTERS)

    def whitened(self) -> "Channels":
        return self._replace(space=Space.WHITENED) if self.space is Space.ELECTRODES else self


def crossed(*axes: pd.DataFrame, **constants: Any) -> pd.DataFrame:
    """A row for each combination. The last axis runs fastest, as in a flattened tensor."""
    return reduce(lambda slow, fast: slow.merge(fast, how="cross"), axes).assign(**constants)


def joined(parts: Sequence[pd.DataFrame], **constants: Any) -> pd.DataFrame:
    """One after the other, with all the columns of a name."""
    whole = [pd.DataFrame({**NAME_COLUMNS, **part, **constants}, part.index) for part in parts]
    return pd.concat(whole, ignore_index=True)


def band_axis(bands: Sequence[Band]) -> pd.DataFrame:
    table = pd.DataFrame(list(bands), columns=["band", "fmin", "fmax"])
    return table.astype({"fmin": float, "fmax": float})


def usual_bands(sfreq: float) -> list[Band]:
    """They cover 0 Hz to Nyquist."""
    edges = [hz for hz in EDGES_HZ if hz < sfreq / 2] + [sfreq / 2]
    return [Band(f"{low:g}-{high:g} Hz", low, high) for low, high in pairwise(edges)]


def bin_axis(frequencies: np.ndarray, sfreq: float) -> pd.DataFrame:
    """Each bin has its own frequency, and the name of the usual band that holds it."""
    bands = usual_bands(sfreq)
    places = np.searchsorted([band.fmin for band in bands], frequencies, side="right") - 1
    hz = frequencies.astype(float)
    names = [f"spectrum at {bands[k].name}" for k in places]
    return pd.DataFrame({"band": names, "fmin": hz, "fmax": hz})


def channel_axis(channels: Channels) -> pd.DataFrame:
    return pd.DataFrame({"space": channels.space.value, "channel_a": list(channels.names)})


def pair_axis(channels: Channels, rows: Any, columns: Any, directed: bool = False) -> pd.DataFrame:
    """Without a direction, both halves of a matrix get the same names."""
    if not directed:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    names = np.array(channels.names, object)
    ends = {"channel_a": names[rows], "channel_b": names[columns]}
    return pd.DataFrame({"space": channels.space.value, **ends, "directed": directed})


def upper_axis(channels: Channels) -> pd.DataFrame:
    return pair_axis(channels, *np.triu_indices(len(channels.names), 1))


def distinct_pair_axis(channels: Channels, measure: str) -> pd.DataFrame:
    """In the order of ``pair_values``."""
    if not MEASURES[measure].directed:
        return upper_axis(channels)
    rows, columns = np.triu_indices(len(channels.names), 1)
    return pair_axis(channels, np.r_[rows, columns], np.r_[columns, rows], directed=True)


def matrix_axis(channels: Channels, directed: bool = False) -> pd.DataFrame:
    size = len(channels.names)
    rows, columns = np.indices((size, size)).reshape(2, -1)
    table = pair_axis(channels, rows, columns, directed)
    table.loc[rows == columns, ["channel_b", "directed"]] = ["", False]
    return table


def tangent_axis(channels: Channels) -> pd.DataFrame:
    """In the order of ``upper_triangle``. The matrix logarithm mixes the channels."""
    mixes = channels.whitened()
    rows, columns = np.triu_indices(len(channels.names))
    real = pair_axis(mixes, rows, columns).assign(measure="tangent_real")
    real.loc[rows == columns, ["measure", "channel_b"]] = ["tangent_power", ""]
    return pd.concat([real, upper_axis(mixes).assign(measure="tangent_imag")], ignore_index=True)


def time_axis(starts: np.ndarray, length: float) -> pd.DataFrame:
    """In seconds from the window's start."""
    return pd.DataFrame({"start": starts.round(6), "stop": (starts + length).round(6)})


def whole_window() -> pd.DataFrame:
    return pd.DataFrame({"start": [np.nan], "stop": [np.nan]})


def segment_axis(seconds: float, count: int) -> pd.DataFrame:
    if count == 1:
        return whole_window()
    return time_axis(np.arange(count) * seconds / count, seconds / count)


def welch_axis(n_per_seg: int, count: int, sfreq: float) -> pd.DataFrame:
    """Segments that overlap by half."""
    hop = n_per_seg - n_per_seg // 2
    return time_axis(np.arange(count) * hop / sfreq, n_per_seg / sfreq)


def measure_band_axis(measure: str, bands: Sequence[Band]) -> pd.DataFrame:
    """A measure that is not taken by band repeats itself in the place of each."""
    if MEASURES[measure].by_band:
        return band_axis(bands)
    return pd.DataFrame({"band": [""] * len(bands)})


def measure_matrices(measure: str, bands: Sequence[Band], channels: Channels) -> pd.DataFrame:
    """Names ``(bands, channels, channels)``."""
    directed = MEASURES[measure].directed and not MEASURES[measure].is_complex
    axes = measure_band_axis(measure, bands), matrix_axis(channels, directed)
    return crossed(*axes, measure=measure)
