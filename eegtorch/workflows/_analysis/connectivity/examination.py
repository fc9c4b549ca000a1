"""What :func:`connectivity` finds in one recording, whichever process looks at it."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from eegtorch._resources import check_memory
from eegtorch.data import Entry, Preprocessing, Windowing
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.connectivity.by_frequency import (
    CueSpectra,
    comodulograms,
    sensor_coherence,
    spectra_of_cue,
)
from eegtorch.workflows._analysis.connectivity.graphs import led_by
from eegtorch.workflows._analysis.connectivity.recording import (
    Measured,
    Settings,
    Spectrogram,
    mean_spectrogram,
    measure_segments,
)
from eegtorch.workflows._analysis.measuring import (
    amplitudes_of,
    blamed_on,
    by_chance,
    sparing_compiler,
    warn_of_estimates,
    with_groups,
)
from eegtorch.workflows._analysis.preparation import quality_account
from eegtorch.workflows._analysis.quality import NoiseFloors, QualityAccount
from eegtorch.workflows._analysis.segments import Segments, by_cue, compact, is_long, segments_of
from eegtorch.workflows._analysis.traps import Traps
from eegtorch.workflows._analysis.trials import TrialSets, check_enough
from eegtorch.workflows._shared.notes import Notes

MOST_SPECTROGRAMS = 4
_FLOOR_VALUES, _MOST_DRAWS = 80, 16
_BYTES_TO_TEST, _FEWEST_TO_HALVE = 12, 8


@dataclass
class Examined:
    """What entry ``number`` adds to a survey. It has no ``ch_names`` if it is left out."""

    number: int
    account: QualityAccount
    floors: NoiseFloors
    traps: Traps
    ch_names: list[str] = field(default_factory=list)
    parts: list[Measured] = field(default_factory=list)
    spectra: list[CueSpectra] = field(default_factory=list)
    tables: dict[str, list[pd.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    spectrogram: Spectrogram | None = None


class Prepared(NamedTuple):
    """The ``segments`` lack the ``bad`` channels. The entry no longer holds its recording."""

    found: Examined
    name: str
    entry: Entry
    segments: Segments | None = None
    bad: tuple[str, ...] = ()


def _check_surrogates(how: Settings, channels: int) -> None:
    """All surrogates of a segment are kept until its p-values are known."""
    cells = channels**2 if how.measures else channels
    needed = how.surrogates * len(how.bands) * cells * (_BYTES_TO_TEST + 8 * len(how.measures))
    check_memory(needed, f"surrogates={how.surrogates} of {channels} channels", "draw fewer")


def _needs_fewer_channels(segments: Segments, how: Settings) -> bool:
    """A floor takes a second copy. Half the channels show it, if a pair rests on no others."""
    is_of_pairs_alone = all("decimate" in MEASURES[name].options for name in how.measures)
    is_large = is_long(segments.data.shape, segments.sfreq)
    return is_of_pairs_alone and is_large and len(segments.ch_names) > _FEWEST_TO_HALVE


def _generator(seed: int, number: int) -> torch.Generator:
    """One for each entry, so that its surrogates do not depend on those drawn before."""
    if number:
        seed = int(np.random.default_rng([seed, number]).integers(2**62))
    return torch.Generator().manual_seed(seed)


def _by_cue(
    segments: Segments, name: str, how: Settings, notes: Notes
) -> list[tuple[str, Segments, int]]:
    """With the size of each cue's sets of trials; 0 unless the measures are across those."""
    cues, trials = by_cue(segments), how.trials
    if trials is None:
        return [(cue, trials_of_cue, 0) for cue, trials_of_cue in cues.items()]
    check_enough(segments, name)
    usable = list(
        compress(cues, trials._usable([len(trials_of_cue.data) for trials_of_cue in cues.values()]))
    )
    lost = (f"{cue or 'all'} in {Path(name).name}" for cue in cues if cue not in usable)
    notes.name("Left out, for having too few trials", lost)
    counts = [len(cues[cue].data) for cue in usable]
    sizes = [trials._size(count, counts) for count in counts]
    if trials.count == "equal" and sizes != counts:
        notes.add(
            "The cues differ in their numbers of trials, which would bias the measures. So "
            "each is the mean over sets of as many trials as a recording's rarest cue has; "
            "trials.count=all takes a cue's trials at once."
        )
    return [(cue, cues[cue], size) for cue, size in zip(usable, sizes, strict=True)]


