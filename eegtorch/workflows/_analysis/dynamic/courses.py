"""The time courses of one recording, in blocks, so that a long one needs little memory."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from eegtorch.data import Entry, Preprocessing, clean_spans
from eegtorch.functional import MEASURES
from eegtorch.nn import DynamicConnectivity
from eegtorch.workflows._analysis.quality import FLOOR_COLUMNS, FLOOR_QUANTILES
from eegtorch.workflows._shared.notes import Notes

_BLOCK_SAMPLES = 2**15
# By then the band-pass has forgotten where a block was cut.
_SETTLING_SECONDS = 10
# A stretch must be long enough to put this many frequency bins into each band.
_FEWEST_BINS = 1.5
_FLOOR_SECONDS = 20


class Courses(NamedTuple):
    """``value`` and ``width`` are (bands, pairs, times). Events are (onset, duration, name)."""

    times: np.ndarray
    value: np.ndarray
    width: np.ndarray
    events: list[tuple[float, float, str]]


@torch.no_grad()
def _in_blocks(
    layer: DynamicConnectivity, data: np.ndarray, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    hop, widest = layer.hop_samples, max(last for _, last in layer.limits)
    margin = math.ceil((widest + _SETTLING_SECONDS * layer.sfreq) / hop) * hop
    block, values, widths = max(math.ceil(_BLOCK_SAMPLES / hop) * hop, 4 * margin), [], []
    for start in range(0, data.shape[1], block):
        first = max(start - margin, 0)
        part = data[:, first : start + block + margin]
        # An offset would cost float32 its precision.
        value, width = layer.with_widths(torch.from_numpy(part - part[:, :1]).float().to(device))
        inner = slice((start - first) // hop, (start - first + block) // hop)
        values.append(value[..., inner].cpu().numpy())
        widths.append(width[..., inner].cpu().numpy())
    return np.concatenate(values, -1), np.concatenate(widths, -1)


class CourseFloor:
    """The noise floor, with each pair's second channel run backwards. A recording counts once."""

    def __init__(
        self, measure: str, layer: DynamicConnectivity, pairs: list[tuple[int, int]]
    ) -> None:
        self._measure, self._layer, self._pairs = measure, layer, np.array(pairs)
        self._seconds, self._means = list[np.ndarray](), list[np.ndarray]()
        self._quantiles: list[np.ndarray] = []

    def add(self, data: np.ndarray, device: torch.device) -> None:
        layer, (a, b) = self._layer, self._pairs.T
        x = data[:, : max(round(_FLOOR_SECONDS * layer.sfreq), *(last for _, last in layer.limits))]
        backwards, live = np.arange(len(x)) % 2 == 1, np.ptp(x, axis=1) > 0
        backwards[b[0]] = not backwards[a[0]]
        unrelated = (backwards[a] != backwards[b]) & live[a] & live[b]
        if unrelated.any():
            value, width = _in_blocks(layer, np.where(backwards[:, None], x[:, ::-1], x), device)
            sizes = MEASURES[self._measure].coupling(value[:, unrelated])
            self._seconds.append(width[:, unrelated].mean((1, 2)))
            self._means.append(sizes.mean((1, 2)))
            self._quantiles.append(np.quantile(sizes, FLOOR_QUANTILES, axis=(1, 2)))

    def table(self) -> pd.DataFrame:
        if not self._means:
            return pd.DataFrame(columns=FLOOR_COLUMNS)
        columns = (
            self._measure,
            [band.name for band in self._layer.bands],
            np.mean(self._seconds, 0),
            np.mean(self._means, 0),
            np.quantile(self._quantiles, 0.95, axis=(0, 1)),
        )
        return pd.DataFrame(dict(zip(FLOOR_COLUMNS, columns, strict=True)))


def courses_of(
    entry: Entry,
    preprocessing: Preprocessing,
    layer: DynamicConnectivity,
    floor: CourseFloor,
    notes: Notes,
    device: torch.device,
) -> list[Courses]:
    """One for each good stretch. No window reaches across a gap."""
    narrowest = min(band.fmax - band.fmin for band in layer.bands)
    shortest = max(_FEWEST_BINS / narrowest, *(first / layer.sfreq for first, _ in layer.limits))
    spans = clean_spans(entry, preprocessing)
    usable = [(onset, span) for onset, span in spans if span.duration >= shortest]
    if len(usable) < len(spans) or not usable:
        what = "in part " if usable else ""
        notes.add(f"{entry.name} is {what}left out: a good stretch must last {shortest:.3g} s.")
    courses = []
    if usable:
        floor.add(usable[0][1].data, device)
    for onset, span in usable:
        value, width = _in_blocks(layer, span.data, device)
        times = onset + np.arange(value.shape[-1]) * layer.hop_samples / span.sfreq
        events = [(onset + start, duration, name) for start, duration, name in span.events]
        courses.append(Courses(times, value, width, events))
    return courses
