"""What differs between these conditions or groups?"""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch.data import Corpus, Preprocessing, Windowing, as_corpus
from eegtorch.functional import MEASURES
from eegtorch.report import Findings, write_comparison_report
from eegtorch.stats import PAIRED_TESTS
from eegtorch.workflows._analysis.comparison.design import Design, find_contrast, make_design
from eegtorch.workflows._analysis.comparison.features import variants_of
from eegtorch.workflows._analysis.comparison.samples import (
    fitted_preprocessing,
    measure_cells,
    samples_of,
)
from eegtorch.workflows._analysis.comparison.study import Study, load_study
from eegtorch.workflows._analysis.comparison.tables import (
    Sample,
    markers_table,
    regions_table,
    side_by_side,
    subjects_table,
    tests_table,
)
from eegtorch.workflows._analysis.segments import Notes, scalp_positions
from eegtorch.workflows._shared.output import Output

_TABLES = ("tests", "markers", "regions", "subjects", "repeats")
_PRODUCTS = (*(f"{name}.csv" for name in _TABLES), "report.html")
_CORRECTIONS = {"fdr": "FDR correction", "max": "max-statistic correction", "none": "no correction"}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The tables of a comparison; a and b in their columns are the two ``groups``.

    ``tests`` has a row for each pair or channel in each measure, band and condition. ``markers``
    tests each subject's median over them, which ``subjects`` lists, and adds its ROC. ``best``
    scores the choice of the best marker on held-out subjects. ``regions`` counts significant tests
    by hemisphere. With several segment lengths or added noise, ``tests`` holds every repetition,
    ``repeats`` sets them side by side, and the other tables are of the first.
    """

    groups: tuple[str, str]
    paired: bool
    summary: str
    tests: pd.DataFrame = field(repr=False)
    markers: pd.DataFrame = field(repr=False)
    regions: pd.DataFrame = field(repr=False)
    subjects: pd.DataFrame = field(repr=False)
    repeats: pd.DataFrame | None = field(repr=False)
    best: dict[str, Any] = field(repr=False)
    notes: tuple[str, ...] = ()


def _best_marker(markers: pd.DataFrame, medians: Sample, design: Design) -> dict[str, Any]:
    held_out = stats.cross_validated_roc(medians.a, medians.b, paired=design.paired)
    row = markers.loc[markers["auc"].idxmax()]
    chosen = {key: row[key] for key in ("measure", "band", "condition", "feature", "auc")}
    return chosen | {f"{key}_cv": value for key, value in held_out._asdict().items()}


def _summary(tests: pd.DataFrame, markers: pd.DataFrame, design: Design, study: Study) -> str:
    (a, b), (n_a, n_b) = design.sides, map(len, design.subjects)
    who = (
        f"{a} against {b} in {n_a} subjects"
        if design.paired
        else f"{a} ({n_a}) against {b} ({n_b})"
    )
    clearest = markers[markers["significant"]].nsmallest(3, "p")
    named = "; ".join(
        f"{row.feature}{row.condition and f' ({row.condition})'} is higher in {row.higher}"
        for row in clearest.itertuples()
    )
    return (
        f"{who}, by the {design.test.replace('_', '-')} test: {tests['significant'].sum():,} of "
        f"{tests['p'].count():,} tests and {markers['significant'].sum()} of "
        f"{markers['p'].count()} whole-head markers are significant at {study.alpha:g} with "
        f"{_CORRECTIONS[study.correction]}.{named and f' Clearest: {named}.'}"
    )


def _tested(samples: list[Sample], design: Design, study: Study, notes: Notes) -> Comparison:
    tests = [tests_table(sample, design, study) for sample in samples]
    for table, variant in zip(tests, variants_of(study), strict=True):
        for place, (name, value) in enumerate(
            variant.columns.items(), table.columns.get_loc("group_a")
        ):
            table.insert(place, name, value)
    medians = samples[0].medians()
    markers = markers_table(medians, design, study)
    if "auc" not in markers:
        raise InputError(f"Nothing can be tested. {' '.join(notes)}")
    return Comparison(
        design.sides,
        design.paired,
        _summary(tests[0], markers, design, study),
        pd.concat(tests, ignore_index=True),
        markers,
        regions_table(tests[0], study),
        subjects_table(medians, design),
        side_by_side(tests, design) if len(tests) > 1 else None,
        _best_marker(markers, medians, design),
        tuple(notes),
    )


def _findings(
    result: Comparison,
    sample: Sample,
    corpus: Corpus,
    study: Study,
    ch_names: list[str],
    points: np.ndarray,
) -> Findings:
    medians = sample.medians()
    curves = {
        k: stats.roc(medians.a[:, k], medians.b[:, k])
        for k in np.flatnonzero(result.markers["auc"].notna()).tolist()
    }
    return Findings(
        **{key: value for key, value in vars(result).items() if key not in ("tests", "subjects")},
        tests=result.tests.iloc[: len(sample.index)],
        title=study.title or corpus.name,
        credit=corpus.credit,
        ch_names=ch_names,
        positions=points,
        values=(sample.a, sample.b),
        medians=(medians.a, medians.b),
        curves=curves,
        alpha=study.alpha,
        correction=study.correction,
    )


def compare(
    source: Any,
    out: str | Path | None = None,
    *,
    study: str | None = None,
    preprocessing: Preprocessing | None = None,
    windowing: Windowing | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Comparison:
    """Test two conditions or groups; with ``out``, also write the tables and a report there.

    ``source`` is a manifest, a corpus, or a mapping from the two labels to folders, lists of
    recordings or ``{subject: recording}``; a recording is a path, a ``Recording`` or an MNE object.
    Listed objects are different people, unless a paired test is asked for: then they pair in order.
    ``study`` is a published protocol, ``"mental_arithmetic"`` or ``"pd_et"``, whose preprocessing
    applies unless another is given. Windows, if any, are averaged within each subject.

    The ``settings`` are those of the command: ``measure``, ``bands``, ``ratios``, ``options``,
    ``samples``, ``by``, ``contrast``, ``paired``, ``test``, ``method``, ``correction``, ``family``,
    ``alpha``, ``permutations``, ``drop_outliers``, ``seed``, ``noise``, ``noise_bands``,
    ``noise_rms`` and ``title``.
    """
    plan, published = load_study(study, settings)
    output = None if out is None else Output(out, _PRODUCTS, overwrite).guard()
    corpus, notes = as_corpus(source, paired=plan.paired or plan.test in PAIRED_TESTS), Notes()
    if corpus.simulated:
        notes.add("These recordings are simulated; the results say nothing about people.")
    contrast = find_contrast(corpus, plan, notes)
    cells = [cell for entry in corpus.entries for cell in contrast.cells(entry).values()]
    wanted = make_design(cells, contrast, plan, notes).cells
    used = tuple(e for e in corpus.entries if wanted.intersection(contrast.cells(e).values()))
    corpus = replace(corpus, entries=used)
    if corpus.cues:
        windowing = windowing or Windowing()
        windowing = replace(windowing, cues=windowing.cues or corpus.cues)
    steps = fitted_preprocessing(preprocessing or published, corpus, notes)
    ch_names = list(steps.channels or ())
    points = scalp_positions(ch_names, corpus.entries[0], notes)
    notes.name(
        "Whole-head markers depend on the channels' order for measures whose sign is a direction",
        (name for name in plan.measures if MEASURES[name].directed and MEASURES[name].signed),
    )

    index, measured = measure_cells(corpus, contrast, plan, steps, windowing, notes)
    design = make_design(measured, contrast, plan, notes)
    samples = samples_of(index, measured, design)
    result = _tested(samples, design, plan, notes)
    if output:
        described = {
            "analysis": {key: value for key, value in asdict(plan).items() if key != "options"},
            "options": plan.options,
            "preprocessing": asdict(steps),
            "windows": asdict(windowing) if windowing else {"duration": "whole recording"},
        }
        with output.staged() as staging:
            for name in _TABLES:
                if (table := getattr(result, name)) is not None:
                    write_csv(table, staging / f"{name}.csv")
            findings = _findings(result, samples[0], corpus, plan, ch_names, points)
            write_comparison_report(staging / "report.html", findings, described)
    return result
