"""The report of a comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch.report._differences import add_tests
from eegtorch.report._findings import (
    DOUBTS,
    MOST_ROWS,
    Findings,
    add_boxes,
    for_reading,
    label_of,
    named,
)
from eegtorch.report._groups import plot_auc_table, plot_roc
from eegtorch.report._page import Page
from eegtorch.report._panels import add_settings, panels, readable
from eegtorch.report._quality import add_quality

_FEWEST_NETWORKS = 5
_OF_BIAS = (
    "Coupling is debiased: what a subject's own signals give when they are made unrelated is taken "
    "out, so 0 means no coupling. Beside a finding, the tables say if power, signal-to-noise or "
    "peak width also differs, and if the finding survives allowing for them."
)


def _add_markers(page: Page, found: Findings) -> None:
    page.heading("Whole-head markers")
    page.text(
        "A marker is each subject's median over all pairs or channels (for GFS and graph "
        "measures, its value). Titles give the uncorrected p; a star marks what is significant as "
        "stated above."
    )
    if "also_differs" in found.markers:
        page.text(_OF_BIAS if found.debiased else "Coupling is tested as measured.")
    for measure, rows in found.markers.dropna(subset="p").groupby("measure", sort=False):
        condition = rows.loc[rows["p"].idxmin(), "condition"]
        choice = f" in {condition}, the condition with its smallest p" * (
            rows["condition"].nunique() > 1
        )
        caption = f"Each subject's {found.label(str(measure))}{choice}."
        if found.covariates:
            caption += " The p allows for the covariates, and the values do not."
        add_boxes(page, found, rows[rows["condition"] == condition], caption)
    columns = [
        "feature",
        "condition",
        "higher",
        "effect",
        "p",
        "p_fdr",
        "p_max",
        "p_measured",
        *DOUBTS,
    ]
    page.table(
        for_reading(found.markers.sort_values("p").head(MOST_ROWS), columns, found.groups),
        f"The markers by their p. Effect size: {found.effect_name}.",
    )


def _add_post_hoc(page: Page, found: Findings, table: pd.DataFrame) -> None:
    page.heading("Which groups differ")
    shown = table[table["significant"] & (table["channel"] == "")].head(MOST_ROWS)
    if not len(shown):
        page.text("No two differ in a whole-head marker; post_hoc.csv has every test.")
        return
    lower = shown["group_a"].where(shown["group_a"] != shown["higher"], shown["group_b"])
    columns = ["feature", "condition", "higher", "lower", "effect", "p", "p_holm"]
    page.table(
        for_reading(shown.assign(lower=lower, effect=shown["effect"].abs()), columns, found.groups),
        "The two groups that differ, after Holm's correction, within each significant marker. "
        "post_hoc.csv also has the significant pairs and channels.",
    )


def _add_networks(page: Page, found: Findings, table: pd.DataFrame) -> None:
    page.heading("Networks")
    if not len(table):
        page.text("No pair passes network_edge_p, so there is no network to test.")
        return
    shown = table.head(max(table["significant"].sum(), _FEWEST_NETWORKS))
    page.table(
        for_reading(
            shown,
            ["feature", "condition", "higher", "pairs", "p", "also_differs", "survive", "channels"],
            found.groups,
        ),
        f"The {len(shown)} largest of {len(table)} connected sets of pairs. A p is corrected, and "
        "holds for its network as a whole, not for any one pair in it.",
    )


def _add_roc(page: Page, found: Findings) -> None:
    page.heading("ROC")
    if found.covariates:
        page.warning(f"The ROC does not allow for {', '.join(found.covariates)}.")
    by_measure = dict(list(found.markers.dropna(subset="auc").groupby("measure", sort=False)))
    names = [label_of(measure).removesuffix(" (µV²)") for measure in by_measure]
    caption = (
        "AUC on the subjects that chose its direction, and in brackets cross-validated. The first "
        "cannot fall below 0.5; the second does when leaving subjects out flips the direction, "
        "which means that there is no usable difference."
    )
    columns = min(len(names), 3)
    tall = 0.45 * max(rows["band"].nunique() for rows in by_measure.values()) + 0.8
    size: dict[str, Any] = {"columns": columns, "aspect": tall / min(4, 9.6 / columns)}
    with panels(page, caption, names, bar="AUC in sample", **size) as axes:
        for ax, rows in zip(axes, by_measure.values(), strict=True):
            bands, conditions = (list(rows[key].unique()) for key in ("band", "condition"))
            auc, held_out = (
                rows.pivot(index="band", columns="condition", values=key).loc[bands, conditions]
                for key in ("auc", "auc_cv")
            )
            plot_auc_table(auc, bands, conditions, held_out=held_out, ax=ax, label=None)
    varying = "condition" if found.markers["condition"].nunique() > 1 else "band"
    if varying == "condition":
        tops = {m: rows.loc[rows["auc"].idxmax(), "band"] for m, rows in by_measure.items()}
        by_measure = {m: rows[rows["band"] == tops[m]] for m, rows in by_measure.items()}
        names = [f"{name}, {band}" for name, band in zip(names, tops.values(), strict=True)]
    caption = (
        f"In-sample ROC curves{' of the best band' * (varying == 'condition')}, with "
        f"{found.markers['positive'].dropna().iloc[0]} as the positive class. Dots are the "
        "cut-offs nearest the ideal corner."
    )
    with panels(page, caption, names, columns=columns) as axes:
        for ax, rows in zip(axes, by_measure.values(), strict=True):
            plot_roc({name: found.curves[k] for k, name in rows[varying].items()}, ax=ax)
    scores = [name + end for name in ("auc", "sensitivity", "specificity") for end in ("", "_cv")]
    scores.insert(2, "auc_without_outliers")
    ranked = found.markers.sort_values("auc", ascending=False)
    page.table(
        for_reading(
            ranked, ["feature", "condition", "p_fdr", "b_is", "cutoff", *scores], found.groups
        ),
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
    path: Path, found: Findings, settings: Mapping[str, Mapping[str, Any]]
) -> None:
    page, best = Page(f"Comparison: {found.title}", found.summary), found.best
    for note in found.notes:
        page.warning(note)
    if found.correction == "none":
        page.warning("These tests are not corrected for their number; some pass by chance alone.")
    tests, markers = found.tests, found.markers
    cards = [
        ("Significant tests", f"{tests['significant'].sum():,}", f"of {tests['p'].count():,}"),
        ("Significant markers", f"{markers['significant'].sum()}", f"of {markers['p'].count()}"),
    ]
    if best:
        rates = (
            f"sensitivity {best['sensitivity_cv']:.2f}, specificity {best['specificity_cv']:.2f}"
        )
        cards += [
            (
                "Best AUC, in sample",
                f"{best['auc']:.2f}",
                named(best["feature"], best["condition"]),
            ),
            ("Choosing the best, cross-validated", f"{best['auc_cv']:.2f}", rates),
        ]
    add_quality(page, found.quality, found.noise_floor, found.groups)
    page.heading("Overview")
    page.headline(*cards)
    if found.networks is not None:
        _add_networks(page, found, found.networks)
    if found.repeats is not None:
        _add_repeats(page, found.repeats)
    _add_markers(page, found)
    if found.post_hoc is not None:
        _add_post_hoc(page, found, found.post_hoc)
    if best:
        _add_roc(page, found)
    if tests["p"][tests["channel"] != ""].notna().any():
        add_tests(page, found)
    add_settings(page, settings)
    if found.credit:
        page.text(f"Data: {found.credit}")
    page.text("eegtorch is a research tool, not a diagnostic device.")
    page.write(path)