@dataclass(frozen=True)
class Examiner:
    """Examines each of ``count`` recordings, and keeps nothing of them."""

    steps: Preprocessing
    windowing: Windowing | None
    how: Settings
    alpha: float
    count: int

    def nothing_found(self, number: int = 0) -> Examined:
        how = self.how
        return Examined(
            number,
            quality_account(self.steps, how.bands),
            NoiseFloors(how.measures, how.bands),
            Traps([*how.measures, *how.others], how.bands, self.steps.fmax),
        )

    def prepare(self, number: int, entry: Entry, notes: Notes) -> Prepared:
        examined, name = self.nothing_found(number), entry.name
        left_out = Prepared(examined, name, replace(entry, source=Path(name)))
        every = segments_of(entry, self.steps, self.windowing, notes, rectify=self.how.rectify)
        if isinstance(every, str):
            examined.account.add_unusable(entry, every)
            return left_out
        bad = examined.account.add(entry, every)
        segments = compact(every).without(bad)
        if len(segments.eeg.ch_names) < min(len(every.eeg.ch_names), 1 + bool(self.how.measures)):
            examined.account.exclude(entry, reason := "too many of its channels are marked bad")
            notes.add(f"{name} is left out: {reason}.")
            return left_out
        examined.ch_names = every.ch_names
        return left_out._replace(segments=segments, bad=tuple(bad))

    def measure(self, prepared: Prepared, notes: Notes, device: torch.device) -> Examined:
        examined, name, entry, segments, bad = prepared
        if segments is None:
            return examined
        how, rng = self.how, _generator(self.how.seed, examined.number)
        _check_surrogates(how, len(segments.ch_names))
        rounds = self.count * len(how.bands) * (1 + how.surrogates)
        with blamed_on(name), sparing_compiler(segments, rounds):
            every = [*how.measures, *how.others]
            options = with_groups(how.options, every, segments.wide_names, bad)
            how = replace(how, options=options, device=device)
            within = [*how.others, *(() if how.trials else how.measures)]
            warn_of_estimates(segments, how.bands, within, options, notes)
            examined.account.amplitudes.update(
                amplitudes_of(within, options, segments.sfreq, how.bands)
            )
            for cue, chosen, size in _by_cue(segments, name, how, notes):
                about = {
                    "file": name,
                    "subject": entry.subject,
                    "label": entry.cue_labels.get(cue, entry.label or ""),
                    "condition": entry.condition or "",
                    "cue": cue,
                }
                sets = None
                if how.trials:
                    sets = TrialSets(how.trials, chosen, size, how.bands, device)
                examined.traps.look(chosen, options, bool(sets))
                self._add_cue(examined, about, chosen, how, rng, sets)
                if sets:
                    examined.spectra.append(spectra_of_cue(about, chosen, sets, bad, how))
                    self._add_floor(examined, chosen, how, sets)
            if not how.trials:
                self._add_floor(examined, segments, how, None)
            if examined.number < MOST_SPECTROGRAMS:
                examined.spectrogram = self.spectrogram(segments, name)
        return examined

    def spectrogram(self, segments: Segments, name: str) -> Spectrogram:
        fmax = max(band.fmax for band in self.how.bands)
        return mean_spectrogram(segments.eeg, Path(name).name, fmax)

    def _add_floor(
        self, examined: Examined, segments: Segments, how: Settings, sets: TrialSets | None
    ) -> None:
        """From one segment, or one set of trials. Few recordings or channels need more draws."""
        channels = len(segments.ch_names)
        if not how.measures or channels < 2:
            return
        if not sets and len(segments.data) > 1:
            segments = segments.chosen([len(segments.data) // 2])
        if not sets and _needs_fewer_channels(segments, how):
            segments = segments.without(segments.ch_names[1::2])
        count = min(math.ceil(_FLOOR_VALUES / (self.count * math.comb(channels, 2))), _MOST_DRAWS)
        asked = segments, how.bands, how.measures, how.options, how.device
        draws = [by_chance(*asked, (how.seed, draw), sets) for draw in range(count)]
        examined.floors.add(draws, segments, sets)

    def _add_cue(
        self,
        examined: Examined,
        about: dict[str, str],
        segments: Segments,
        how: Settings,
        rng: torch.Generator,
        sets: TrialSets | None,
    ) -> None:
        examined.parts.append(measure_segments(segments, about, examined.number, how, rng, sets))
        finer = {
            "comodulogram": comodulograms(segments, how, rng),
            "peripheral": sensor_coherence(segments, how, self.alpha),
        }
        for name, tables in finer.items():
            examined.tables[name] += [led_by(about, table) for table in tables]
