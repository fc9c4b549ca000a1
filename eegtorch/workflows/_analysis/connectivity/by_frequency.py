"""What is finer than bands: spectra across trials, comodulograms, and coherence with a sensor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from eegtorch._channels import find_channels, find_pairs
from eegtorch._errors import InputError
from eegtorch._wording import listed
from eegtorch.functional import (
    MEASURES,
    across_trials,
    amplitude_bands,
    comodulogram,
    comodulogram_surrogates,
    trial_frequencies,
)
from eegtorch.report import TrialSpectra
from eegtorch.stats import surrogate_p
from eegtorch.workflows._analysis.connectivity.recording import Settings
from eegtorch.workflows._analysis.measuring import COUPLING_METHODS, as_signal
from eegtorch.workflows._analysis.segments import Segments
from eegtorch.workflows._analysis.trials import TrialSets
from eegtorch.workflows._shared.notes import Notes

_PHASE_STEP, _AMPLITUDE_BANDS, _AMPLITUDE_WIDTH = 2.0, 7, 40.0
_PIECE_SECONDS, _FEWEST_PIECES = 2.0, 3
Pair = tuple[str, str]


class CueSpectra(NamedTuple):
    """Of one cue in one file. Each measure has its pairs, and ``(frequencies, times, pairs)``."""

    file: str
    condition: str
    axes: tuple[np.ndarray, np.ndarray]
    found: dict[str, tuple[list[Pair], np.ndarray]]


def _asked_pairs(name: str, sets: TrialSets, names: list[str], bad: Sequence[str]) -> list[Any]:
    pairs, seed, all_names = sets.trials.pairs, sets.trials.seed, [*names, *bad]
    if seed is not None:
        if (first := find_channels([str(seed)], all_names)[0]) is None:
            raise InputError(f"trials.seed must be one of {listed(all_names)}, not {seed!r}.")
        index_pairs = [(first, k) for k in range(len(names)) if k != first]
    elif pairs is not None:
        index_pairs = list(dict.fromkeys(find_pairs("trials.pairs", pairs, all_names)))
    else:
        index_pairs = np.transpose(MEASURES[name].places(len(names))).tolist()
    return [pair for pair in index_pairs if max(pair) < len(names)]


def spectra_of_cue(
    about: Mapping[str, str], segments: Segments, sets: TrialSets, bad: Sequence[str], how: Settings
) -> CueSpectra:
    names, by_measure = segments.ch_names, {}
    for name in (name for name in how.measures if name != "psi"):
        if pairs := _asked_pairs(name, sets, names, bad):
            if MEASURES[name].kind == "group":
                values = sets.wide.by_time(name, how.options, by="frequency")
                values = values[..., *np.transpose(pairs).tolist()]
            else:
                values = sets.by_time(name, how.options, by="frequency", pairs=pairs)
            sizes = (values.abs() if values.is_complex() else values).cpu().numpy()
            by_measure[name] = [(names[a], names[b]) for a, b in pairs], sizes
    parts = dict.fromkeys(about[key] for key in ("label", "condition", "cue"))
    condition = ", ".join(filter(None, parts))
    return CueSpectra(about["file"], condition, (sets.frequencies, sets.times), by_measure)


@dataclass
class SpectraOfTrials:
    """Sums the recordings up as they come, for the pairs that were asked for."""

    notes: Notes
    _axes: tuple[np.ndarray, np.ndarray] | None = None
    _sums: dict[str, dict[tuple[str, Pair], tuple[Any, int]]] = field(default_factory=dict)

    def add(self, spectra: CueSpectra) -> None:
        self._axes = self._axes or spectra.axes
        for new, old in zip(spectra.axes, self._axes, strict=True):
            if new.shape != old.shape or not np.allclose(new, old, equal_nan=True):
                self.notes.add(
                    f"{spectra.file} is left out of the spectra: its trials have other times or "
                    "frequencies than the first recording's. preprocess.sfreq gives all one rate."
                )
                return
        for name, (pairs, values) in spectra.found.items():
            sums = self._sums.setdefault(name, {})
            for pair, pair_values in zip(pairs, np.moveaxis(values, -1, 0), strict=True):
                total, count = sums.get(key := (spectra.condition, pair), (0, 0))
                sums[key] = total + pair_values, count + 1

    def means(self) -> dict[str, TrialSpectra]:
        by_measure = {}
        for name, sums in self._sums.items():
            assert self._axes is not None
            conditions, pairs = (list(dict.fromkeys(keys)) for keys in zip(*sums, strict=True))
            absent = np.full([len(axis) for axis in self._axes], np.nan, np.float32), 1
            values = [[np.divide(*sums.get((c, p), absent)) for p in pairs] for c in conditions]
            by_measure[name] = TrialSpectra(
                np.moveaxis(np.array(values), 1, -1), conditions, *self._axes, pairs
            )
        return by_measure


def _table(values: np.ndarray, name: str, **axes: Any) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return index.to_frame(index=False).assign(**{name: values.ravel()})


def comodulograms(segments: Segments, how: Settings, rng: torch.Generator) -> list[pd.DataFrame]:
    """The mean over the segments, in steps through the bands and through the amplitude's band."""
    tables = []
    for name in (name for name in how.others if name in COUPLING_METHODS):
        _, low, high = amplitude_bands(how.options.get("amplitude"), segments.sfreq, how.bands)[0]
        width = min(_AMPLITUDE_WIDTH, (high - low) * 2 / 3)
        fast = [(f, f + width) for f in np.linspace(low, high - width, _AMPLITUDE_BANDS).tolist()]
        first, last = min(b.fmin for b in how.bands), max(b.fmax for b in how.bands)
        step = max(_PHASE_STEP, 1 / segments.duration)
        edges = np.linspace(first, last, max(int((last - first) / step), 1) + 1).tolist()
        slow = list(pairwise(edges))
        x, asked = as_signal(segments.eeg.data).to(how.device), (segments.sfreq, slow, fast)
        values = comodulogram(x, *asked, method=COUPLING_METHODS[name]).mean(0)
        axes = {"phase_hz": np.mean(slow, 1), "amplitude_hz": np.mean(fast, 1)}
        table = _table(
            values.cpu().numpy(), "value", measure=[name], **axes, channel=segments.eeg.ch_names
        )
        if how.surrogates:
            drawn: dict[str, Any] = {"count": how.surrogates, "method": COUPLING_METHODS[name]}
            nulls = (comodulogram_surrogates(one, *asked, generator=rng, **drawn) for one in x)
            null = sum(nulls, x.new_zeros(())) / len(x)
            # The few that a short shift leaves coupled would swell a mean or a spread.
            table["chance"] = null.median(0).values.flatten().cpu().numpy()
            table["p"] = surrogate_p(table["value"].to_numpy(), null.flatten(1).cpu().numpy())[0]
        tables.append(table)
    return tables


