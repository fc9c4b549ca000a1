"""Everything that :func:`connectivity` measures in one recording."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eegtorch._arrays import mean_of_known
from eegtorch.data import Windows
from eegtorch.functional import (
    MEASURES,
    Band,
    BandSignals,
    band_power,
    comodulogram_surrogates,
    spectrogram,
)
from eegtorch.stats import PhaseRules, fdr, phase_statistics, surrogate_p
from eegtorch.workflows._analysis.measuring import (
    COUPLING_METHODS,
    MICROVOLTS,
    as_signal,
    at_places,
    batch_size,
    beside_surrogates,
    between_groups,
    measured,
    of_shuffled_trials,
    of_surrogates,
    places_of,
)
from eegtorch.workflows._analysis.segments import Segments, is_long
from eegtorch.workflows._analysis.trials import Trials, TrialSets
from eegtorch.workflows._analysis.unrelated import units_of

_TOP_OF_DELTA = 4.0
P_VALUES = ("p", "p_fdr", "p_max")


class Spectrogram(NamedTuple):
    name: str
    power: np.ndarray
    times: np.ndarray
    frequencies: np.ndarray


@dataclass(frozen=True)
class Settings:
    measures: list[str]  # of pairs, and of groups if each is a region
    others: list[str]
    bands: tuple[Band, ...]
    options: Mapping[str, Any]
    surrogates: int
    surrogate_method: str
    rules: PhaseRules | None
    threshold: float
    density: float | None
    graphs: list[str]
    seed: int
    device: torch.device
    trials: Trials | None
    rectify: bool | Sequence[str]


@dataclass(frozen=True, eq=False)
class Measured:
    """The segments of one recording that share a cue. Arrays start with (segments, bands).

    Across trials they count as one segment, measured in sets of ``trials``.
    """

    about: dict[str, str]
    number: int  # of the recording
    onsets: np.ndarray
    events: np.ndarray  # (segments, 3), as MNE has them; a code of -1 is yet to be chosen
    duration: float
    ch_names: list[str]
    matrices: dict[str, np.ndarray]
    power: np.ndarray
    significance: dict[str, np.ndarray]  # (segments, bands, 3, channels, channels)
    phase: pd.DataFrame | None
    values: list[pd.DataFrame]
    peripheral: tuple[str, ...]
    trials: int | None

    def mean(self, measure: str) -> np.ndarray:
        values = self.matrices[measure]
        return (abs(values) if np.iscomplexobj(values) else values).mean(0)

    def spread_over(self, ch_names: list[str], values: np.ndarray, axes: int = 2) -> np.ndarray:
        """Lay the last one or two axes out for more channels, with NaN for the new ones."""
        places = [ch_names.index(name) for name in self.ch_names]
        wide = np.full((*values.shape[:-axes], *[len(ch_names)] * axes), np.nan, values.dtype)
        cells: Any = ..., *np.ix_(*[places] * axes)
        wide[cells] = values
        return wide


def mean_matrices(parts: list[Measured], measure: str, ch_names: list[str]) -> np.ndarray:
    """(bands, channels, channels), in which each recording counts once."""
    return mean_of_known(np.stack([p.spread_over(ch_names, p.mean(measure)) for p in parts]))


def _p_matrices(name: str, observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    a, b = MEASURES[name].places(observed.shape[-1])
    values = MEASURES[name].coupling(observed[:, a, b])
    p, p_max = surrogate_p(
        values.ravel(), MEASURES[name].coupling(null[..., a, b]).reshape(len(null), -1)
    )
    p_values = np.stack([x.reshape(values.shape) for x in (p, fdr(p), p_max)], 1)
    result = np.full((len(observed), 3, *observed.shape[1:]), np.nan)
    result[..., b, a] = p_values  # A directed measure overwrites this with its own.
    result[..., a, b] = p_values
    return result


def _group_nulls(
    segments: Segments, name: str, how: Settings, rng: torch.Generator, sets: TrialSets | None
) -> Iterator[np.ndarray]:
    """For each segment. Each group is moved as a whole, which keeps the relations within it."""
    x = as_signal(segments.wide.data)
    units = units_of(how.options["groups"], x.shape[1])
    asked = how.bands, [name], how.options, (how.surrogates, "shift", rng), units
    for signal in x[None] if sets else x:
        if sets:
            yield of_shuffled_trials(signal.to(how.device), sets.wide, *asked[1:])[name]
        else:
            yield of_surrogates(signal.to(how.device), segments.sfreq, *asked)[name]


def _significance(
    x: Tensor,
    segments: Segments,
    matrices: dict[str, np.ndarray],
    how: Settings,
    rng: torch.Generator,
    sets: TrialSets | None,
) -> dict[str, np.ndarray]:
    by_measure: dict[str, list[np.ndarray]] = {name: [] for name in matrices}
    of_regions = between_groups(matrices)
    names = [name for name in matrices if name not in of_regions]
    asked = how.bands, names, how.options, (how.surrogates, how.surrogate_method, rng)
    for k, segment in enumerate(x[None] if sets else x) if names else ():
        observed, signal = {name: matrices[name][k] for name in names}, segment.to(how.device)
        if sets:
            nulls = of_shuffled_trials(signal, sets, *asked[1:])
        else:
            nulls = of_surrogates(signal, segments.sfreq, *asked)
            observed |= beside_surrogates(signal, segments.sfreq, *asked[:3])
        for name in names:
            by_measure[name].append(_p_matrices(name, observed[name], nulls[name]))
    for name in of_regions:
        each = zip(matrices[name], _group_nulls(segments, name, how, rng, sets), strict=True)
        by_measure[name] = [_p_matrices(name, values, null) for values, null in each]
    return {name: np.stack(parts) for name, parts in by_measure.items()}


def _phases(x: Tensor, segments: Segments, band: Band, how: Settings) -> Tensor:
    """The band's analytic ``(channels, times)``, with each sample once."""
    signals = BandSignals(x, segments.sfreq, [band])
    if len(x) > 1:
        fresh = torch.from_numpy(segments.each_sample_once())
        return signals.analytic()[:, 0].transpose(0, 1)[:, fresh]
    if is_long(x.shape, segments.sfreq) and how.options.get("decimate") is not False:
        return signals.decimated()[0][0]
    return signals.analytic()[0, 0]


