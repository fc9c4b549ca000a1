"""From a corpus to one vector of features for each subject, side and condition."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegtorch._channels import positions
from eegtorch._errors import InputError
from eegtorch.data import Corpus, Pipeline, Preprocessing, Windowing
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.comparison.design import Cell, Contrast, Design
from eegtorch.workflows._analysis.comparison.features import Features, variants_of, with_bursts
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.comparison.tables import Sample
from eegtorch.workflows._analysis.measuring import blamed_on
from eegtorch.workflows._analysis.segments import Notes, by_cue, flat_channels, segments_of
from eegtorch.workflows._shared.progress import progress_bar


def fitted_preprocessing(steps: Preprocessing, corpus: Corpus, notes: Notes) -> Preprocessing:
    """One rate and one set of channels for all, and only the steps that those allow."""
    settled = Pipeline(steps).settled(corpus).preprocessing
    if settled.fmax and settled.sfreq and settled.fmax >= settled.sfreq / 2:
        notes.add(f"The {settled.fmax:g} Hz low-pass is skipped: the rate is {settled.sfreq:g} Hz.")
        settled = replace(settled, fmax=None)
    names = np.array(settled.channels)
    placed = np.isfinite(positions(names.tolist())).all(1)
    if settled.reference == "local" and not steps.channels and placed.mean() > 0.5:
        notes.name("Left out, as the local reference needs their positions", names[~placed])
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


def measure_cells(
    corpus: Corpus,
    contrast: Contrast,
    study: Study,
    steps: Preprocessing,
    windowing: Windowing | None,
    notes: Notes,
) -> tuple[pd.DataFrame, dict[Cell, np.ndarray]]:
    """What the features are, and each cell's ``(variants, features)``, weighted by duration."""
    if study.samples and windowing is None:
        _check_room(corpus, study.samples, steps.sfreq or 0)
    local = steps.reference == "local" and any(MEASURES[m].kind == "head" for m in study.measures)
    features = Features(study, steps.channels or (), local=local)
    steps = replace(steps, reference=None) if local else steps
    sums, seconds, flat = dict[Cell, np.ndarray](), dict[Cell, np.ndarray](), list[str]()
    with progress_bar("Measuring", len(corpus.entries)) as advance:
        for number, entry in enumerate(corpus.entries):
            segments = segments_of(entry, steps, windowing, notes, study.samples)
            advance()
            if segments is None:
                continue
            flat += [f"{name} in {Path(entry.name).name}" for name in flat_channels(segments)]
            for cue, cell in contrast.cells(entry).items():
                part = segments if cue is None else by_cue(segments).get(cue)
                if part is None:
                    continue
                seed = study.seed, number
                with blamed_on(entry.name):
                    values = np.stack(
                        [
                            features.of(with_bursts(part, noise, study.noise_rms, seed), length)
                            for length, noise in variants_of(study)
                        ]
                    )
                weight = len(part.data) * part.duration * ~np.isnan(values)
                sums[cell] = sums.get(cell, 0) + np.nan_to_num(values) * weight
                seconds[cell] = seconds.get(cell, 0) + weight
    notes.name("Flat channels are left out of their recording's values", flat)
    with np.errstate(invalid="ignore"):
        return features.index, {cell: total / seconds[cell] for cell, total in sums.items()}


def samples_of(index: pd.DataFrame, cells: dict[Cell, np.ndarray], design: Design) -> list[Sample]:
    """For each variant, all conditions side by side; NaN where a subject lacks one."""
    absent = np.full_like(next(iter(cells.values())), np.nan)

    def row(side: str, subject: str) -> np.ndarray:
        own = [Cell(side, condition, subject) for condition in design.conditions]
        return np.hstack([cells[cell] if cell in design.cells else absent for cell in own])

    a, b = (
        np.stack([row(side, subject) for subject in subjects], 1)
        for side, subjects in zip(design.sides, design.subjects, strict=True)
    )
    if design.paired:
        a, b = np.where(np.isnan(a + b), np.nan, [a, b])
    whole = pd.concat([index] * len(design.conditions), ignore_index=True)
    whole.insert(3, "condition", np.repeat(design.conditions, len(index)))
    return [Sample(whole, *sides) for sides in zip(a, b, strict=True)]
