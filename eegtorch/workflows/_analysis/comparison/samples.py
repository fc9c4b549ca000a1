"""From a corpus to one vector of features for each subject, side and condition."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from eegtorch._channels import positions
from eegtorch._errors import InputError
from eegtorch.data import Copies, Corpus, Entry, Preprocessing, Recording, natural_key
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.comparison.bias import DRAWS, Measurement, Values
from eegtorch.workflows._analysis.comparison.design import Cell, Contrast, Design
from eegtorch.workflows._analysis.comparison.features import Features, variants_of
from eegtorch.workflows._analysis.comparison.graphs import graph_values
from eegtorch.workflows._analysis.comparison.lengths import Share, equal_shares, long_enough
from eegtorch.workflows._analysis.comparison.pieces import (
    Gauge,
    Gauged,
    Kept,
    Piece,
    Purpose,
    Stored,
    Storer,
    load_piece,
)
from eegtorch.workflows._analysis.comparison.sessions import (
    cells_with_sessions,
    first_sessions,
    pieces_of_recordings,
    sessions_of_trials,
)
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.levels import spectrum_frequencies
from eegtorch.workflows._analysis.measuring import amplitudes_of
from eegtorch.workflows._analysis.preparation import Analysis
from eegtorch.workflows._analysis.quality import NOT_COMPARED, NoiseFloors, QualityAccount
from eegtorch.workflows._analysis.segments import bytes_to_measure
from eegtorch.workflows._analysis.traps import Traps
from eegtorch.workflows._analysis.trials import Trials
from eegtorch.workflows._shared.crew import Crew
from eegtorch.workflows._shared.notes import Notes
from eegtorch.workflows._shared.rounds import Task

_BY_POSITION = ("local", "laplacian")
Key = TypeVar("Key")


def fitted_preprocessing(analysis: Analysis) -> Preprocessing:
    """One rate and one set of channels for all, and only the steps that those allow."""
    steps, settled, notes = analysis.steps, analysis.settled_steps(), analysis.notes
    if settled.fmax and settled.sfreq and settled.fmax >= settled.sfreq / 2:
        notes.add(f"The {settled.fmax:g} Hz low-pass is skipped: the rate is {settled.sfreq:g} Hz.")
        settled = replace(settled, fmax=None)
    names = np.array(settled.channels or (), str)
    placed = np.isfinite(positions(names.tolist())).all(1)
    if settled.reference in _BY_POSITION and not steps.channels and placed.mean() > 0.5:
        text = f"Left out, as the {settled.reference} reference needs their positions"
        notes.name(text, names[~placed])
        settled = replace(settled, channels=names[placed].tolist())
    return settled


def _check_room(corpus: Corpus, samples: int, sfreq: float) -> None:
    """``samples`` may run past an entry's stop, but not into the file's next entry."""
    starts: dict[object, list[float]] = {}
    for entry in corpus.entries:
        starts.setdefault(entry.source, []).append(entry.start or 0)
        if entry.cue_labels or (np.diff(sorted(starts[entry.source])) * sfreq < samples - 1).any():
            raise InputError(
                f"{samples} samples from one start in {entry.name} would run into its next span "
                "or cue; set samples=null to keep to each span."
            )


def peripheral_names(corpus: Corpus) -> tuple[str, ...]:
    name_sets = {
        tuple(
            e.source.peripheral if isinstance(e.source, Recording) else e.reading.peripheral or ()
        )
        for e in corpus.entries
    }
    if len(name_sets) > 1:
        raise InputError("The recordings must all have the same peripheral channels, in one order.")
    return next(iter(name_sets), ())


class Measurements(NamedTuple):
    """One for each variant and, of the first, for each half of the signal and each session.

    ``seconds`` has how much of each cell was measured.
    """

    variants: list[Measurement]
    halves: list[Measurement]
    sessions: list[Measurement]
    spectra: pd.DataFrame
    seconds: list[float]
    segment_seconds: list[float]


class _Means(Generic[Key]):
    """Weighted means that leave NaN out."""

    def __init__(self) -> None:
        self._sums, self._weights = dict[Key, np.ndarray](), dict[Key, np.ndarray]()

    def add(self, key: Key, values: np.ndarray, weight: float) -> None:
        weights = np.where(np.isfinite(values), weight, 0)
        self._sums[key] = self._sums.get(key, 0) + np.where(weights, values, 0) * weights
        self._weights[key] = self._weights.get(key, 0) + weights

    def means(self) -> dict[Key, np.ndarray]:
        with np.errstate(invalid="ignore"):
            return {key: total / self._weights[key] for key, total in self._sums.items()}


class Sampler:
    """Prepares every recording first, and then measures equal shares of them."""

    def __init__(
        self,
        study: Study,
        steps: Preprocessing,
        peripheral: Sequence[str],
        notes: Notes,
    ) -> None:
        has_head = any(MEASURES[name].kind == "head" for name in study.measures)
        later = str(steps.reference) if has_head and steps.reference in _BY_POSITION else None
        self._features = Features(study, steps, peripheral, later)
        self._steps = replace(steps, reference=None) if later else steps
        self._study, self._notes = study, notes
        self._kept: list[Kept] = []
        self._entries: Sequence[Entry] = ()
        self.account = QualityAccount(
            steps, self._features.bands, "Flat channels are left out of their recording's values"
        )
        self.account.amplitudes.update(
            amplitudes_of(study.measures, study.options, steps.sfreq or 0, self._features.bands)
        )
        self.traps = Traps(study.measures, self._features.bands, steps.fmax)
        self.floors = NoiseFloors(self._features.of_pairs, self._features.bands)

    def prepare(self, analysis: Analysis, crew: Crew, contrast: Contrast) -> list[Cell]:
        """Returns the cells that have any signal."""
        study, notes, corpus = self._study, self._notes, analysis.corpus
        if study.samples and analysis.windowing is None:
            _check_room(corpus, study.samples, self._steps.sfreq or 0)
        copies, self._entries = Copies(), corpus.entries

        def take(stored: Stored) -> None:
            self._kept += stored.kept
            self.account.extend(stored.account)
            copies.extend(stored.copies)

        empty = deepcopy(self.account)
        storer = Storer(study, self._steps, analysis.windowing, contrast, empty, crew.scratch)
        analysis.each_recording(crew, "Preparing", storer.store, take)
        self.account.warn(notes)
        if copied := copies.described():
            notes.add(f"{copied} Each copy counts as a person, so the p-values are too small.")
        if study.equal_lengths:
            keep = long_enough([stored.stock for stored in self._kept], notes)
            self._keep_only(keep, "it has under a fifth of the usual length")
        if study.across and self._kept:
            self._keep_enough_trials(study.across)
        return [stored.stock.cell for stored in self._kept]

    def _keep_only(self, keep: Sequence[bool], reason: str) -> None:
        """A recording is excluded once none of its cells is left."""
        before, self._kept = self._kept, list(compress(self._kept, keep))
        for number in sorted({k.number for k in before} - {k.number for k in self._kept}):
            self.account.exclude(self._entries[number], reason)

    def _keep_enough_trials(self, trials: Trials) -> None:
        if len({(k.stock.length, round(k.segments.offset, 6)) for k in self._kept}) > 1:
            raise InputError(
                "The recordings' trials differ in their length or in their start from the cue; "
                "cut them alike with windows.duration, windows.cues and windows.offset."
            )
        counts = Counter[Cell]()
        for stored in self._kept:
            counts[stored.stock.cell] += stored.stock.segments
        usable = set(compress(counts, trials._usable(list(counts.values()))))
        lost = (f"{cell.side} of {cell.subject}" for cell in counts if cell not in usable)
        self._notes.name("Left out, for having too few trials", lost)
        self._keep_only([k.stock.cell in usable for k in self._kept], "it has too few trials")

    def _pieces(self, used: Sequence[Kept], shares: Sequence[Share]) -> list[Piece]:
        retested = cells_with_sessions(used) if self._study.reliability else set()
        if (trials := self._study.across) is None:
            return pieces_of_recordings(used, shares, retested)
        cells = self._cells_of_trials(used, shares, trials)
        return [*cells, *sessions_of_trials(used, shares, retested)]

    def _cells_of_trials(
        self, used: Sequence[Kept], shares: Sequence[Share], trials: Trials
    ) -> list[Piece]:
        groups = defaultdict[Cell, list[tuple[Kept, Share]]](list)
        for stored, share in zip(used, shares, strict=True):
            if len(share.rows):
                groups[stored.stock.cell].append((stored, share))
        counts = {
            key: sum(len(share.rows) for _, share in members) for key, members in groups.items()
        }
        if trials.count == "equal" and len(set(counts.values())) > 1:
            self._notes.add(
                f"The numbers of trials differ, from {min(counts.values())} to "
                f"{max(counts.values())}, which would bias the measures. So each is the mean over "
                f"sets of {min(counts.values())}."
            )
        elif trials.count == "all" and len(set(counts.values())) > 1:
            self._notes.add(
                "The numbers of trials differ. With trials.count=all, that can give a small p."
            )
        fewest = [min(counts.values())]
        return [
            Piece(members, min(trials._size(counts[key], fewest), counts[key]))
            for key, members in groups.items()
        ]

    def measure(self, crew: Crew, design: Design) -> Measurements:
        """A cell's recordings count by their duration."""
        study, bands = self._study, self._features.bands
        self._keep_only([stored.stock.cell in design.cells for stored in self._kept], NOT_COMPARED)
        used = self._kept
        stocks, sfreq = [stored.stock for stored in used], self._steps.sfreq or 0
        shares = equal_shares(stocks, design, sfreq, study.equal_lengths, self._notes)
        cells, spectra = _Means[Cell](), _Means[Cell]()
        sessions, seconds = _Means[tuple[Cell, str]](), defaultdict[Cell, float](float)
        n_variants = len(variants_of(study))
        rounds = len(used) * len(bands) * n_variants * (1 + DRAWS)

        def take(gauged: Gauged) -> None:
            cell, session = gauged.stock.cell, gauged.stock.session
            if Purpose.RETEST in gauged.purpose:
                sessions.add((cell, session), gauged.values[:, 0], gauged.seconds)
            if Purpose.TESTS in gauged.purpose:
                self.floors.extend(gauged.floors)
                self.traps.extend(gauged.traps)
                cells.add(cell, gauged.values, gauged.seconds)
                spectra.add(cell, gauged.spectrum, gauged.seconds)
                seconds[cell] += gauged.seconds

        pieces, gauge = self._pieces(used, shares), Gauge(self._features, self._steps.fmax, rounds)
        sizes = [piece.samples for piece in pieces]
        most_bytes = bytes_to_measure(max(sizes))
        task = Task("Measuring", pieces, sizes, most_bytes, load_piece, gauge.measure)
        crew.each(task, self._notes, take)
        means = cells.means()
        variants = {cell: values[:, :n_variants] for cell, values in means.items()}
        halves = {cell: values[:, n_variants:] for cell, values in means.items()}
        return Measurements(
            variants=self._measurements(variants, design, self._notes),
            halves=self._measurements(halves, design) if study.reliability else [],
            sessions=self._measurements(first_sessions(sessions.means()), design),
            spectra=_spectra_table(spectra.means(), spectrum_frequencies(sfreq, bands), design),
            seconds=list(seconds.values()),
            segment_seconds=sorted({share.length / sfreq for share in shares}),
        )

    def _measurements(
        self, means: Mapping[Cell, np.ndarray], design: Design, notes: Notes | None = None
    ) -> list[Measurement]:
        """One for each entry along the second axis."""
        if not means:
            return []
        study, index = self._study, self._features.index
        drawn, levels = np.split(np.stack(list(means.values()), 1), [1 + DRAWS])
        packed = Values.of(index, drawn, levels).packed()
        if study.graphs:
            names, of_pairs = self._features.ch_names, self._features.of_pairs
            rows, graphs = graph_values(index, drawn, levels, names, of_pairs, study, notes)
            index = pd.concat([index, rows], ignore_index=True).fillna("")
            packed = np.concatenate([packed, graphs.packed()], -1)
        cells = dict(zip(means, packed.swapaxes(0, 1), strict=True))
        return _side_by_side(index, cells, design, study.debias)


