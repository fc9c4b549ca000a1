"""The time courses of one recording, in blocks, so that a long one needs little memory."""

import math
from typing import NamedTuple

import numpy as np
import torch

from eegtorch.data import Entry, Preprocessing, clean_spans
from eegtorch.nn import DynamicConnectivity
from eegtorch.workflows._analysis.segments import Notes

_BLOCK_SAMPLES = 2**15
# By then the band-pass has forgotten where a block was cut.
_SETTLING_SECONDS = 10
# A stretch must be long enough to put this many frequency bins into each band.
_FEWEST_BINS = 1.5


class Courses(NamedTuple):
    """``value`` and ``width`` are (bands, pairs, times). Events are (onset, duration, name)."""

    times: np.ndarray
    value: np.ndarray
    width: np.ndarray
    events: list[tuple[float, float, str]]


@torch.no_grad()
def _in_blocks(layer: DynamicConnectivity, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    hop, widest = layer.hop_samples, max(last for _, last in layer.limits)
    margin = math.ceil((widest + _SETTLING_SECONDS * layer.sfreq) / hop) * hop
    block, values, widths = max(math.ceil(_BLOCK_SAMPLES / hop) * hop, 4 * margin), [], []
    for start in range(0, data.shape[1], block):
        first = max(start - margin, 0)
        part = data[:, first : start + block + margin]
        # An offset would cost float32 its precision.
        value, width = layer.with_widths(torch.from_numpy(part - part[:, :1]).float())
        kept = slice((start - first) // hop, (start - first + block) // hop)
        values.append(value[..., kept].numpy())
        widths.append(width[..., kept].numpy())
    return np.concatenate(values, -1), np.concatenate(widths, -1)


def courses_of(
    entry: Entry, preprocessing: Preprocessing, layer: DynamicConnectivity, notes: Notes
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
    for onset, span in usable:
        flat = np.array(span.ch_names)[np.ptp(span.data, axis=1) == 0]
        notes.name(f"{entry.name} has flat channels, whose connectivity is 0", flat)
        value, width = _in_blocks(layer, span.data)
        times = onset + np.arange(value.shape[-1]) * layer.hop_samples / span.sfreq
        events = [(onset + start, duration, name) for start, duration, name in span.events]
        courses.append(Courses(times, value, width, events))
    return courses
