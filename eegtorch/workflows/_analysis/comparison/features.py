"""The numbers that a comparison tests, from one recording."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import signal
from torch import Tensor

from eegtorch._checks import as_list
from eegtorch._errors import InputError
from eegtorch.data import Preprocessing, Recording, Windows, preprocess
from eegtorch.functional import (
    MEASURES,
    Band,
    band_power,
    gfs,
    power_ratio,
    resolve_bands,
    segment_length,
)
from eegtorch.stats import hemispheres
from eegtorch.workflows._analysis.comparison.study import POWER_MEASURES, POWER_OPTIONS, Study
from eegtorch.workflows._analysis.measuring import (
    MICROVOLTS,
    as_signal,
    named_bands,
    pair_indices,
    pairwise,
    taken,
)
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

    If ``local``, the segments arrive with their common reference, which only GFS keeps.
    """

    def __init__(self, study: Study, ch_names: Sequence[str], *, local: bool) -> None:
        self.study, self.ch_names, self.local = study, list(ch_names), local
        self.bands = named_bands(study.bands)
        wanted = as_list(study.ratios) if "power_ratio" in study.measures else []
        self.ratios = {str(text): self._ratio(str(text)) for text in wanted}
        if "power_ratio" in study.measures and not wanted:
            raise InputError("measure=power_ratio needs ratios, such as ratios=[beta/alpha].")
        self.index = pd.concat(map(self._index, study.measures), ignore_index=True)

    def _ratio(self, text: str) -> list[Band]:
        own, parts = {band.name: band for band in self.bands}, text.split("/")
        if len(parts) != 2:
            raise InputError(f"A ratio is two bands, as in ratios=[beta/alpha], not {text!r}.")
        return [own.get(part.strip()) or named_bands(part)[0] for part in parts]

    def _index(self, measure: str) -> pd.DataFrame:
        names, places = np.array(self.ch_names), dict[str, Any]()
        if measure in MEASURES:
            a, b = pair_indices(measure, len(names))
            region = hemispheres(self.ch_names)[a, b]
            places = {"channel": names[a], "channel_2": names[b], "region": region}
            prefix = f"{MEASURES[measure].label} "
        elif measure == "gfs":
            places, prefix = {"channel": [""], "channel_2": "", "region": ""}, "GFS "
        else:
            region = hemispheres(self.ch_names).diagonal()
            places = {"channel": names, "channel_2": "", "region": region}
            prefix = "relative " * (measure == "relative_power")
        bands = self.ratios if measure == "power_ratio" else [band.name for band in self.bands]
        return pd.concat(
            pd.DataFrame({"measure": measure, "band": band, "feature": prefix + band, **places})
            for band in bands
        )

    def _options(self, x: Tensor, sfreq: float, n_per_seg: int | None) -> dict[str, Any]:
        options = {**self.study.options, "n_per_seg": n_per_seg}
        if options.pop("symmetric", False):
            window = options.get("window", "hamming")
            n = segment_length(x, sfreq, n_per_seg, window)
            try:
                options["window"] = torch.from_numpy(signal.get_window(window, n, fftbins=False))
            except ValueError:
                raise InputError(f"{window!r} is not a SciPy window such as 'hamming'.") from None
        return options

    def _power(self, measure: str, segments: Windows, options: dict[str, Any]) -> Tensor:
        x = MICROVOLTS * torch.tensor(segments.data, dtype=torch.float64)
        options = taken(options, POWER_OPTIONS)
        if measure == "power_ratio":
            above, below = zip(*self.ratios.values(), strict=True)
            return power_ratio(x, segments.sfreq, above, below, **options)
        relative = measure == "relative_power"
        return band_power(x, segments.sfreq, self.bands, relative=relative, **options)

    def of(self, common: Windows, n_per_seg: int | None) -> np.ndarray:
        """The mean over the segments. What involves a flat channel is NaN."""
        segments = _locally_referenced(common) if self.local else common
        x, sfreq, measures = as_signal(segments.data), segments.sfreq, self.study.measures
        options = self._options(x, sfreq, n_per_seg)
        matrices = pairwise(x, sfreq, self.bands, [m for m in measures if m in MEASURES], options)
        parts = []
        for name in measures:
            if name == "gfs":
                values = gfs(as_signal(common.data), sfreq, self.bands, n_per_seg=n_per_seg).numpy()
            elif name in POWER_MEASURES:
                values = self._power(name, segments, options).numpy()
            else:
                a, b = pair_indices(name, len(self.ch_names))
                values = matrices[name][..., a, b]
            parts.append(values.mean(0, dtype=float).ravel())
        flat = flat_channels(common)
        dead = self.index["channel"].isin(flat) | self.index["channel_2"].isin(flat)
        return np.where(dead, np.nan, np.concatenate(parts))
