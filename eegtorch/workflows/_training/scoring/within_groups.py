"""Whether a predicted number says more than the diagnosis, the site or the person does."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.data import natural_key
from eegtorch.stats import regression_scores

# The table's columns, and what their values are called in metrics.json.
_GROUPINGS = {"class": "label", "group": "site", "subject": "subject"}
_WORDS = {
    "label": ("the diagnosis or other label", "groups"),
    "site": ("the site", "sites"),
    "subject": ("a difference between people", "subjects"),
}
_LEAST_TO_MENTION = 0.05  # of the variance


def _centred_scores(units: pd.DataFrame, column: str) -> dict[str, Any]:
    """Of the labels and the predictions, each less its mean in the group."""
    both = units[["label", "prediction"]]
    centred = both - both.groupby([units[column], units["repeat"]]).transform("mean")
    truth, predicted = centred.round(10).to_numpy().T
    scores = regression_scores(truth, predicted, units["subject"].to_numpy(), 0)
    wanted = ("r2", "r2_interval", "pearson_r", "pearson_r_interval")
    count = len(units) // units["repeat"].nunique()
    return {key: scores[key] for key in wanted} | {"count": count}


def within_scores(units: pd.DataFrame) -> dict[str, Any]:
    """For each way to group the rows: what the groups explain, and the scores within them."""
    scores, units = {}, units.reset_index(drop=True)
    n_units = len(units) // units["repeat"].nunique()
    for column, name in _GROUPINGS.items():
        if column not in units or not 1 < units[column].nunique() <= n_units / 2:
            continue
        left = units["label"] - units.groupby(column)["label"].transform("mean")
        total = np.var(units["label"])
        scores[name] = _centred_scores(units, column)
        scores[name]["variance_between"] = float(1 - np.var(left) / total) if total else 0.0
        if column != "subject":
            groups = sorted(units.groupby(column), key=lambda item: natural_key(item[0]))
            scores[name]["each"] = {key: _centred_scores(part, column) for key, part in groups}
    return scores


def within_notes(metrics: Mapping[str, Any]) -> list[str]:
    notes = []
    for name, scores in metrics["within_groups"].items():
        r, edges = scores["pearson_r"], scores["pearson_r_interval"]
        has_lead = min(metrics["r2"] or 0, scores["variance_between"]) >= _LEAST_TO_MENTION
        if not has_lead or (edges and edges[0] > 0):
            continue
        cause, groups = _WORDS[name]
        within = "nothing varies" if r is None else f"r is {r:.2f}"
        if edges:
            within += f" (95% interval {edges[0]:.2f} to {edges[1]:.2f})"
        notes.append(
            f"The score may be only {cause}. The {groups} account for "
            f"{scores['variance_between']:.0%} of the variance of {metrics['target']}, and within "
            f"{groups} {within}."
        )
    return notes
