"""What the three analyses do before they measure, and how they publish."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from eegtorch._channels import TEN_TWENTY, are_regions, positions
from eegtorch._checks import check_keywords
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._settings import unused, warned_of
from eegtorch._wording import one_line
from eegtorch.anatomy import atlas_of, centres_of, lead_field
from eegtorch.data import (
    ChannelMap,
    Entry,
    Pipeline,
    Preprocessing,
    Reading,
    Recording,
    Windowing,
    sharing_filters,
    warn_of_caps,
)
from eegtorch.functional import FIT_RANGE, MEASURES, Band, checked_range
from eegtorch.workflows._analysis.quality import QUALITY_TABLES, QualityAccount
from eegtorch.workflows._analysis.segments import bytes_to_measure
from eegtorch.workflows._shared.crew import Crew
from eegtorch.workflows._shared.inputs import (
    Group,
    as_group,
    check_windows,
    corpus_of,
    fingerprints,
)
from eegtorch.workflows._shared.notes import Notes
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.quality import what_was_analysed
from eegtorch.workflows._shared.regions import head_files, with_components
from eegtorch.workflows._shared.rounds import Task
from eegtorch.workflows._shared.shares import size_and_time_of_files

SKIPPED = "skipped.csv"
_OF_MODELS = ("_granger", "pdc", "dtf")
_FEWEST_BYTES_A_SAMPLE = 2


def _as_windowing(given: Group[Windowing]) -> Windowing | None:
    """No duration means whole recordings."""
    if isinstance(given, Mapping) and given.get("duration") is None:
        check_keywords("windows.", given, Windowing)
        if keys := [key for key, value in given.items() if value]:
            raise InputError(f"windows.{keys[0]} needs windows.duration, in seconds.")
        return None
    return None if given is None else as_group("windows", Windowing, given)


def quality_account(steps: Preprocessing, bands: Sequence[Band]) -> QualityAccount:
    return QualityAccount(steps, bands, "Flat channels have a connectivity of 0")


class _Unreadable(NamedTuple):
    name: str
    error: InputError


def _loaded(entry: Entry) -> Entry | _Unreadable:
    try:
        return replace(entry, source=replace(entry.read(), name=entry.name))
    except InputError as error:
        return _Unreadable(entry.name, error)


def _read_and_prepare(prepare: Callable[..., Any], item: tuple[int, Entry], notes: Notes) -> Any:
    number, entry = item
    loaded = _loaded(entry)
    return loaded if isinstance(loaded, _Unreadable) else prepare(number, loaded, notes)


def _measure_if_read(
    measure: Callable[..., Any], prepared: Any, notes: Notes, device: torch.device
) -> Any:
    return prepared if isinstance(prepared, _Unreadable) else measure(prepared, notes, device)


def _samples_of(
    entries: Sequence[Entry], windowing: Windowing | None
) -> dict[Path | Recording, int]:
    """In the windows of each whole recording. For a file, the most that its size allows."""
    overlap = 1.0
    if windowing and windowing.step:
        overlap = max(windowing.duration / windowing.step, 1)
    samples: dict[Path | Recording, int] = {}
    for entry in entries:
        if isinstance(entry.source, Recording):
            samples[entry.source] = entry.source.data.size
        elif entry.source not in samples:
            samples[entry.source] = size_and_time_of_files(entry)[0] // _FEWEST_BYTES_A_SAMPLE
    return {source: round(overlap * count) for source, count in samples.items()}


class Analysis:
    """One run's recordings, preprocessing ``steps``, windows, device, notes and output folder."""

    def __init__(
        self,
        source: Any,
        out: str | Path | None,
        products: Sequence[str],
        *,
        preprocessing: Group[Preprocessing],
        windowing: Group[Windowing] = None,
        reading: Group[Reading],
        device: str | torch.device,
        overwrite: bool,
        paired: bool = False,
    ) -> None:
        self.steps = as_group("preprocess", Preprocessing, preprocessing)
        self.windowing = _as_windowing(windowing)
        self.device, self.notes, self._source = usable_device(device), Notes(), source
        if out is None:
            unused("nothing is written without out", "overwrite", "title")
        names = [*products, *(f"{name}.csv" for name in QUALITY_TABLES), SKIPPED, "report.html"]
        self._facts: dict[str, Any] = {}
        self._skipped: dict[str, InputError] = {}
        self.output = None if out is None else Output(out, names, overwrite).guard()
        self.corpus = corpus_of(source, reading, paired=paired)
        self._every_entry = self.corpus.entries  # A comparison goes on with some of them.
        if any(entry.trial_labels for entry in self.corpus.entries):
            raise InputError(
                "(X, y, groups) is for training. For an analysis, give {label: {subject: trials}}."
            )

    def _skip(self, name: str, error: InputError) -> None:
        if all(entry.name == name for entry in self.corpus.entries):
            raise error
        self._skipped[name] = error
        named = "" if name in str(error) else f" {name}"
        self.notes.add(f"Skipped{named}: {error}")

    def loaded(self, entry: Entry) -> Entry | None:
        """The entry with its file read, once for all that looks at it; None if that fails."""
        if isinstance(loaded := _loaded(entry), _Unreadable):
            self._skip(*loaded)
            return None
        return loaded

    def each_recording(
        self,
        crew: Crew,
        title: str,
        prepare: Callable[[int, Entry, Notes], Any],
        take: Callable[[Any], None],
        measure: Callable[[Any, Notes, torch.device], Any] | None = None,
    ) -> None:
        """Any process may ``prepare`` a loaded entry and ``measure`` that. This one takes all."""

        def take_or_skip(result: Any) -> None:
            if isinstance(result, _Unreadable):
                self._skip(*result)
            else:
                take(result)

        entries = self.corpus.entries
        samples, spans = _samples_of(entries, self.windowing), Counter(e.source for e in entries)
        task = Task(
            title,
            list(enumerate(entries)),
            [samples[entry.source] // spans[entry.source] for entry in entries],
            bytes_to_measure(max(samples.values(), default=0)),
            partial(_read_and_prepare, prepare),
            partial(_measure_if_read, measure) if measure else None,
        )
        crew.each(task, self.notes, take_or_skip)
        self.check_any_read()

    def check_any_read(self) -> None:
        if self._skipped and all(entry.name in self._skipped for entry in self.corpus.entries):
            raise next(iter(self._skipped.values()))

    def settled_steps(self) -> Preprocessing:
        """With one rate and one set of channels for all recordings that can be read."""
        try:
            return Pipeline(self.steps).settled(self.corpus).preprocessing
        except InputError:
            readable = tuple(entry for entry in self.corpus.entries if self.loaded(entry))
            if not self._skipped or not readable:
                raise
        return Pipeline(self.steps).settled(replace(self.corpus, entries=readable)).preprocessing

    def cut_at_cues(self) -> None:
        """Windows that name no cues take those of the recordings."""
        if self.windowing is not None:
            self.windowing = replace(self.windowing, cues=self.windowing.cues or self.corpus.cues)
            check_windows(self.windowing.cues, self.corpus)

    def warn_of_filters(self, measures: Sequence[str], options: Mapping[str, Any]) -> None:
        steps = self.steps
        is_filtered = any((steps.sfreq, steps.notch, steps.fmin, steps.fmax))
        for name in measures:
            if MEASURES[name].caution:
                self.notes.add(MEASURES[name].caution)
            elif name.endswith(_OF_MODELS) and is_filtered:
                self.notes.add(
                    "Filtering and resampling can reverse the direction of Granger causality, PDC "
                    "and DTF; check it without those steps."
                )
        if any("fit_range" in MEASURES[name].options for name in measures):
            low, high = checked_range("options.fit_range", options.get("fit_range", FIT_RANGE))
            if (steps.fmin or 0) > low / 2 or (steps.fmax or np.inf) < 1.1 * high:
                self.notes.add(
                    f"The filters bend the spectrum within {low:g}-{high:g} Hz, where its "
                    "aperiodic part is fitted. Set options.fit_range well inside their pass band."
                )

    def use_regions(
        self,
        measures: Sequence[str],
        options: Mapping[str, Any],
        same_as: Mapping[str, str] | None = None,
    ) -> None:
        """If they are asked for: each subject's recordings get one filter, or that ``same_as``."""
        if not self.steps.source:
            return
        self.steps = with_components(self.steps, measures, options.get("rank"))
        self.corpus = replace(self.corpus, entries=sharing_filters(self.corpus.entries, same_as))
        warn_of_caps(self.steps, self.corpus)
        for text in warned_of():
            self.notes.add(text, logged=True)
        if self.steps.source == "eloreta" and any(MEASURES[name].is_matrix for name in measures):
            self.notes.add(
                "eLORETA spreads a connection over many pairs of regions, and the strongest of "
                "them is seldom the true one. To place connections, use preprocess.source=lcmv."
            )
        if self.steps.forward is None:  # Once here, and not in each process.
            lead_field(TEN_TWENTY, {}, regions=self.steps.regions)

    def positions(self, ch_names: list[str], peripheral: Sequence[str] = ()) -> np.ndarray:
        """By the channels' names or, where those fail, as the first recording has them."""
        if self.steps.source:
            return centres_of(ch_names, atlas_of(self.steps.regions))
        eeg = [name for name in ch_names if name not in peripheral]
        points = centres_of(eeg) if are_regions(eeg) else positions(eeg)
        readable = filter(None, map(self.loaded, self.corpus.entries))
        if np.isnan(points).any() and not are_regions(eeg) and (entry := next(readable, None)):
            first = entry.read()
            channels = ChannelMap(Preprocessing(), first.ch_names, first.name, first.locations)
            points = channels.points(eeg)
        self.notes.name(
            "These channels have no known position, so they are in the tables but not on the heads",
            (name for name, point in zip(eeg, points, strict=True) if np.isnan(point).any()),
        )
        every = np.full((len(ch_names), 3), np.nan)
        every[~np.isin(ch_names, peripheral)] = points
        return every

    def quality(self, account: QualityAccount) -> pd.DataFrame:
        unreadable = {name: one_line(error) for name, error in self._skipped.items()}
        return account.table(self._every_entry, unreadable)

    def described(self) -> dict[str, Any]:
        """For the report."""
        windows = asdict(self.windowing) if self.windowing else {"duration": "whole recording"}
        return {"preprocessing": asdict(self.steps), "windows": windows}

    def keep(
        self,
        account: QualityAccount,
        ch_names: Sequence[str],
        points: np.ndarray | None,
        result: Mapping[str, Any],
        **analysed: Any,
    ) -> None:
        """For run.json: what the Methods say of the data, and what no table of the result holds."""
        facts = what_was_analysed(self.corpus, self.quality(account), self.notes)
        facts |= {"channels": list(ch_names), "rates": sorted(account.rates), **analysed}
        placed = None if points is None else np.where(np.isnan(points), None, points).tolist()  # type: ignore[call-overload]
        self._facts = {"analysed": facts, "result": {**result, "positions": placed}}

    @contextmanager
    def published(self, **resolved: Any) -> Iterator[Path]:
        """A folder for the products. ``resolved`` are the settings that the analysis decided."""
        assert self.output is not None
        with self.output.staged() as staging:
            yield staging
            if self._skipped:
                errors = [one_line(error) for error in self._skipped.values()]
                table = pd.DataFrame({"file": list(self._skipped), "error": errors})
                write_csv(table, staging / SKIPPED)
            resolved |= {"preprocess": self.steps, "windows": self.windowing, "device": self.device}
            entries = self.corpus.entries
            files = fingerprints(entries, self._source, head_files(self.steps, entries))
            self.output.record(staging, files, resolved, **self._facts)


def write_tables(folder: Path, tables: Mapping[str, pd.DataFrame | None]) -> None:
    for name, table in tables.items():
        if table is not None:
            write_csv(table, folder / f"{name}.csv")
