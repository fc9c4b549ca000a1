"""What :func:`compare` does with one recording, whichever process does it."""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from enum import Flag, auto
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from eegtorch._errors import InputError
from eegtorch.data import Copies, Entry, Preprocessing, Windowing, session_of
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.comparison.bias import DRAWS
from eegtorch.workflows._analysis.comparison.design import Contrast
from eegtorch.workflows._analysis.comparison.features import Features, variants_of, with_bursts
from eegtorch.workflows._analysis.comparison.lengths import Share, Stock
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.levels import N_LEVELS, mean_spectrum
from eegtorch.workflows._analysis.measuring import blamed_on, sparing_compiler, warn_of_estimates
from eegtorch.workflows._analysis.quality import NoiseFloors, QualityAccount
from eegtorch.workflows._analysis.segments import Segments, by_cue, compact, segments_of
from eegtorch.workflows._analysis.traps import Traps
from eegtorch.workflows._analysis.trials import FEWEST_TRIALS, TrialSets, check_enough
from eegtorch.workflows._shared.notes import Notes

_MINOR = ".minor.npy"


class Kept(NamedTuple):
    """Segments whose samples wait in a file, until it is known how much of them to measure."""

    stock: Stock
    number: int
    segments: Segments
    path: Path


class Stored(NamedTuple):
    """What one recording adds to a comparison before it is measured."""

    kept: list[Kept]
    account: QualityAccount
    copies: Copies


@dataclass(frozen=True)
class Storer:
    """Prepares recordings, and leaves their samples in ``folder``. ``account`` stays empty."""

    study: Study
    steps: Preprocessing
    windowing: Windowing | None
    contrast: Contrast
    account: QualityAccount
    folder: Path

    def store(self, number: int, entry: Entry, notes: Notes) -> Stored:
        study, stored = self.study, Stored([], deepcopy(self.account), Copies())
        segments = segments_of(
            entry, self.steps, self.windowing, notes, study.samples, study.rectify
        )
        if isinstance(segments, str):
            stored.account.add_unusable(entry, segments)
            return stored
        if study.across:
            check_enough(segments, entry.name)
        stored.copies.add(entry, segments.data)
        bad = np.isin(segments.ch_names, stored.account.add(entry, segments))
        segments = compact(segments)
        for cue, cell in self.contrast.cells(entry).items():
            if (part := segments if cue is None else by_cue(segments).get(cue)) is not None:
                path = self.folder / f"{number}-{len(stored.kept)}.npy"
                np.save(path, np.where(bad[:, None], 0, part.data) if bad.any() else part.data)
                if part.minor is not None:
                    np.save(path.with_suffix(_MINOR), part.minor)
                    part = replace(part, minor=np.empty(0))
                count, _, length = part.data.shape
                stock = Stock(cell, entry.name, count, length, any(part.cues), session_of(entry))
                stored.kept.append(Kept(stock, number, replace(part, data=np.empty(0)), path))
        return stored


class Purpose(Flag):
    """Whether a piece's values go into the tests, the test-retest ICC, or both."""

    TESTS = auto()
    RETEST = auto()


class Piece(NamedTuple):
    """What is measured at once. Across trials that is a cell or a session, in sets of ``size``."""

    shares: Sequence[tuple[Kept, Share]]
    size: int
    purpose: Purpose = Purpose.TESTS

    @property
    def samples(self) -> int:
        return sum(len(s.rows) * len(k.segments.ch_names) * s.length for k, s in self.shares)


class Loaded(NamedTuple):
    first: Kept
    segments: Segments
    size: int
    purpose: Purpose


def _with_samples(stored: Kept) -> Segments:
    minor = None if stored.segments.minor is None else np.load(stored.path.with_suffix(_MINOR))
    return replace(stored.segments, data=np.load(stored.path), minor=minor)


def load_piece(piece: Piece, notes: Notes) -> Loaded:
    first, *more = (share.of(_with_samples(stored)) for stored, share in piece.shares)
    segments = first.followed_by(more) if more else first
    return Loaded(piece.shares[0][0], segments, piece.size, piece.purpose)


