"""The report of a comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch.functional import MEASURES
from eegtorch.report._differences import add_tests
from eegtorch.report._findings import MOST_ROWS, Findings, add_boxes, for_reading, named
from eegtorch.report._groups import plot_auc_table, plot_roc
from eegtorch.report._page import Page
from eegtorch.report._panels import add_settings, panels, readable


def _add_markers(page: Page, found: Findings) -> None:
    page.heading("Whole-head markers")
    page.text(
        "A marker is each subject's median over all pairs or channels (for GFS, its value). "
        "Titles give the uncorrected p; a star marks what is significant as stated above."
    )
    for measure, rows in found.markers.dropna(subset="auc").groupby("measure", sort=False):
        condition = rows.loc[rows["auc"].idxmax(), "condition"]
        choice = f" in {condition}, the condition with its best AUC" * (
            rows["condition"].nunique() > 1
        )
        caption = f"Each subject's {MEASURES[str(measure)].label}{choice}."
        add_boxes(page, found, rows[rows["condition"] == condition], caption)


def _add_roc(page: Page, found: Findings) -> None:
    page.heading("ROC")
    by_measure = dict(list(found.markers.dropna(subset="auc").groupby("measure", sort=False)))
    names = [MEASURES[measure].label.removesuffix(" (µV²)") for measure in by_measure]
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
        f"{found.groups[1]} as the positive class. Dots are the cut-offs nearest the ideal corner."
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
    page.headline(
        ("Significant tests", f"{tests['significant'].sum():,}", f"of {tests['p'].count():,}"),
        ("Significant markers", f"{markers['significant'].sum()}", f"of {markers['p'].count()}"),
        ("Best AUC, in sample", f"{best['auc']:.2f}", named(best["feature"], best["condition"])),
        (
            "Choosing the best, cross-validated",
            f"{best['auc_cv']:.2f}",
            f"sensitivity {best['sensitivity_cv']:.2f}, specificity {best['specificity_cv']:.2f}",
        ),
    )
    if found.repeats is not None:
        _add_repeats(page, found.repeats)
    _add_markers(page, found)
    _add_roc(page, found)
    if len(found.regions):
        add_tests(page, found)
    add_settings(page, settings)
    if found.credit:
        page.text(f"Data: {found.credit}")
    page.text("eegtorch is a research tool, not a diagnostic device.")
    page.write(path)
