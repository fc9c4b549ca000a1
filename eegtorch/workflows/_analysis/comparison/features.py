"""The numbers that a comparison tests, from one recording."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import torch

from eegtorch._arrays import mean_of_known
from eegtorch._errors import InputError
from eegtorch.data import ChannelMap, Preprocessing
from eegtorch.functional import MEASURES, Band, resolve_bands, segment_length
from eegtorch.stats import hemispheres
from eegtorch.workflows._analysis.comparison.bias import DRAWS
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.levels import band_levels
from eegtorch.workflows._analysis.measuring import (
    MICROVOLTS,
    at_places,
    by_chance,
    measured,
    named_bands,
    of_pairs,
    places_of,
    with_groups,
    without_steady_lag,
)
from eegtorch.workflows._analysis.segments import Segments, compact, is_flat, roomy_dtype
from eegtorch.workflows._analysis.trials import TrialSets
from eegtorch.workflows._analysis.unrelated import SECONDS_TO_SWING, SWUNG_SCALES, decoupled

_BURST_SECONDS, _BURST_PERIOD = 0.5, 10.0
_SAMPLES_AT_ONCE = 2**20  # of a channel, while it is given another reference


class Variant(NamedTuple):
    """One repetition of the whole analysis."""

    n_per_seg: int | None
    noise: tuple[Band, ...]

    @property
    def columns(self) -> dict[str, Any]:
        added = " + ".join(band.name for band in self.noise)
        return {"n_per_seg": self.n_per_seg, "noise": added or "none"}


def variants_of(study: Study) -> list[Variant]:
    """Each segment length; then, at the first, each noise band alone and all together."""
    bands = named_bands(study.noise_bands) if study.noise else ()
    noises = dict.fromkeys([*((band,) for band in bands), bands])
    noisy = [Variant(study.lengths[0], noise) for noise in noises if noise]
    return [*(Variant(length, ()) for length in study.lengths), *noisy]


def with_bursts(
    segments: Segments, bands: Sequence[Band], rms: float, seed: Sequence[int]
) -> Segments:
    """Add band-limited noise of ``rms`` µV, independent in each channel, in tapered bursts."""
    if not bands:
        return segments
    data, sfreq = segments.data.astype(roomy_dtype(segments)), segments.sfreq
    times = data.shape[-1]
    burst = scipy.signal.windows.tukey(round(_BURST_SECONDS * sfreq), 0.25)
    cycle = np.pad(
        burst / np.sqrt(np.mean(burst**2)), (0, round(_BURST_PERIOD * sfreq) - len(burst))
    )
    sample = np.round(segments.onsets * sfreq).astype(int)[:, None, None] + np.arange(times)
    envelope, frequency = cycle[sample % len(cycle)], np.fft.rfftfreq(times, 1 / sfreq)
    noise = np.empty(data.shape, data.dtype)
    for _, fmin, fmax in resolve_bands(bands, sfreq):
        draws = np.random.default_rng([*seed, round(100 * fmin)])
        inside, squares = (fmin <= frequency) & (frequency <= fmax), 0.0
        for row in noise.reshape(-1, times):
            row[:] = np.fft.irfft(np.fft.rfft(draws.standard_normal(times)) * inside, times)
            squares += np.square(row).sum(dtype=float)
        spread = math.sqrt(squares / noise.size - noise.mean(dtype=float) ** 2)
        noise *= envelope * (rms / MICROVOLTS / (spread or 1))
        data += noise
    del noise
    return compact(replace(segments, data=data))


def _referenced(segments: Segments, reference: str) -> Segments:
    names = segments.ch_names[: len(segments.ch_names) - len(segments.peripheral)]
    channels = ChannelMap(Preprocessing(reference=reference), names, "the recording")
    data = segments.data.astype(roomy_dtype(segments))
    for eeg, flat in zip(data[:, : len(names)], is_flat(segments)[:, : len(names)], strict=True):
        channels.set_bads((), dead=np.flatnonzero(flat).tolist())
        for start in range(0, eeg.shape[-1], _SAMPLES_AT_ONCE):
            piece = eeg[:, start : start + _SAMPLES_AT_ONCE]
            piece[:] = channels.apply(piece)
    return replace(segments, data=data)


class Features:
    """Lays a study's measures out as one vector; ``index`` says what each entry is.

    With a ``reference``, the segments arrive with their common one, which only measures of the
    whole head keep. Pairs with a ``peripheral`` channel are listed as values of their EEG channel,
    in a band that names the other, so that they are tested and drawn apart from the EEG's own.
    """

    def __init__(
        self,
        study: Study,
        steps: Preprocessing,
        peripheral: Sequence[str],
        reference: str | None,
    ) -> None:
        ch_names = list(steps._place_names)
        self.study, self.ch_names, self.reference = study, ch_names, reference
        self.of_pairs = of_pairs(study.measures, study.options, steps)
        self.bands, self.peripheral = named_bands(study.bands), tuple(peripheral)
        self._names = [*ch_names, *peripheral]
        wide_names = [*self._names, *steps._output_names[len(ch_names) :]]
        self._options = with_groups(
            {**study.options, "ratios": study.ratios}, study.measures, wide_names
        )
        places = pd.concat(map(self._places, study.measures), ignore_index=True)
        ends = (pd.Index(self._names).get_indexer(places[key]) for key in ("channel", "channel_2"))
        self._ends = np.where(places["is_group"], -1, list(ends))
        self._sizes = places.groupby("measure", sort=False).size().to_dict()
        self._band_numbers = pd.Index([b.name for b in self.bands]).get_indexer(places["band"])
        index = pd.concat(
            self._index(name, measure_places)
            for name, measure_places in places.groupby("measure", sort=False)
        )
        self._order, self.index = index.index.to_numpy(), index.reset_index(drop=True)

    def _places(self, name: str) -> pd.DataFrame:
        names = self._names if MEASURES[name].is_matrix else self.ch_names
        table = places_of(name, self.bands, self._options, names)
        return table.assign(is_group=self._is_of_groups(name))

    def _is_of_groups(self, name: str) -> bool:
        return MEASURES[name].kind == "group" and name not in self.of_pairs

    def _with_sensors(self, table: pd.DataFrame, directed: bool) -> pd.DataFrame:
        first, second = (table[key].isin(self.peripheral) for key in ("channel", "channel_2"))
        parts = [table[~first & ~second]]
        for sensor in self.peripheral:
            to = table[~first & (table["channel_2"] == sensor)]
            back = table[~second & (table["channel"] == sensor)]
            word = "to" if directed else "with"
            parts.append(to.assign(band=to["band"] + f" {word} {sensor}", channel_2=""))
            parts.append(
                back.assign(
                    band=back["band"] + f" from {sensor}", channel=back["channel_2"], channel_2=""
                )
            )
        return pd.concat(parts)

    def _index(self, name: Any, places: pd.DataFrame) -> pd.DataFrame:
        measure = MEASURES[name]
        names = pd.Index(self.ch_names)
        table = places.drop(columns="is_group")
        if name in self.of_pairs:
            table = self._with_sensors(table, measure.directed)
        prefix = f"{measure.label} "
        if measure.is_power:
            prefix = "relative " if name == "relative_power" else ""
        table.insert(2, "feature", prefix + table["band"])
        a, b = (names.get_indexer(table[key]) for key in ("channel", "channel_2"))
        regions = hemispheres(self.ch_names)[a, np.where(b < 0, a, b)]
        return table.assign(region=np.where((a < 0) | self._is_of_groups(name), "", regions))

    def options(self, segments: Segments, n_per_seg: int | None) -> dict[str, Any]:
        options = {**self._options, "n_per_seg": n_per_seg}
        if options.pop("symmetric", False):
            window = options.get("window", "hamming")
            n = segment_length(
                torch.empty(0, segments.data.shape[-1]), segments.sfreq, n_per_seg, window
            )
            try:
                options["window"] = torch.from_numpy(
                    scipy.signal.get_window(window, n, fftbins=False)
                )
            except ValueError:
                raise InputError(f"{window!r} is not a SciPy window such as 'hamming'.") from None
        return options

    def referenced(self, common: Segments) -> Segments:
        return _referenced(common, self.reference) if self.reference else common

    def _by_segment(
        self, values: Mapping[str, np.ndarray], flat: np.ndarray, across: bool
    ) -> np.ndarray:
        """(segments, features). What involves a ``flat`` channel is NaN."""
        parts = []
        for name, size in self._sizes.items():
            part = at_places(name, values[name]) if name in values else np.full((1, size), np.nan)
            parts.append(np.broadcast_to(part, (len(flat), size)))
        # The last column stands for no channel. Across trials, one flat one would bias the rest.
        flat = np.pad(flat, ((0, 0), (0, 1)))
        flat = flat | flat.any(0) if across else flat
        return np.where(flat[:, self._ends].any(1), np.nan, np.hstack(parts, dtype=float))

    def of(
        self,
        common: Segments,
        n_per_seg: int | None,
        device: torch.device,
        sets: TrialSets | None,
        parts: Sequence[slice] = (slice(None),),
    ) -> tuple[np.ndarray, list[dict[str, np.ndarray]]]:
        """(parts, the value and each draw of its floor, features); and those floors by segment.

        Each of the ``parts`` is a mean over those segments.
        """

        def means(values: Mapping[str, np.ndarray], flat: np.ndarray) -> np.ndarray:
            table = self._by_segment(values, flat, bool(sets))
            return np.stack([mean_of_known(table[rows]) for rows in parts])[:, self._order]

        segments, names = self.referenced(common), self.study.measures
        options, flat = self.options(segments, n_per_seg), is_flat(common)
        whole_head = [name for name in names if MEASURES[name].kind == "head"]
        others = [name for name in names if name not in whole_head]
        values = measured(segments, self.bands, others, options, device, sets)
        values |= measured(common, self.bands, whole_head, options, device)
        drawn, floors = [means(values, flat)], []
        can_swing = not sets and segments.duration >= SECONDS_TO_SWING
        of_lag = [name for name in others if can_swing and name in SWUNG_SCALES]
        rest = [name for name in others if name not in of_lag]
        swung = without_steady_lag(segments, self.bands, of_lag, options, device, DRAWS)
        for draw, floor in enumerate(swung):
            seed = self.study.seed, draw
            floor |= by_chance(segments, self.bands, rest, options, device, seed, sets)
            floor |= by_chance(common, self.bands, whole_head, options, device, seed)
            floors.append(floor)
            mean = means(floor, flat)
            # A channel that is flat only at times has moved along with its signal, unless swung.
            if flat.any():
                apart = means(floor, is_flat(decoupled(common, seed, bool(sets))))
                mean = np.where(self.index["measure"].isin(of_lag), mean, apart)
            drawn.append(mean)
        return np.stack(drawn, 1), floors

    def levels(self, common: Segments, low_pass: float | None) -> np.ndarray:
        """(levels, features): the fields of ``Levels`` in their bands and channels."""
        eeg = np.stack(band_levels(self.referenced(common).eeg, self.bands, low_pass))
        # The last band and the last channel stand for all, and so do peripheral channels.
        eeg = np.concatenate([eeg, eeg.mean(1, keepdims=True)], 1)
        of_head = mean_of_known(np.moveaxis(eeg, -1, 0))[..., None]
        table = np.concatenate([eeg, np.repeat(of_head, len(self.peripheral) + 1, -1)], -1)
        first, second = self._ends
        ends = np.stack([first, np.where(second < 0, first, second)])
        return table[:, self._band_numbers, ends].mean(1)[:, self._order]