def sensor_coherence(segments: Segments, how: Settings, alpha: float) -> list[pd.DataFrame]:
    """Each EEG channel's coherence with each peripheral one, and the level that chance reaches.

    The level holds for pieces that do not overlap (Halliday et al. 1995).
    """
    if not segments.peripheral:
        return []
    pieces = segments.in_pieces(
        min(round(_PIECE_SECONDS * segments.sfreq), segments.data.shape[-1])
    )
    length, disjoint, free = pieces.data.shape[-1], [], -np.inf
    for k in np.argsort(pieces.starts).tolist():
        if pieces.starts[k] >= free:
            disjoint.append(k)
            free = pieces.starts[k] + length
    if len(disjoint) < _FEWEST_PIECES:
        return []
    eeg = segments.eeg.ch_names
    span = (min(b.fmin for b in how.bands), max(b.fmax for b in how.bands))
    pairs = [(a, b) for a in range(len(eeg), len(segments.ch_names)) for b in range(len(eeg))]
    x = as_signal(pieces.data[disjoint]).to(how.device)
    values = across_trials(
        x, segments.sfreq, span, measure="coherence", mode="fourier", by="frequency", pairs=pairs
    )
    hz = trial_frequencies(length, segments.sfreq, span)
    table = _table(
        values.cpu().numpy(), "coherence", hz=hz, sensor=segments.peripheral, channel=eeg
    )
    levels = {"limit": alpha, "limit_corrected": alpha / len(table)}
    return [table.assign(**{k: 1 - p ** (1 / (len(disjoint) - 1)) for k, p in levels.items()})]
