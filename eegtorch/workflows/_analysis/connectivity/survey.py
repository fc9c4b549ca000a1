"""Measures the recordings one by one, and keeps what describes them all."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import compress
from pathlib import Path

import pandas as pd
import torch

from eegtorch._resources import check_memory
from eegtorch.data import Entry
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.connectivity.by_frequency import (
    SpectraOfTrials,
    comodulograms,
    sensor_coherence,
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
from eegtorch.workflows._analysis.preparation import Analysis
from eegtorch.workflows._analysis.quality import NoiseFloors
from eegtorch.workflows._analysis.segments import Segments, by_cue, compact, is_long, segments_of
from eegtorch.workflows._analysis.traps import Traps
from eegtorch.workflows._analysis.trials import TrialSets, check_enough

_MOST_SPECTROGRAMS = 4
_FLOOR_VALUES, _MOST_DRAWS = 80, 16
_BYTES_TO_TEST, _FEWEST_TO_HALVE = 12, 8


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


class Survey:
    def __init__(self, analysis: Analysis, how: Settings, alpha: float) -> None:
        self.steps, self.notes, self.how, self.alpha = analysis.steps, analysis.notes, how, alpha
        self._analysis, self.count = analysis, len(analysis.corpus.entries)
        self.parts, self.spectrograms = list[Measured](), list[Spectrogram]()
        self.channels: list[list[str]] = []
        self.account = analysis.quality_account(how.bands)
        self.floors = NoiseFloors(how.measures, how.bands)
        self.traps = Traps([*how.measures, *how.others], how.bands, self.steps.fmax)
        self.spectra = SpectraOfTrials(how, self.notes)
        self._tables = defaultdict[str, list[pd.DataFrame]](list)
        self._rng = torch.Generator().manual_seed(how.seed)

    def _by_cue(
        self, segments: Segments, name: str
    ) -> list[tuple[str, Segments, TrialSets | None]]:
        cues, trials = by_cue(segments), self.how.trials
        if trials is None:
            return [(cue, own, None) for cue, own in cues.items()]
        check_enough(segments, name)
        usable = list(compress(cues, trials._usable([len(own.data) for own in cues.values()])))
        lost = (f"{cue or 'all'} in {Path(name).name}" for cue in cues if cue not in usable)
        self.notes.name("Left out, for having too few trials", lost)
        counts = [len(cues[cue].data) for cue in usable]
        sizes = [trials._size(count, counts) for count in counts]
        if trials.count == "equal" and sizes != counts:
            self.notes.add(
                "The cues differ in their numbers of trials, which would bias the measures. So "
                "each is the mean over sets of as many trials as a recording's rarest cue has; "
                "trials.count=all takes a cue's trials at once."
            )
        sets = [TrialSets(trials, cues[cue], size) for cue, size in zip(usable, sizes, strict=True)]
        return [(cue, cues[cue], own) for cue, own in zip(usable, sets, strict=True)]

    def _usable(self, entry: Entry) -> tuple[Segments, list[str]] | None:
        """Its segments without the bad channels, and those. The recording itself is let go."""
        analysis, how = self._analysis, self.how
        if (read := analysis.loaded(entry)) is None:
            return None
        every = segments_of(read, self.steps, analysis.windowing, self.notes, rectify=how.rectify)
        if every is None:
            return None
        bad = self.account.add(read, every)
        segments = compact(every).without(bad)
        if len(segments.eeg.ch_names) < min(len(every.eeg.ch_names), 1 + bool(how.measures)):
            self.notes.add(f"{entry.name} is left out: too many of its channels are marked bad.")
            return None
        self.channels.append(every.ch_names)
        return segments, bad

    def add(self, entry: Entry) -> None:
        if (usable := self._usable(entry)) is None:
            return
        (segments, bad), how = usable, self.how
        _check_surrogates(how, len(segments.ch_names))
        rounds = self.count * len(how.bands) * (1 + how.surrogates)
        with blamed_on(entry.name), sparing_compiler(segments, rounds):
            how = replace(how, options=with_groups(how.options, how.others, segments.ch_names, bad))
            within = [*how.others, *(() if how.trials else how.measures)]
            warn_of_estimates(segments, how.bands, within, how.options, self.notes)
            self.account.amplitudes.update(
                amplitudes_of(within, how.options, segments.sfreq, how.bands)
            )
            for cue, chosen, sets in self._by_cue(segments, entry.name):
                about = {
                    "file": entry.name,
                    "subject": entry.subject,
                    "label": entry.cue_labels.get(cue, entry.label or ""),
                    "condition": entry.condition or "",
                    "cue": cue,
                }
                self.traps.look(chosen, how.options, bool(sets))
                self._add_cue(about, chosen, how, sets)
                if sets:
                    self.spectra.add(about, chosen, sets, bad)
                    self._add_floor(chosen, how, sets)
            if not how.trials:
                self._add_floor(segments, how, None)
            if len(self.spectrograms) < _MOST_SPECTROGRAMS:
                fmax = max(band.fmax for band in how.bands)
                self.spectrograms.append(
                    mean_spectrogram(segments.eeg, Path(entry.name).name, fmax)
                )

    def _add_floor(self, segments: Segments, how: Settings, sets: TrialSets | None) -> None:
        """From one segment, or one set of trials. Few recordings or channels need more draws."""
        channels = len(segments.ch_names)
        if not how.measures or channels < 2:
            return
        if not sets and len(segments.data) > 1:
            segments = segments.chosen([len(segments.data) // 2])
        if _needs_fewer_channels(segments, how):
            segments = segments.without(segments.ch_names[1::2])
        count = min(math.ceil(_FLOOR_VALUES / (self.count * math.comb(channels, 2))), _MOST_DRAWS)
        asked = segments, how.bands, how.measures, how.options, how.device
        draws = [by_chance(*asked, (how.seed, draw), sets) for draw in range(count)]
        self.floors.add(draws, segments, sets)

    def _add_cue(
        self, about: dict[str, str], segments: Segments, how: Settings, sets: TrialSets | None
    ) -> None:
        self.parts.append(
            measure_segments(segments, about, len(self.channels), how, self._rng, sets)
        )
        found = {
            "comodulogram": comodulograms(segments, how, self._rng),
            "peripheral": sensor_coherence(segments, how, self.alpha),
        }
        for name, tables in found.items():
            self._tables[name] += [led_by(about, table) for table in tables]

    def table(self, name: str) -> pd.DataFrame | None:
        return pd.concat(self._tables[name], ignore_index=True) if self._tables[name] else None

    @property
    def ch_names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.channels for name in names))

    @property
    def sensors(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.peripheral))
