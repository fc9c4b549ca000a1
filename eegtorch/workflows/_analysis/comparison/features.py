"""The numbers that a comparison tests, from one recording."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import torch

from eegtorch._errors import InputError
from eegtorch.data import ChannelMap, Preprocessing, Windows
from eegtorch.functional import MEASURES, Band, resolve_bands, segment_length
from eegtorch.stats import hemispheres
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.measuring import (
    MICROVOLTS,
    mean_of_known,
    measured,
    named_bands,
    places_of,
)
from eegtorch.workflows._analysis.segments import is_flat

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
    burst = scipy.signal.windows.tukey(round(_BURST_SECONDS * sfreq), 0.25)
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


def _referenced(segments: Windows, reference: str) -> Windows:
    channels = ChannelMap(Preprocessing(reference=reference), segments.ch_names, "the recording")
    parts = []
    for data, flat in zip(segments.data, is_flat(segments), strict=True):
        channels.set_bads((), np.flatnonzero(flat).tolist())
        parts.append(channels.apply(data))
    return replace(segments, data=np.stack(parts))


class Features:
    """Lays a study's measures out as one vector; ``index`` says what each entry is.

    With a ``reference``, the segments arrive with their common one, which only measures of the
    whole head keep.
    """

    def __init__(self, study: Study, ch_names: Sequence[str], reference: str | None) -> None:
        self.study, self.ch_names, self.reference = study, list(ch_names), reference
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

    def options(self, segments: Windows, n_per_seg: int | None) -> dict[str, Any]:
        options = {**self.study.options, "n_per_seg": n_per_seg, "ratios": self.study.ratios}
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

    def referenced(self, common: Windows) -> Windows:
        return _referenced(common, self.reference) if self.reference else common

    def of(self, common: Windows, n_per_seg: int | None, device: torch.device) -> np.ndarray:
        """The mean over the segments. What involves a flat channel is left out, or NaN."""
        segments = self.referenced(common)
        options = self.options(segments, n_per_seg)
        whole_head = [name for name in self.study.measures if MEASURES[name].kind == "head"]
        others = [name for name in self.study.measures if name not in whole_head]
        found = measured(segments, self.bands, others, options, device)
        found |= measured(common, self.bands, whole_head, options, device)
        parts = []
        for name in self.study.measures:
            measure = MEASURES[name]
            places: Any = measure.places(len(self.ch_names))
            values = found[name] if measure.by_band else found[name][:, :1]
            parts.append(values[..., *places].reshape(len(values), -1))
        # The last column stands for no channel.
        flat, names = np.pad(is_flat(common), ((0, 0), (0, 1))), pd.Index(self.ch_names)
        a, b = (flat[:, names.get_indexer(self.index[key])] for key in ("channel", "channel_2"))
        return mean_of_known(np.where(a | b, np.nan, np.hstack(parts, dtype=float)))
