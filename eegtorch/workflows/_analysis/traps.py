"""Signals in which a measure is known to mislead, found in the signals themselves."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from eegtorch._channels import are_regions
from eegtorch.functional import MEASURES, USUAL_RANK, Band, analytic
from eegtorch.workflows._analysis.levels import band_levels
from eegtorch.workflows._analysis.measuring import COUPLING_METHODS, as_signal
from eegtorch.workflows._analysis.segments import Segments
from eegtorch.workflows._shared.notes import Notes
from eegtorch.workflows._shared.regions import LEAKAGE, OF_FLOW, are_independent, misled_by_leakage

Cautions = dict[tuple[str, str], str]  # by measure and band
_NOTES = {
    "evoked response": "Several channels hold an evoked response. Where its latency or size "
    "varies from trial to trial, they look coupled without any exchange, and shuffling the trials "
    "does not exclude that",
    "overlapping trials": "The trials overlap, so they are fewer than they seem, and even ppc and "
    "wpli2_debiased are above 0 by chance. Surrogates allow for it by rotating the trials' order",
    "unequal noise": "The channels differ in their signal-to-noise ratio. A source that reaches "
    "two of them then seems to flow from the cleaner one, which time_reversed_granger can check",
    "harmonics": "The slow rhythm is no sinusoid: it has a harmonic that is locked to it. Such "
    "sharp or arch-shaped waves give phase-amplitude coupling without a second rhythm",
    "dependent groups": "One group's channels add up to a mix of another's, as after the average "
    "reference on few channels. CaCoh is then 1 whatever the signal; use mic or another reference",
    "leakage": LEAKAGE,
    "dependent regions": "There are more regions than independent signals, so each is a mix of "
    "the others, and what allows for all others cannot be read",
}
_OF_ALL_CHANNELS = ("partial_coherence", "pdc", "dtf")
_UNEQUAL_DB, _EVOKED_P, _DEPENDENT = 3.0, 1e-3, 1 - 1e-6
_LEAST_LOCKING, _ERRORS = 0.15, 5.0
_MOST_VALUES = 2**21  # of a recording, which are enough to see a waveform or a dependence


def _evoked(segments: Segments, bands: Sequence[Band]) -> list[Band]:
    """The bands in which the mean trial of two channels is stronger than chance makes it."""
    x = segments.eeg.data - segments.eeg.data.mean(-1, keepdims=True)
    spectra = scipy.fft.rfft(1e6 * x * np.hanning(x.shape[-1]))
    hz, evoked_bands = scipy.fft.rfftfreq(x.shape[-1], 1 / segments.sfreq), []
    ratios = len(x) * abs(spectra.mean(0)) ** 2 / np.square(abs(spectra)).mean(0).clip(1e-30)
    for band in bands:
        inside = (band.fmin <= hz) & (hz <= band.fmax)
        freedom = inside.sum()  # The taper leaves half of two a bin.
        if (
            freedom
            and (scipy.special.chdtrc(freedom, ratios[:, inside].sum(1)) < _EVOKED_P).sum() > 1
        ):
            evoked_bands.append(band)
    return evoked_bands


def _with_harmonic(segments: Segments, bands: Sequence[Band]) -> list[Band]:
    """The bands whose phase, doubled, is that of twice their frequency in some channel."""
    x, affected_bands = as_signal(_some(segments.eeg)), []
    x = x / x.std(-1, keepdim=True).clamp(min=1e-30)
    for band in bands:
        if 2 * band.fmax >= segments.sfreq / 2:
            continue
        both = [band[1:], (2 * band.fmin, 2 * band.fmax)]
        slow, fast = analytic(x, segments.sfreq, both).unbind(1)
        products = slow.sgn() * slow * fast.conj()
        locking = products.sum((0, 2)).abs() / products.abs().sum((0, 2)).clamp(min=1e-30)
        independent = len(x) * x.shape[-1] / segments.sfreq * (band.fmax - band.fmin)
        if locking.max() > max(_LEAST_LOCKING, _ERRORS / independent**0.5):
            affected_bands.append(band)
    return affected_bands


def _some(segments: Segments) -> np.ndarray:
    _, channels, length = segments.data.shape
    length = min(length, _MOST_VALUES // channels)
    return segments.data[: _MOST_VALUES // (channels * length), :, :length]


def _groups_depend(segments: Segments, options: Mapping[str, Any]) -> bool:
    steps = np.hstack(list(np.diff(_some(segments).astype(float))))
    rank, bases = options.get("rank", USUAL_RANK), []
    for members in options["groups"].values():
        _, sizes, courses = np.linalg.svd(steps[list(members)], full_matrices=False)
        bases.append(courses[sizes > 1e-4 * sizes[0]][:rank])
    pairs = (a @ b.T for a, b in combinations(bases, 2) if len(a) and len(b))
    return any(np.linalg.norm(cosines, 2) > _DEPENDENT for cosines in pairs)


class Traps:
    """Looks at each recording, and then says which measures and bands call for caution."""

    def __init__(
        self, measures: Sequence[str], bands: Sequence[Band], low_pass: float | None
    ) -> None:
        self._measures, self._bands, self._low_pass = measures, bands, low_pass
        self._places = defaultdict[str, dict[tuple[str, str], None]](dict)

    def _add(self, trap: str, measures: Iterable[str], bands: Sequence[Band]) -> None:
        for name in measures:
            names = MEASURES[name].band_names(bands) if bands else []
            self._places[trap] |= dict.fromkeys((name, band) for band in names)

    def look(self, segments: Segments, options: Mapping[str, Any], across_trials: bool) -> None:
        names, bands = self._measures, self._bands
        if across_trials:
            matrices = [name for name in names if MEASURES[name].is_matrix]
            if segments.overlap > 1:
                self._add("overlapping trials", matrices, bands)
            if any(segments.cues):
                self._add("evoked response", matrices, _evoked(segments, bands))
        if of_flow := [name for name in names if name in OF_FLOW]:
            snr = band_levels(segments.eeg, bands, self._low_pass).snr
            spread = np.fmax.reduce(snr, 1) - np.fmin.reduce(snr, 1)
            unequal = [band for band, db in zip(bands, spread, strict=True) if db > _UNEQUAL_DB]
            self._add("unequal noise", of_flow, unequal)
        if of_phase := [name for name in names if name in COUPLING_METHODS]:
            self._add("harmonics", of_phase, _with_harmonic(segments, bands))
        if are_regions(segments.ch_names):
            self._add("leakage", misled_by_leakage(names, options), bands)
            of_all = [name for name in names if name in _OF_ALL_CHANNELS]
            if of_all and not are_independent(_some(segments.eeg)):
                self._add("dependent regions", of_all, bands)
        elif "cacoh" in names and _groups_depend(segments, options):
            self._add("dependent groups", ["cacoh"], bands)

    def extend(self, other: "Traps") -> None:
        for trap, places in other._places.items():
            self._places[trap] |= places

    def warn(self, notes: Notes) -> Cautions:
        cautions: Cautions = {}
        for trap, places in self._places.items():
            notes.name(f"{_NOTES[trap]}. This concerns", (" ".join(place) for place in places))
            for place in places:
                cautions[place] = f"{cautions[place]}; {trap}" if place in cautions else trap
        return cautions


def with_cautions(table: pd.DataFrame, cautions: Cautions) -> pd.DataFrame:
    """A column ``caution``, if there is any. A graph measure has that of its measure."""
    if not cautions:
        return table
    places = zip(table["measure"], table["band"], strict=True)
    return table.assign(caution=[cautions.get((m.split()[0], band), "") for m, band in places])