def _phase_table(x: Tensor, segments: Segments, how: Settings) -> pd.DataFrame:
    names, tables = np.array(segments.ch_names), []
    for band in how.bands:
        is_delta = band.fmax <= _TOP_OF_DELTA
        table = phase_statistics(_phases(x, segments, band, how), rules=how.rules, delta=is_delta)
        pairs = {"channel_a": names[table.pop("a")], "channel_b": names[table.pop("b")]}
        tables.append(pd.DataFrame({"band": band.name, **pairs}).join(table))
    return pd.concat(tables, ignore_index=True)


def _coupling_p(
    segments: Segments, name: str, values: np.ndarray, how: Settings, rng: torch.Generator
) -> dict[str, np.ndarray]:
    """For phase-amplitude coupling. The corrections cover the channels and bands of a segment."""
    p_values, asked = [], (segments.sfreq, how.bands, how.options.get("amplitude"))
    for x, observed in zip(as_signal(segments.eeg.data).to(how.device), values, strict=True):
        null = comodulogram_surrogates(
            x, *asked, count=how.surrogates, method=COUPLING_METHODS[name], generator=rng
        )
        p, p_max = surrogate_p(observed.ravel(), null.flatten(1).cpu().numpy())
        p_values.append([p, fdr(p), p_max])
    return dict(zip(P_VALUES, np.hstack(p_values), strict=True))


def _group_p(
    segments: Segments,
    name: str,
    values: np.ndarray,
    how: Settings,
    rng: torch.Generator,
    sets: TrialSets | None,
) -> dict[str, np.ndarray]:
    p_values, nulls = [], _group_nulls(segments, name, how, rng, sets)
    for observed, null in zip(at_places(name, values), nulls, strict=True):
        p, p_max = surrogate_p(observed, at_places(name, null))
        p_values.append([p, fdr(p), p_max])
    return dict(zip(P_VALUES, np.hstack(p_values), strict=True))