def _spectra_table(
    spectra: Mapping[Cell, np.ndarray], hz: np.ndarray, design: Design
) -> pd.DataFrame:
    cells = sorted(spectra, key=lambda c: (design.sides.index(c.side), natural_key(c.subject)))
    table = pd.DataFrame(cells, columns=["group", "condition", "subject"])
    table = table.loc[table.index.repeat(len(hz))].reset_index(drop=True)
    power = np.concatenate([spectra[cell] for cell in cells])
    table = table.assign(hz=np.tile(hz, len(cells)), power=power)
    return table.drop(columns="group") if design.by_score else table


def _side_by_side(
    index: pd.DataFrame, cells: dict[Cell, np.ndarray], design: Design, debias: bool
) -> list[Measurement]:
    """For each variant, all conditions side by side; NaN where a subject lacks one."""
    absent = np.full_like(next(iter(cells.values())), np.nan)

    def row(side: str, subject: str) -> np.ndarray:
        parts = [cells.get(Cell(side, c, subject), absent) for c in design.conditions]
        return np.concatenate(parts, -1)

    # Each is (variants, packed values, subjects, features).
    sides = [
        np.stack([row(side, subject) for subject in subjects], 2).swapaxes(0, 1)
        for side, subjects in zip(design.sides, design.subjects, strict=True)
    ]
    if design.paired:
        sides = list(np.where(np.isnan(sides).any(0), np.nan, sides))
    whole = pd.concat([index] * len(design.conditions), ignore_index=True)
    whole.insert(3, "condition", np.repeat(design.conditions, len(index)))
    return [
        Measurement(whole, tuple(map(Values.unpacked, variant)), debias)
        for variant in zip(*sides, strict=True)
    ]