class Gauged(NamedTuple):
    """A piece's ``values`` are (values, floors and levels; variants; features).

    With ``reliability``, the last two variants are its halves.
    """

    stock: Stock
    seconds: float
    values: np.ndarray
    spectrum: np.ndarray
    floors: NoiseFloors
    traps: Traps
    purpose: Purpose


def _halves_of(count: int) -> list[slice]:
    return [slice(count // 2), slice(count // 2, None)]


@dataclass(frozen=True)
class Gauge:
    """Measures pieces. The whole comparison takes all pairs of a segment ``rounds`` times."""

    features: Features
    low_pass: float | None
    rounds: int

    def measure(self, loaded: Loaded, notes: Notes, device: torch.device) -> Gauged:
        stock, segments = loaded.first.stock, loaded.segments
        study, bands = self.features.study, self.features.bands
        floors = NoiseFloors(self.features.of_pairs, bands)
        traps = Traps(study.measures, bands, self.low_pass)
        with blamed_on(stock.name), sparing_compiler(segments, self.rounds):
            within = [n for n in study.measures if not (study.across and MEASURES[n].is_matrix)]
            options = self.features.options(segments, study.lengths[0])
            warn_of_estimates(segments, bands, within, options, notes)
            referenced = self.features.referenced(segments)
            traps.look(referenced, options, bool(study.across))
            spectrum = mean_spectrum(referenced.eeg, bands)
            del referenced
            values = self._values(loaded, floors, device)
        seconds = len(segments.data) * segments.duration
        return Gauged(stock, seconds, values, spectrum, floors, traps, loaded.purpose)

    def _sets(self, segments: Segments, size: int, device: torch.device) -> TrialSets | None:
        features = self.features
        if (trials := features.study.across) is None:
            return None
        return TrialSets(trials, features.referenced(segments), size, features.bands, device)

    def _measured_halves(self, segments: Segments, size: int, device: torch.device) -> np.ndarray:
        """Of one segment, or of trials. They are NaN if too short for a measure."""
        features, length = self.features, self.features.study.lengths[0]
        with suppress(InputError):
            if not features.study.across:
                halves = segments.in_pieces(segments.data.shape[-1] // 2)
                return features.of(halves, length, device, None, _halves_of(2))[0]
            if size >= 2 * FEWEST_TRIALS:
                each = map(segments.chosen, _halves_of(len(segments.data)))
                return np.concatenate(
                    [
                        features.of(h, length, device, self._sets(h, size // 2, device))[0]
                        for h in each
                    ]
                )
        return np.full((2, 1 + DRAWS, len(features.index)), np.nan)

    def _values(self, loaded: Loaded, floors: NoiseFloors, device: torch.device) -> np.ndarray:
        (stored, segments, size, purpose), features = loaded, self.features
        study, parts = features.study, [slice(None)]
        wants_halves = study.reliability and Purpose.TESTS in purpose
        if wants_halves and not study.across and len(segments.data) > 1:
            parts += _halves_of(len(segments.data))  # Their values are at hand.
        variants, halves = list[np.ndarray](), list[np.ndarray]()
        for noise, alike in groupby(variants_of(study), attrgetter("noise")):
            noisy = with_bursts(segments, noise, study.noise_rms, (study.seed, stored.number))
            sets = self._sets(noisy, size, device)
            for variant in alike:
                (drawn, *of_parts), by_chance = features.of(
                    noisy, variant.n_per_seg, device, sets, parts
                )
                if not variants:
                    halves = of_parts
                    floors.add(by_chance, segments, sets, stored.stock.cell.side)
                variants.append(drawn)
        if wants_halves:
            variants.extend(halves or self._measured_halves(segments, size, device))
        levels = np.full((N_LEVELS, len(variants), len(features.index)), np.nan)
        if study.has_coupling:
            levels[:, 0] = features.levels(segments, self.low_pass)
        return np.concatenate([np.stack(variants, 1), levels])