def _value_tables(
    segments: Segments,
    about: dict[str, str],
    how: Settings,
    rng: torch.Generator,
    sets: TrialSets | None,
) -> list[pd.DataFrame]:
    tables, eeg = [], segments.eeg.ch_names
    for name, values in measured(
        segments, how.bands, how.others, how.options, how.device, sets
    ).items():
        rows = pd.DataFrame([about | {"onset": t} for t in segments.onsets[: len(values)]])
        table = rows.merge(places_of(name, how.bands, how.options, eeg), "cross")
        table["value"] = at_places(name, values).ravel()
        if how.surrogates and name in COUPLING_METHODS:
            table = table.assign(**_coupling_p(segments, name, values, how, rng))
        elif how.surrogates and MEASURES[name].kind == "group":
            table = table.assign(**_group_p(segments, name, values, how, rng, sets))
        has_groups = any(MEASURES[other].kind == "group" for other in how.others)
        tables.append(table if has_groups else table.drop(columns="channel_2"))
    return tables


def _power(x: Tensor, sfreq: float, bands: Sequence[Band]) -> Tensor:
    """(segments, bands, channels). A large segment goes channel by channel."""
    # Long enough for the narrowest band to hold a bin.
    seconds = max(2, *(1 / (band.fmax - band.fmin) for band in bands))
    n, size = min(math.ceil(seconds * sfreq), x.shape[-1]), batch_size(x, x.device)
    by_batch = []
    for batch in x.split(size):
        parts = batch.split(1, 1) if size == 1 else [batch]
        powers = [band_power(MICROVOLTS * part, sfreq, bands, n_per_seg=n) for part in parts]
        by_batch.append(torch.cat(powers, -1))
    return torch.cat(by_batch)


def measure_segments(
    segments: Segments,
    about: dict[str, str],
    number: int,
    how: Settings,
    rng: torch.Generator,
    sets: TrialSets | None,
) -> Measured:
    x, sfreq = as_signal(segments.data), segments.sfreq
    matrices = measured(segments, how.bands, how.measures, how.options, how.device, sets)
    power = _power(x, sfreq, how.bands)
    power[..., len(segments.eeg.ch_names) :] = torch.nan  # their unit is not the EEG's
    events = segments.events
    if events is None:
        events = np.round(segments.onsets * sfreq).astype(int)[:, None] * [1, 0, 0] - [0, 0, 1]
    described = slice(1 if sets else None)
    has_phases = between_groups(how.measures) != how.measures
    return Measured(
        about,
        number,
        segments.onsets[described],
        events[described],
        segments.duration * (len(x) if sets else 1),
        segments.ch_names,
        matrices,
        (power.mean(0, keepdim=True) if sets else power).numpy(),
        _significance(x, segments, matrices, how, rng, sets) if how.surrogates and matrices else {},
        _phase_table(x, segments, how) if how.rules and has_phases and not sets else None,
        _value_tables(segments, about, how, rng, sets),
        segments.peripheral,
        sets.size if sets else None,
    )


def mean_spectrogram(segments: Windows, name: str, fmax: float) -> Spectrogram:
    """The mean over channels, up to a little above ``fmax``."""
    x, sfreq = as_signal(segments.data), segments.sfreq
    n = min(round(2 * sfreq), x.shape[-1])
    channels = (spectrogram(MICROVOLTS * one, sfreq, n_per_seg=n)[:, 0] for one in x.split(1, 1))
    power = reduce(torch.add, channels).numpy() / x.shape[1]  # (segments, bins, steps)
    frequencies = np.arange(power.shape[1]) * sfreq / n
    shown = (frequencies > 0) & (frequencies <= max(45, 1.1 * fmax))
    step = (n - n // 2) / sfreq
    times = (segments.onsets[:, None] + n / 2 / sfreq + step * np.arange(power.shape[2])).ravel()
    # On one even time axis, so that dropped windows show as gaps.
    columns = np.round((times - times.min()) / step).astype(int)
    grid = np.full((shown.sum(), columns.max() + 1), np.nan)
    grid[:, columns] = np.hstack(list(power[:, shown]))
    return Spectrogram(
        name, grid, times.min() + step * np.arange(grid.shape[1]), frequencies[shown]
    )
