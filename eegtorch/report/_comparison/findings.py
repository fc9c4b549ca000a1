"""A comparison as its report needs it, and the parts that the report's sections share."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase

import pandas as pd

from eegtorch.functional import MEASURES
from eegtorch.report._comparison.figures import by_subject, named, plot_subjects
from eegtorch.report._comparison.result import Comparison
from eegtorch.report._page import Page
from eegtorch.report._panels import panels, readable

MOST_ROWS = 200
# Beside each finding of coupling: what else could explain it.
DOUBTS = ["also_differs", "survives", "caution"]
_TITLES = {
    "feature": "measure",
    "higher": "higher in",
    "lower": "lower in",
    "cohens_d": "Cohen's d",
    "p_fdr": "p, FDR",
    "p_max": "p, max-statistic",
    "p_network": "p, network",
    "p_holm": "p, Holm",
    "p_measured": "p, not debiased",
    "p_without_outliers": "p without outliers",
    "reliability": "split-half reliability",
    "icc": "test-retest ICC",
    "survives": "holds after adjusting",
    "survive": "pairs that hold after adjusting",
    "cutoff": "cut-off",
    "auc": "AUC",
    "auc_cv": "AUC, CV",
    "auc_without_outliers": "AUC without outliers",
    "sensitivity_cv": "sensitivity, CV",
    "specificity_cv": "specificity, CV",
}


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A ``result``, with the settings that its report mentions."""

    result: Comparison
    title: str
    credit: str
    covariates: Sequence[str]
    alpha: float
    correction: str


def place_of(row: pd.Series) -> str:
    directed = row["channel_2"] and MEASURES[row["measure"]].has_arrows
    return (" → " if directed else " - ").join(filter(None, row[["channel", "channel_2"]]))


def with_interval(row: pd.Series, name: str) -> str:
    if pd.isna(row[name]):
        return ""
    return f"{row[name]:.2f} ({row[f'{name}_low']:.2f} to {row[f'{name}_high']:.2f})"


def for_reading(table: pd.DataFrame, columns: list[str], groups: tuple[str, ...]) -> pd.DataFrame:
    titles = _TITLES | {"b_is": f"{groups[1]} is"}
    for letter, group in zip(ascii_lowercase, groups, strict=False):
        titles[f"median_{letter}"] = f"median {group}"
    chosen = table[[name for name in columns if name in table]]
    for name, title in (("effect", "effect (95% CI)"), ("auc", "AUC (95% CI)")):
        if name in chosen:
            chosen = chosen.assign(**{name: [with_interval(r, name) for _, r in table.iterrows()]})
            titles[name] = title
    if "survives" in chosen:
        chosen = chosen.assign(survives=chosen["survives"].map({True: "yes", False: "no"}))
    return readable(chosen, titles)


def add_boxes(page: Page, name: str, result: Comparison, rows: pd.DataFrame, caption: str) -> None:
    """For these rows of the markers, or of the tests."""
    is_local = "channel" in rows
    values = result.subject_pairs if is_local else result.subjects
    assert values is not None
    titles = []
    for _, row in rows.iterrows():
        star = " *" if row["significant"] else ""
        place = named(place_of(row) if is_local else "", row["band"])
        titles.append(f"{place}\n" + named(row["condition"], f"p = {row['p']:.2g}{star}"))
    columns = 4 if is_local or len(rows) < 4 else len(rows) if len(rows) <= 6 else 5
    with panels(
        page, name, caption, titles, columns=columns, aspect=1 if is_local else 1.3
    ) as axes:
        for number, (ax, (_, row)) in enumerate(zip(axes, rows.iterrows(), strict=True)):
            plot_subjects(by_subject(values, row, result.groups), row, result.paired, ax)
            if number % columns and not is_local:
                ax.set_ylabel("")
