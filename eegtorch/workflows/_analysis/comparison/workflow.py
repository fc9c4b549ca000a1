"""What differs between these conditions or groups?"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from eegtorch import stats
from eegtorch._errors import InputError
from eegtorch._settings import tracked
from eegtorch.data import Preprocessing, Reading, Windowing
from eegtorch.functional import MEASURES
from eegtorch.report import Comparison, Findings, write_comparison_report
from eegtorch.stats import PAIRED_TESTS
from eegtorch.workflows._analysis.comparison.bias import Measurement
from eegtorch.workflows._analysis.comparison.by_subject import (
    subject_pairs_table,
    subjects_table,
    wide_table,
)
from eegtorch.workflows._analysis.comparison.design import Design, find_contrast, make_design
from eegtorch.workflows._analysis.comparison.explanations import explained, warn_of_explanations
from eegtorch.workflows._analysis.comparison.features import variants_of
from eegtorch.workflows._analysis.comparison.predictors import values_of_cells, with_predictors
from eegtorch.workflows._analysis.comparison.reliability import reliability_columns
from eegtorch.workflows._analysis.comparison.samples import (
    Measurements,
    Sampler,
    fitted_preprocessing,
    peripheral_names,
)
from eegtorch.workflows._analysis.comparison.study import Study, load_study
from eegtorch.workflows._analysis.comparison.tables import (
    markers_table,
    networks_table,
    post_hoc_table,
    regions_table,
    side_by_side,
    tests_table,
)
from eegtorch.workflows._analysis.comparison.testing import Sample
from eegtorch.workflows._analysis.measuring import named_bands
from eegtorch.workflows._analysis.preparation import Analysis, write_tables
from eegtorch.workflows._analysis.quality import QUALITY_TABLES, QualityAccount
from eegtorch.workflows._analysis.traps import Cautions, with_cautions
from eegtorch.workflows._shared.crew import Crew
from eegtorch.workflows._shared.inputs import Group, as_group
from eegtorch.workflows._shared.notes import Notes

_TABLES = (
    "tests",
    "markers",
    "regions",
    "subjects",
    "subjects_wide",
    "subject_pairs",
    "spectra",
    "repeats",
    "post_hoc",
    "networks",
    *QUALITY_TABLES,
)
_PRODUCTS = [f"{name}.csv" for name in _TABLES]
_TEST_NAMES = {
    "signed_rank": "the signed-rank test",
    "rank_sum": "the rank-sum test",
    "kruskal_wallis": "the Kruskal-Wallis test",
    "friedman": "Friedman's test",
    "rank_ancova": "analysis of covariance on ranks",
    "spearman": "Spearman's test",
}
_CORRECTIONS = {
    "fdr": "FDR correction",
    "max": "max-statistic correction",
    "network": "the network-based statistic",
    "none": "no correction",
}


def _best_marker(markers: pd.DataFrame, medians: Sample, design: Design) -> dict[str, Any]:
    if "auc" not in markers:
        return {}
    held_out = stats.cross_validated_roc(*design.positive_last(medians.sides), paired=design.paired)
    row = markers.loc[markers["auc"].idxmax()]
    chosen = {key: row[key] for key in ("measure", "band", "condition", "feature", "auc")}
    chosen["auc"] = float(chosen["auc"])
    return chosen | {f"{key}_cv": value for key, value in held_out._asdict().items()}


def _design_in_words(design: Design, study: Study) -> str:
    sides, sizes = design.sides, list(map(len, design.subjects))
    who = " against ".join(f"{side} ({size})" for side, size in zip(sides, sizes, strict=True))
    if design.paired or design.by_score:
        who = f"{' against '.join(sides)} in {sizes[0]} subjects"
    if design.by_score:
        who = f"Correlation with {who}"
    if design.subject_values and study.covariate_names:
        who += f", adjusted for {', '.join(study.covariate_names)}"
    return f"{who}, by {_TEST_NAMES.get(design.test_name) or f'the {design.test} test'}"


def _counts(tests: pd.DataFrame, markers: pd.DataFrame, study: Study) -> str:
    def share(table: pd.DataFrame, noun: str) -> str:
        return f"{table['significant'].sum():,} of {table['p'].count():,} {noun}"

    level = f"are significant at {study.alpha:g} with"
    of_head = share(markers, "whole-head markers")
    if study.correction != "network":
        return f"{share(tests, 'tests')} and {of_head} {level} {_CORRECTIONS[study.correction]}."
    is_pair = tests["channel_2"] != ""
    others = "" if is_pair.all() else f"{share(tests[~is_pair], 'other tests')} and "
    return (
        f"{share(tests[is_pair], 'pairs')} {level} {_CORRECTIONS['network']}, and "
        f"{others}{of_head} with {_CORRECTIONS['max']}."
    )


def _summary(tests: pd.DataFrame, markers: pd.DataFrame, design: Design, study: Study) -> str:
    verb = "is higher with" if design.by_score else "is higher in"
    if len(design.sides) > 2:
        verb = "is highest in"
    clearest = []
    for _, row in markers[markers["significant"]].nsmallest(3, "p").iterrows():
        where = f" ({row['condition']})" if row["condition"] else ""
        clearest.append(f"{row['feature']}{where} {verb} {row['higher']}")
        if row.get("also_differs"):
            fate = "survives" if row["survives"] else "does not survive"
            clearest[-1] += f" (differing too: {row['also_differs']}; it {fate} adjusting for that)"
    summary = f"{_design_in_words(design, study)}: {_counts(tests, markers, study)}"
    return f"{summary} Clearest: {'; '.join(clearest)}." if clearest else summary


def _post_hoc(
    measurement: Measurement,
    tests: pd.DataFrame,
    markers: pd.DataFrame,
    design: Design,
    study: Study,
) -> pd.DataFrame:
    sample = measurement.tested
    tables = [post_hoc_table(measurement.medians().tested, markers, design, study)]
    if len(rows := np.flatnonzero(tests["significant"] & (tests["channel"] != ""))):
        tables.append(post_hoc_table(sample.chosen(rows), tests.iloc[rows], design, study))
    table = pd.concat(tables, ignore_index=True)
    places = table.reindex(columns=sample.index.columns).astype(object).fillna("")
    return places.join(table.drop(columns=places.columns, errors="ignore"))


def _tested(
    measured: Measurements, design: Design, study: Study, notes: Notes, cautions: Cautions
) -> Comparison:
    samples = measured.variants
    halves, sessions = (
        [m.medians() for m in repeats] for repeats in (measured.halves, measured.sessions)
    )
    tests = [tests_table(sample, design, study) for sample in samples]
    for table, variant in zip(tests, variants_of(study), strict=True):
        for place, (name, value) in enumerate(
            variant.columns.items(), len(samples[0].index.columns)
        ):
            table.insert(place, name, value)
    medians = samples[0].medians()
    markers = markers_table(medians, design, study)
    if markers["p"].isna().all() or (len(design.sides) == 2 and "auc" not in markers):
        raise InputError(f"Nothing can be tested. {' '.join(notes)}")
    markers = markers.assign(**reliability_columns(halves, sessions, design))
    if study.has_coupling:
        markers = explained(markers, medians, design, study)
        tests[0] = explained(tests[0], samples[0], design, study, markers)
        warn_of_explanations(tests[0], markers, study, notes)
    markers, tests[0] = with_cautions(markers, cautions), with_cautions(tests[0], cautions)
    several = len(design.sides) > 2
    regions = regions_table(tests[0], study)
    return Comparison(
        groups=design.groups,
        paired=design.paired,
        summary=_summary(tests[0], markers, design, study),
        tests=pd.concat(tests, ignore_index=True),
        markers=markers,
        regions=regions.iloc[:0] if several else regions,
        subjects=subjects_table(medians, halves, sessions, design),
        subject_pairs=subject_pairs_table(samples[0], design),
        spectra=measured.spectra,
        repeats=side_by_side(tests, design) if len(tests) > 1 else None,
        best=_best_marker(markers, medians.tested, design),
        notes=tuple(notes),
        post_hoc=_post_hoc(samples[0], tests[0], markers, design, study) if several else None,
        networks=networks_table(tests[0]) if study.correction == "network" else None,
    )


def _publish(
    analysis: Analysis,
    account: QualityAccount,
    result: Comparison,
    measured: Measurements,
    design: Design,
    plan: Study,
) -> None:
    assert result.subjects_wide is not None
    covariates = plan.covariate_names if design.subject_values else []
    facts = {
        "summary": result.summary,
        "best": result.best,
        "paired": design.paired,
        "covariates": covariates,
        "conditions": design.conditions,
        "graphs": plan.graph_measures,
        "has_coupling": plan.has_coupling,
        "sessions": len(measured.sessions),
        "tests": int(result._first_tests["p"].count()),
        "markers": int(result.markers["p"].count()),
        "text_columns": list(result.subjects_wide.select_dtypes(exclude="number")),
    }
    sizes = dict(zip(design.sides, map(len, design.subjects), strict=True))
    analysis.keep(
        account,
        result.ch_names,
        result.positions,
        facts,
        groups={} if design.paired or design.by_score else sizes,
        seconds=[min(measured.seconds), max(measured.seconds)],
        segment_seconds=measured.segment_seconds,
    )
    resolved = {
        "bands": named_bands(plan.bands),
        "trials": plan.across,
        "test": design.test_name,
        "paired": design.paired,
        "contrast": design.sides,
    }
    settings = {
        "analysis": plan.that_apply(),
        "trials": plan.across._described() if plan.across else {},
        "options": plan.options,
        **analysis.described(),
    }
    findings = Findings(
        result=result,
        title=plan.title or analysis.corpus.name,
        credit=analysis.corpus.credit,
        covariates=covariates,
        alpha=plan.alpha,
        correction=plan.correction,
    )
    with analysis.published(**vars(plan) | resolved) as staging:
        write_tables(staging, {name: getattr(result, name) for name in _TABLES})
        write_comparison_report(staging / "report.html", findings, settings)


def _compared(analysis: Analysis, crew: Crew, plan: Study) -> Comparison:
    corpus, notes = analysis.corpus, analysis.notes
    if corpus.simulated:
        notes.add("These recordings are simulated; the results say nothing about people.")
    contrast = find_contrast(corpus, plan, notes)
    predictors = values_of_cells(corpus, contrast, plan, notes)
    wanted = with_predictors(
        make_design(predictors, contrast, plan, notes), predictors, plan, notes
    ).cells
    used = tuple(e for e in corpus.entries if wanted.intersection(contrast.cells(e).values()))
    corpus = analysis.corpus = replace(corpus, entries=used)
    if corpus.cues and analysis.windowing is None:
        analysis.windowing = Windowing()
    analysis.cut_at_cues()
    analysis.warn_of_filters(plan.measures, plan.options)
    analysis.use_regions(plan.measures, plan.options)
    steps = analysis.steps = fitted_preprocessing(analysis)
    ch_names = list(steps._place_names)
    points = analysis.positions(ch_names)
    notes.name(
        "Whole-head markers depend on the channels' order for measures whose sign is a direction",
        (name for name in plan.measures if MEASURES[name].directed and MEASURES[name].signed),
    )

    sampler = Sampler(plan, steps, peripheral_names(corpus), notes)
    cells = [cell for cell in sampler.prepare(analysis, crew, contrast) if cell in wanted]
    design = make_design(cells, contrast, plan, notes, sampler.account.exclusions())
    design = with_predictors(design, predictors, plan, notes)
    plan.warn_unused(bool(design.subject_values), analysis.windowing is not None)
    measured = sampler.measure(crew, design)
    result = _tested(measured, design, plan, notes, sampler.traps.warn(notes))
    result = replace(
        result,
        quality=analysis.quality(sampler.account),
        noise_floor=sampler.floors.table(() if design.by_score else design.sides),
        subjects_wide=wide_table(result.subjects, corpus, contrast, design),
        ch_names=ch_names,
        positions=points,
    )
    if analysis.output:
        _publish(analysis, sampler.account, result, measured, design, plan)
    return result


@tracked
def compare(
    source: Any,
    out: str | Path | None = None,
    *,
    study: str | None = None,
    preprocessing: Group[Preprocessing] = None,
    windowing: Group[Windowing] = None,
    reading: Group[Reading] = None,
    device: str | torch.device = "cpu",
    trainer: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Comparison:
    """Test what differs between conditions or groups, or what follows a score.

    Each subject counts once: their recordings of one kind, and their windows, are averaged. Each
    pair or channel in each measure, band and condition then gets a two-sided rank test, and so
    does each subject's median over the head. A group needs three subjects.

    Parameters
    ----------
    source : path, Corpus or mapping
        A manifest, a corpus, or a mapping from the labels to folders, lists of recordings or
        ``{subject: recording}``; a recording is a path, a ``Recording`` or an MNE object. Listed
        objects are different people, unless a paired test is asked for: then they pair in order.
    out : str or Path, optional
        A folder for the tables, as CSV files, ``report.html``, its ``figures``, ``methods.md`` and
        ``run.json``. Without it nothing is written.
    study : {"mental_arithmetic", "pd_et"}, optional
        A published protocol, which replaces the defaults of the settings. A mapping changes its
        preprocessing, and an object replaces it.
    preprocessing : Preprocessing or mapping, optional
        All recordings are also brought to one rate and to the channels that they share.
    windowing : Windowing or mapping, optional
        Measure windows instead of whole recordings. A corpus with cues is always cut at them.
    reading, device, trainer, workers, overwrite
        As in :func:`connectivity`.
    **settings
        Those of the command, listed below.

    Returns
    -------
    Comparison
        The tables, and a summary in words.

    Other Parameters
    ----------------
    measure : str or sequence of str, default "wpli"
        Real measures of pairs or groups, or ``"gfs"``, ``"power"`` in µV², ``"relative_power"``,
        ``"power_ratio"``, ``"peak_frequency"``, ``"aperiodic_slope"``, ``"pac"`` or ``"pac_mvl"``.
    bands, trials, rectify
        As in :func:`connectivity`, but without the trials' ``pairs`` and ``seed_channel``.
    ratios : sequence of str, default ("beta/alpha",)
        The ratios of bands for ``"power_ratio"``.
    options : mapping
        As in :func:`connectivity`, and ``symmetric=True`` for the window's symmetric form, as in
        MATLAB. A list as ``n_per_seg`` repeats the analysis with each length.
    graphs : bool or sequence of str, default False
        Further markers from each subject's graph. ``True`` gives ``"global_efficiency"``,
        ``"strength"``, ``"clustering"`` and ``"path_length"``; a list may also name
        ``"betweenness"``, ``"modularity"`` and ``"small_worldness"``.
    density : float, optional
        The graphs keep this fraction of the strongest edges, unweighted; by default all, weighted.
    samples : int, optional
        Measure just this many samples from each start, bad segments included.
    equal_lengths : bool, default True
        Measure segments of one length, and as many in each group.
    debias : bool, default True
        Test coupling, and the graph measures made from it, beyond what each subject's own signals
        give once they are made unrelated. The published protocols test the values as measured.
    reliability : bool, default True
        Give each marker its split-half reliability and, where a column ``session`` names several
        of a subject, its test-retest ICC. For whole recordings and across trials, that doubles the
        time of measuring.
    by : {"label", "condition"}, optional
        What to compare; by default the labels, unless there is only one.
    contrast : sequence of str, optional
        The labels or conditions to compare, in order; by default all.
    paired : bool, optional
        By default the design is paired if subjects are in several groups.
    covariates : sequence of str
        Columns of the manifest to adjust for, such as ``["age", "sex"]``. Medians, Cohen's d and
        ROC are not adjusted.
    score : str, optional
        A column of numbers to correlate with by Spearman's test, instead of groups.
    test : {"sign", "signed_rank", "rank_sum"}, optional
        By default ``"signed_rank"`` if paired, else ``"rank_sum"``. Three groups or more get
        Friedman's test or the Kruskal-Wallis test.
    method : {"auto", "exact", "normal"}, default "auto"
        How p is found. ``"auto"`` is exact up to 50 subjects.
    correction : {"fdr", "max", "network", "none"}, default "fdr"
        Which p decides ``significant``: Benjamini-Hochberg's, that of the largest statistic over
        the permutations, that of the network-based statistic, or the uncorrected one.
    network_edge_p : float, default 0.01
        Pairs with about this p or less make up the networks.
    family : {"all", "panel"}, default "all"
        Correct over all tests, or within each measure, band and condition.
    alpha : float, default 0.05
        The level of significance.
    permutations : int, default 5000
        The number of shuffles of whole subjects, for ``"max"`` and ``"network"``.
    drop_outliers : bool, default False
        Also test without the values over 1.5 interquartile ranges outside their group's
        quartiles. Corrected p-values always keep every subject.
    seed : int, default 0
        Fixes the permutations, the added noise and the noise floors.
    noise : bool, default False
        Repeat the analysis with bursts of 0.5 s added every 10 s.
    noise_bands : sequence of (float, float), default ((1, 3), (20, 60))
        The bursts' bands in Hz.
    noise_rms : float, default 50
        Their size in µV, within a burst.
    title : str, optional
        The report's title; by default the corpus's name.

    Notes
    -----
    Length alone raises or lowers most measures, so with ``equal_lengths=False`` a difference in
    duration can pass for an effect. With ``correction="network"``, a p holds for a whole network
    and not for a pair in it.

    References
    ----------
    Berkhout 2015 (``"pd_et"``); Zalesky et al. 2010 (the network-based statistic); Airola et al.
    2011 (the held-out AUC)

    Examples
    --------
    The simulated arithmetic weakens alpha:

    >>> from eegtorch.data import simulated
    >>> from eegtorch.workflows import compare
    >>> people = simulated("stress", subjects=8, seconds=8, effect=3)
    >>> found = compare(people, measure="power", bands=["alpha"])
    >>> found.markers[["higher", "p", "significant"]].round(4)
      higher       p  significant
    0   rest  0.0078         True
    """
    plan, published = load_study(study, settings)
    steps = as_group("preprocess", Preprocessing, preprocessing, published)
    plan.check_against(steps)
    crew = Crew("compare", out, device, trainer, workers)

    def analyse() -> Comparison:
        analysis = Analysis(
            source,
            out,
            _PRODUCTS,
            preprocessing=steps,
            reading=reading,
            windowing=windowing,
            device=crew.device,
            overwrite=overwrite,
            paired=plan.paired or plan.test in PAIRED_TESTS,
        )
        return _compared(analysis, crew, plan)

    return crew.run(analyse)
