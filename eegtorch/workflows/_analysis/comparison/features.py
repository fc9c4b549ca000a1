"""The numbers that a comparison tests, from one recording."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import signal

from eegtorch._errors import InputError
from eegtorch.data import Preprocessing, Recording, Windows, preprocess
from eegtorch.functional import MEASURES, Band, resolve_bands, segment_length
from eegtorch.stats import hemispheres
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.measuring import MICROVOLTS, measured, named_bands, places_of
from eegtorch.workflows._analysis.segments import flat_channels

_BURST_SECONDS, _BURST_PERIOD = 0.5, 10.0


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
    segments: Windows, bands: Sequence[Band], rms: float, seed: Sequence[int]
) -> Windows:
    """Add band-limited noise of ``rms`` µV, independent in each channel, in tapered bursts."""
    if not bands:
        return segments
    data, sfreq = segments.data.astype(float), segments.sfreq
    times = data.shape[-1]
    burst = signal.windows.tukey(round(_BURST_SECONDS * sfreq), 0.25)
    cycle = np.pad(
        burst / np.sqrt(np.mean(burst**2)), (0, round(_BURST_PERIOD * sfreq) - len(burst))
    )
    sample = np.round(segments.onsets * sfreq).astype(int)[:, None, None] + np.arange(times)
    frequency = np.fft.rfftfreq(times, 1 / sfreq)
    for _, fmin, fmax in resolve_bands(bands, sfreq):
        white = np.random.default_rng([*seed, round(100 * fmin)]).standard_normal(data.shape)
        inside = (fmin <= frequency) & (frequency <= fmax)
        noise = np.fft.irfft(np.fft.rfft(white) * inside, times)
        data += cycle[sample % len(cycle)] * noise * (rms / MICROVOLTS / (noise.std() or 1))
    return replace(segments, data=data)


def _locally_referenced(segments: Windows) -> Windows:
    joined = Recording(np.hstack(list(segments.data)), segments.sfreq, segments.ch_names)
    data = preprocess(joined, Preprocessing(reference="local")).data
    return replace(segments, data=np.stack(np.split(data, len(segments.data), 1)))


class Features:
    """Lays a study's measures out as one vector; ``index`` says what each entry is.

    If ``local``, the segments arrive with their common reference, which only measures of the
    whole head keep.
    """

    def __init__(self, study: Study, ch_names: Sequence[str], *, local: bool) -> None:
        self.study, self.ch_names, self.local = study, list(ch_names), local
        self.bands = named_bands(study.bands)
        self.index = pd.concat(map(self._index, study.measures), ignore_index=True)

    def _index(self, name: str) -> pd.DataFrame:
        measure, names = MEASURES[name], pd.Index(self.ch_names)
        table = places_of(name, self.bands, {"ratios": self.study.ratios}, self.ch_names)
        prefix = (
            "relative " * (name == "relative_power") if measure.is_power else f"{measure.label} "
        )
        table.insert(2, "feature", prefix + table["band"])
        a, b = (names.get_indexer(table[key]) for key in ("channel", "channel_2"))
        regions = hemispheres(self.ch_names)[a, np.where(b < 0, a, b)]
        return table.assign(region=np.where(a < 0, "", regions))

    def _options(self, segments: Windows, n_per_seg: int | None) -> dict[str, Any]:
        options = {**self.study.options, "n_per_seg": n_per_seg, "ratios": self.study.ratios}
        if options.pop("symmetric", False):
            window = options.get("window", "hamming")
            n = segment_length(
                torch.empty(0, segments.data.shape[-1]), segments.sfreq, n_per_seg, window
            )
            try:
                options["window"] = torch.from_numpy(signal.get_window(window, n, fftbins=False))
            except ValueError:
                raise InputError(f"{window!r} is not a SciPy window such as 'hamming'.") from None
        return options

    def of(self, common: Windows, n_per_seg: int | None) -> np.ndarray:
        """The mean over the segments. What involves a flat channel is NaN."""
        segments = _locally_referenced(common) if self.local else common
        options = self._options(segments, n_per_seg)
        whole_head = [name for name in self.study.measures if MEASURES[name].kind == "head"]
        others = [name for name in self.study.measures if name not in whole_head]
        found = measured(segments, self.bands, others, options)
        found |= measured(common, self.bands, whole_head, options)
        parts = []
        for name in self.study.measures:
            places: Any = MEASURES[name].places(len(self.ch_names))
            parts.append(found[name][..., *places].mean(0, dtype=float).ravel())
        flat = flat_channels(common)
        dead = self.index["channel"].isin(flat) | self.index["channel_2"].isin(flat)
        return np.where(dead, np.nan, np.concatenate(parts))
