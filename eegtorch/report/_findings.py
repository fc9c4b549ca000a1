"""What the report of a comparison shows, and the parts that its sections share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.functional import MEASURES
from eegtorch.report._groups import plot_boxes
from eegtorch.report._page import Page
from eegtorch.report._panels import panels, readable

MOST_ROWS = 200


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A comparison. ``values`` and ``medians`` hold both sides' (subjects, rows) of ``tests`` and
    of ``markers``; ``curves`` has the ROC of the markers' rows.
    """

    title: str
    credit: str
    groups: tuple[str, str]
    paired: bool
    summary: str
    ch_names: Sequence[str]
    positions: np.ndarray
    tests: pd.DataFrame
    markers: pd.DataFrame
    regions: pd.DataFrame
    repeats: pd.DataFrame | None
    best: Mapping[str, Any]
    values: tuple[np.ndarray, np.ndarray]
    medians: tuple[np.ndarray, np.ndarray]
    curves: Mapping[int, Any]
    alpha: float
    correction: str
    notes: Sequence[str]


def named(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def place_of(row: pd.Series) -> str:
    directed = MEASURES[row["measure"]].directed
    return (" → " if directed else " - ").join(filter(None, row[["channel", "channel_2"]]))


def for_reading(table: pd.DataFrame, columns: list[str], groups: tuple[str, str]) -> pd.DataFrame:
    names = {f"median_{side}": f"median {group}" for side, group in zip("ab", groups, strict=True)}
    names |= {"b_is": f"{groups[1]} is", "cohens_d": "Cohen's d", "p_fdr": "p FDR"}
    chosen = table[[name for name in columns if name in table]].rename(columns=names)
    short = {"auc": "AUC", "cv": "CV", "sensitivity": "sens.", "specificity": "spec."}
    return readable(chosen).rename(columns=lambda c: " ".join(short.get(w, w) for w in c.split()))


def add_boxes(page: Page, found: Findings, rows: pd.DataFrame, caption: str) -> None:
    single = "channel" in rows
    a, b = found.values if single else found.medians
    titles = [
        f"{named(place_of(row) if single else '', row['band'])}\n"
        + named(row["condition"], f"p {row['p']:.2g}")
        + " *" * row["significant"]
        for _, row in rows.iterrows()
    ]
    columns = 4 if single or len(rows) < 4 else len(rows) if len(rows) <= 6 else 5
    with panels(page, caption, titles, columns=columns, aspect=1 if single else 1.3) as axes:
        for n, (ax, (k, row)) in enumerate(zip(axes, rows.iterrows(), strict=True)):
            sides = dict(zip(found.groups, (a[:, k], b[:, k]), strict=True))
            plot_boxes(sides, paired=found.paired, ax=ax)
            ax.set_ylabel(MEASURES[row["measure"]].label if single or n % columns == 0 else "")
