"""Has the recordings measured, and keeps what describes them all."""

from collections import defaultdict

import pandas as pd

from eegtorch._wording import collected
from eegtorch.workflows._analysis.connectivity.by_frequency import SpectraOfTrials
from eegtorch.workflows._analysis.connectivity.examination import (
    MOST_SPECTROGRAMS,
    Examined,
    Examiner,
)
from eegtorch.workflows._analysis.connectivity.recording import Measured, Settings, Spectrogram
from eegtorch.workflows._analysis.preparation import Analysis
from eegtorch.workflows._shared.crew import Crew
from eegtorch.workflows._shared.notes import Notes


class Survey:
    def __init__(self, analysis: Analysis, how: Settings, alpha: float) -> None:
        self.notes, self.how, self.alpha, self._analysis = analysis.notes, how, alpha, analysis
        count = len(analysis.corpus.entries)
        self._examiner = Examiner(analysis.steps, analysis.windowing, how, alpha, count)
        empty = self._examiner.nothing_found()
        self.account, self.floors, self.traps = empty.account, empty.floors, empty.traps
        self.parts = list[Measured]()
        self.channels: list[list[str]] = []
        self.spectra = SpectraOfTrials(self.notes)
        self._tables = defaultdict[str, list[pd.DataFrame]](list)
        self._shown: dict[int, Spectrogram | None] = {}  # by the entry's number

    def measure(self, crew: Crew) -> None:
        examiner = self._examiner
        self._analysis.each_recording(
            crew, "Measuring", examiner.prepare, self._add, examiner.measure
        )

    def _add(self, examined: Examined) -> None:
        self.account.extend(examined.account)
        if not examined.ch_names:
            return
        self.channels.append(examined.ch_names)
        self.parts += examined.parts
        self.floors.extend(examined.floors)
        self.traps.extend(examined.traps)
        for spectra in examined.spectra:
            self.spectra.add(spectra)
        for name, tables in examined.tables.items():
            self._tables[name] += tables
        if len(self._shown) < MOST_SPECTROGRAMS:
            self._shown[examined.number] = examined.spectrogram

    def _late_spectrogram(self, number: int) -> Spectrogram | None:
        """Whoever measured it could not know that earlier recordings would be left out."""
        entry = self._analysis.corpus.entries[number]
        with collected():  # It has all been said.
            segments = self._examiner.prepare(number, entry, Notes()).segments
        return None if segments is None else self._examiner.spectrogram(segments, entry.name)

    def spectrograms(self) -> list[Spectrogram]:
        """Of the first recordings that were measured."""
        drawn = (
            spectrogram or self._late_spectrogram(number)
            for number, spectrogram in self._shown.items()
        )
        return [spectrogram for spectrogram in drawn if spectrogram]

    def quality(self) -> pd.DataFrame:
        return self._analysis.quality(self.account)

    def table(self, name: str) -> pd.DataFrame | None:
        return pd.concat(self._tables[name], ignore_index=True) if self._tables[name] else None

    @property
    def ch_names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.channels for name in names))

    @property
    def sensors(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.peripheral))
