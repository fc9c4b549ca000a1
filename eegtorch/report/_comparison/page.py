"""The report of a comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch.report._comparison.differences import add_tests
from eegtorch.report._comparison.figures import by_subject, effect_name, named, plot_effects, roc_of
from eegtorch.report._comparison.findings import DOUBTS, MOST_ROWS, Findings, add_boxes, for_reading
from eegtorch.report._comparison.result import Comparison
from eegtorch.report._groups import plot_auc_table, plot_roc
from eegtorch.report._page import LONG_TABLE, Card, Page
from eegtorch.report._panels import add_settings, measure_label, panels, readable
from eegtorch.report._quality import add_quality

_FEWEST_NETWORKS, _MOST_EFFECTS, _MOST_SPECTRA = 5, 30, 8
_POOR_RELIABILITY = 0.5
_OF_BIAS = (
    "Connectivity is debiased: what a subject's own signals give when they are made unrelated is "
    "taken out, so 0 means no coupling."
)
_OF_DOUBTS = (
    "Beside a significant one, the table says whether power, signal-to-noise ratio or peak width "
    "also differs, and whether the difference holds after adjusting for them."
)


def _finding(findings: Findings) -> str:
    result = findings.result
    markers, n_tests = result.markers, result._first_tests["significant"].sum()
    clear = markers[markers["significant"]].sort_values("p", kind="stable")
    if clear.empty:
        if n_tests:
            return f"No whole-head marker is significant, but {n_tests:,} pairs or channels are."
        return "Nothing is significant. The effects' intervals show what these data rule out."
    row = clear.iloc[0]
    effect, low, high = row[["effect", "effect_low", "effect_high"]]
    where = f" ({row['condition']})" if row["condition"] else ""
    if "score" in row:
        claim = f"{'rises' if effect > 0 else 'falls'} with {row['score']}"
    elif len(result.groups) > 2:
        claim = f"differs, and is highest in {row['higher']}"
    else:
        (lower,) = set(result.groups) - {row["higher"]}
        claim = f"is higher in {row['higher']} than in {lower}"
        if effect < 0:
            effect, low, high = -effect, -high, -low
    column = "p" if findings.correction == "none" else f"p_{findings.correction}"
    kind = "uncorrected" if findings.correction == "none" else "corrected"
    text = (
        f"{row['feature']}{where} {claim}: {effect_name(markers)} {effect:.2f} (95% CI "
        f"{low:.2f} to {high:.2f}), {kind} p = {row[column]:.2g}."
    )
    if row.get("also_differs"):
        fate = "holds" if row["survives"] else "does not hold"
        text += f" It {fate} after adjusting for {row['also_differs']}, in which they differ too."
    return f"Clearest result: {text}"


def _cards(result: Comparison) -> list[Card]:
    cards = [
        (title, f"{table['significant'].sum():,}", f"of {table['p'].count():,}")
        for title, table in (
            ("Significant markers", result.markers),
            ("Significant tests", result._first_tests),
        )
    ]
    if best := result.best:
        rates = (
            f"sensitivity {best['sensitivity_cv']:.2f}, specificity {best['specificity_cv']:.2f}"
        )
        marker = named(best["feature"], best["condition"])
        cards.append(("Best AUC, in sample", f"{best['auc']:.2f}", marker))
        cards.append(("Choosing the best, cross-validated", f"{best['auc_cv']:.2f}", rates))
    return cards


def _cautions(findings: Findings) -> list[str]:
    cautions, markers = list(findings.result.notes), findings.result.markers
    if findings.correction == "none":
        cautions.append(
            "These tests are not corrected for their number; some pass by chance alone."
        )
    if "reliability" in markers:
        poor = markers[markers["significant"] & (markers["reliability"] < _POOR_RELIABILITY)]
        if len(poor):
            cautions.append(
                f"These significant markers have a split-half reliability under "
                f"{_POOR_RELIABILITY:g}, so they say little about a single person: "
                f"{', '.join(poor['feature'].unique())}."
            )
    return cautions


def _add_effects(page: Page, result: Comparison) -> None:
    page.heading("Whole-head markers")
    markers = result.markers.dropna(subset="p")
    text = (
        "A marker is each subject's median over all pairs or channels; for GFS and graph "
        "measures, its value."
    )
    if "also_differs" in markers:
        bias = _OF_BIAS if "p_measured" in markers else "Connectivity is tested as measured."
        text = f"{text} {bias} {_OF_DOUBTS}"
    page.text(text)
    ranked = markers.sort_values("p", kind="stable")
    shown = ranked.head(_MOST_EFFECTS).sort_index()
    caption = "Effect sizes with uncorrected 95% confidence intervals. Filled dots are significant."
    if len(shown) < len(markers):
        caption += f" These are the {len(shown)} smallest p-values of {len(markers)}."
    with page.figure("effects", caption, 7.5, 0.8 + 0.19 * len(shown)) as figure:
        plot_effects(shown, result.groups, figure.add_subplot())
    columns = ["feature", "condition", "higher", "effect", "p", "p_fdr", "p_max", "p_measured"]
    table = for_reading(
        ranked.head(MOST_ROWS), [*columns, "reliability", "icc", *DOUBTS], result.groups
    )
    page.table(table.head(LONG_TABLE), "The markers with the smallest p; markers.csv has all.")
    if len(table) > LONG_TABLE:
        page.table(table.iloc[LONG_TABLE:], "The further markers.")


def _add_subjects(page: Page, findings: Findings) -> None:
    page.heading("Each subject's markers")
    for measure, rows in findings.result.markers.dropna(subset="p").groupby("measure", sort=False):
        label, condition = measure_label(str(measure)), rows.loc[rows["p"].idxmin(), "condition"]
        caption = f"Each subject's {label}"
        if rows["condition"].nunique() > 1:
            caption += f" in {condition}, the condition with its smallest p"
        caption += ". The p is uncorrected, and a star marks what is significant."
        if findings.covariates:
            caption += " The p is adjusted for the covariates, and the values are not."
        shown = rows[rows["condition"] == condition]
        add_boxes(page, f"subjects {measure}", findings.result, shown, caption)


def _add_spectra(page: Page, result: Comparison) -> None:
    assert result.spectra is not None
    page.heading("Power spectra")
    conditions = list(result.spectra["condition"].unique()[:_MOST_SPECTRA])
    caption = (
        "The mean over channels, averaged in decibels over subjects, with its 95% confidence "
        "interval. Spectra that differ can make connectivity measures differ too."
    )
    with panels(page, "spectra", caption, conditions, aspect=0.7, widest=6) as axes:
        for ax, condition in zip(axes, conditions, strict=True):
            result.plot("spectra", condition=condition, ax=ax)


def _add_post_hoc(page: Page, table: pd.DataFrame, groups: tuple[str, ...]) -> None:
    page.heading("Which groups differ")
    shown = table[table["significant"] & (table["channel"] == "")].head(MOST_ROWS)
    if not len(shown):
        page.text("No two differ in a whole-head marker; post_hoc.csv has every test.")
        return
    is_a = shown["group_a"] == shown["higher"]
    shown = shown.assign(
        lower=shown["group_b"].where(is_a, shown["group_a"]),
        effect=shown["effect"].abs(),
        effect_low=(-shown["effect_high"]).where(is_a, shown["effect_low"]),
        effect_high=(-shown["effect_low"]).where(is_a, shown["effect_high"]),
    )
    columns = ["feature", "condition", "higher", "lower", "effect", "p", "p_holm"]
    page.table(
        for_reading(shown, columns, groups),
        "The two groups that differ, after Holm's correction, within each significant marker. "
        "post_hoc.csv also has the significant pairs and channels.",
    )


def _add_networks(page: Page, table: pd.DataFrame, groups: tuple[str, ...]) -> None:
    page.heading("Networks")
    if not len(table):
        page.text("No pair passes network_edge_p, so there is no network to test.")
        return
    shown = table.head(max(table["significant"].sum(), _FEWEST_NETWORKS))
    columns = ["feature", "condition", "higher", "pairs", "p", "also_differs", "survive"]
    page.table(
        for_reading(shown, [*columns, "channels"], groups),
        f"The {len(shown)} largest of {len(table)} connected sets of pairs. A p is corrected, and "
        "holds for its network as a whole, not for any one pair in it.",
    )


def _add_auc_tables(page: Page, by_measure: Mapping[Any, pd.DataFrame]) -> None:
    names = [measure_label(measure).removesuffix(" (µV²)") for measure in by_measure]
    caption = (
        "AUC on the subjects that chose its direction, and in brackets cross-validated. The first "
        "cannot fall below 0.5; the second does when leaving subjects out flips the direction, "
        "which means that there is no usable difference."
    )
    columns = min(len(names), 3)
    tall = 0.45 * max(rows["band"].nunique() for rows in by_measure.values()) + 0.8
    size: dict[str, Any] = {"columns": columns, "aspect": tall / min(4, 9.6 / columns)}
    with panels(page, "auc", caption, names, bar="AUC in sample", **size) as axes:
        for ax, rows in zip(axes, by_measure.values(), strict=True):
            bands, conditions = (list(rows[key].unique()) for key in ("band", "condition"))
            auc, held_out = (
                rows.pivot(index="band", columns="condition", values=key).loc[bands, conditions]
                for key in ("auc", "auc_cv")
            )
            plot_auc_table(auc, bands, conditions, held_out=held_out, ax=ax, label=None)


def _add_roc_curves(page: Page, result: Comparison, by_measure: Mapping[Any, pd.DataFrame]) -> None:
    """A curve for each band or, with several conditions, for each of those in the best band."""
    varying = "condition" if result.markers["condition"].nunique() > 1 else "band"
    shown = {}
    for measure, rows in by_measure.items():
        title = measure_label(measure).removesuffix(" (µV²)")
        if varying == "condition":
            band = rows.loc[rows["auc"].idxmax(), "band"]
            title, rows = f"{title}, {band}", rows[rows["band"] == band]
        shown[title] = rows
    caption = (
        f"In-sample ROC curves{' of the best band' if varying == 'condition' else ''}, with "
        f"{result.markers['positive'].dropna().iloc[0]} as the positive class. Dots are the "
        "cut-offs nearest the ideal corner."
    )
    with panels(page, "roc", caption, list(shown), columns=min(len(shown), 3)) as axes:
        for ax, rows in zip(axes, shown.values(), strict=True):
            curves = {
                row[varying]: roc_of(by_subject(result.subjects, row, result.groups), row)
                for _, row in rows.iterrows()
            }
            plot_roc(curves, ax=ax)


def _add_roc(page: Page, findings: Findings) -> None:
    page.heading("ROC")
    result = findings.result
    if findings.covariates:
        page.warning(f"The ROC is not adjusted for {', '.join(findings.covariates)}.")
    by_measure = dict(list(result.markers.dropna(subset="auc").groupby("measure", sort=False)))
    _add_roc_curves(page, result, by_measure)
    _add_auc_tables(page, by_measure)
    scores = [name + end for name in ("auc", "sensitivity", "specificity") for end in ("", "_cv")]
    scores.insert(2, "auc_without_outliers")
    ranked = result.markers.sort_values("auc", ascending=False)
    page.table(
        for_reading(ranked, ["feature", "condition", "b_is", "cutoff", *scores], result.groups),
        "Every marker, best first. CV: on subjects held out from the choice of direction and "
        "cut-off.",
    )


def _add_repeats(page: Page, table: pd.DataFrame) -> None:
    page.heading(
        "Segment lengths and added noise" if "with" in table.columns[-1] else "Segment lengths"
    )
    shown = table.head(MOST_ROWS).copy()
    for name in shown.select_dtypes("number"):
        digits = 2 if name.startswith("median") and shown[name].max() > 1 else 5
        shown[name] = [f"{value:.{digits}f}" for value in shown[name]]
    page.table(
        readable(shown),
        "Medians at the first segment length (power in µV²), and the uncorrected p of each "
        f"repetition: {len(shown)} of the {len(table)} rows of repeats.csv.",
    )


def write_comparison_report(
    path: Path, findings: Findings, settings: Mapping[str, Mapping[str, Any]]
) -> None:
    result, tests = findings.result, findings.result._first_tests
    page = Page(f"Comparison: {findings.title}", result.summary, findings.credit)
    page.lead(_finding(findings), _cards(result), _cautions(findings))
    _add_effects(page, result)
    if result.post_hoc is not None:
        _add_post_hoc(page, result.post_hoc, result.groups)
    if result.networks is not None:
        _add_networks(page, result.networks, result.groups)
    if result.repeats is not None:
        _add_repeats(page, result.repeats)
    _add_spectra(page, result)
    _add_subjects(page, findings)
    if tests["p"][tests["channel"] != ""].notna().any():
        add_tests(page, findings)
    if result.best:
        _add_roc(page, findings)
    add_quality(page, result.quality, result.noise_floor, result.groups)
    add_settings(page, settings)
    page.write(path)
