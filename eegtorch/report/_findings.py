"""What the report of a comparison shows, and the parts that its sections share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.functional import MEASURES
from eegtorch.report._groups import plot_boxes
from eegtorch.report._page import Page
from eegtorch.report._panels import panels, readable

MOST_ROWS = 200
_MOST_LETTERS_ABREAST = 18


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A comparison. ``values`` and ``medians`` hold each side's (subjects, rows) of ``tests`` and
    of ``markers``; ``curves`` has the ROC of the markers' rows, and ``scores`` each condition's
    values of the ``score``.
    """

    title: str
    credit: str
    groups: tuple[str, ...]
    score: str | None
    scores: Mapping[str, np.ndarray]
    covariates: Sequence[str]
    paired: bool
    summary: str
    ch_names: Sequence[str]
    positions: np.ndarray
    tests: pd.DataFrame
    markers: pd.DataFrame
    regions: pd.DataFrame
    repeats: pd.DataFrame | None
    best: Mapping[str, Any]
    post_hoc: pd.DataFrame | None
    networks: pd.DataFrame | None
    quality: pd.DataFrame
    noise_floor: pd.DataFrame
    values: tuple[np.ndarray, ...]
    medians: tuple[np.ndarray, ...]
    curves: Mapping[int, Any]
    debiased: bool
    alpha: float
    correction: str
    notes: Sequence[str]

    def is_debiased(self, measure: str) -> bool:
        return self.debiased and (measure not in MEASURES or MEASURES[measure].is_coupling)

    def label(self, measure: str) -> str:
        """Of the values that were tested."""
        return f"{label_of(measure)}, debiased" if self.is_debiased(measure) else label_of(measure)

    @property
    def effect_name(self) -> str:
        if len(self.groups) > 2:
            return "Kendall's W" if self.paired else "share of the ranks' variance"
        if self.score or self.covariates:
            return "partial " * bool(self.covariates) + "rank correlation"
        return "rank-biserial"


def label_of(measure: str) -> str:
    """Also of a graph measure, which follows the name of its measure after a space."""
    if measure in MEASURES:
        return MEASURES[measure].label
    name, _, graph = measure.rpartition(" ")
    return f"{MEASURES[name].label} {graph.replace('_', ' ')}"


# Beside each finding of coupling: what else could explain it.
DOUBTS = ["also_differs", "survives", "caution"]


def named(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def place_of(row: pd.Series) -> str:
    directed = row["channel_2"] and MEASURES[row["measure"]].has_arrows
    return (" → " if directed else " - ").join(filter(None, row[["channel", "channel_2"]]))


def for_reading(table: pd.DataFrame, columns: list[str], groups: tuple[str, ...]) -> pd.DataFrame:
    names = {
        f"median_{side}": f"median {group}"
        for side, group in zip(ascii_lowercase, groups, strict=False)
    }
    names |= {
        "b_is": f"{groups[1]} is",
        "cohens_d": "Cohen's d",
        "p_fdr": "p FDR",
        "p_holm": "p Holm",
        "p_measured": "p as measured",
    }
    chosen = table[[name for name in columns if name in table]].rename(columns=names)
    if "survives" in chosen:
        chosen["survives"] = chosen["survives"].map({True: "yes", False: "no"}).fillna("")
    short = {"auc": "AUC", "cv": "CV", "sensitivity": "sens.", "specificity": "spec."}
    return readable(chosen).rename(columns=lambda c: " ".join(short.get(w, w) for w in c.split()))


def add_boxes(page: Page, found: Findings, rows: pd.DataFrame, caption: str) -> None:
    single = "channel" in rows
    sides = found.values if single else found.medians
    titles = [
        f"{named(place_of(row) if single else '', row['band'])}\n"
        + named(row["condition"], f"p {row['p']:.2g}")
        + " *" * row["significant"]
        for _, row in rows.iterrows()
    ]
    columns = 4 if single or len(rows) < 4 else len(rows) if len(rows) <= 6 else 5
    with panels(page, caption, titles, columns=columns, aspect=1 if single else 1.3) as axes:
        for n, (ax, (k, row)) in enumerate(zip(axes, rows.iterrows(), strict=True)):
            own = [values[:, k] for values in sides]
            if found.score:
                ax.scatter(found.scores[row["condition"]], own[0], 9, linewidths=0)
                ax.set_xlabel(found.score)
            else:
                plot_boxes(dict(zip(found.groups, own, strict=True)), paired=found.paired, ax=ax)
                crowded = sum(map(len, found.groups)) > _MOST_LETTERS_ABREAST
                for label in ax.get_xticklabels() if crowded else ():
                    label.set(rotation=25, ha="right", rotation_mode="anchor")
            ax.set_ylabel(found.label(row["measure"]) if single or n % columns == 0 else "")
