"""Tables of held-out predictions, and their scores."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.data import natural_key
from eegtorch.stats import class_rocs, probability_scores
from eegtorch.workflows._training.learner import HeldOut
from eegtorch.workflows._training.scoring.within_groups import within_notes, within_scores
from eegtorch.workflows._training.target import Classes, Target

ABOVE_CHANCE = 1.96  # standard errors
_LEVELS = {
    "window": ["window"],
    "recording": ["window", "recording"],
    "subject": ["window", "recording", "subject"],
}


def held_out_table(
    table: pd.DataFrame, held_out: HeldOut, target: Target, repeats: int = 1
) -> pd.DataFrame:
    """A row for each test window of each repeat, indexed by its row in ``table``."""
    result = table.iloc[np.concatenate(held_out.rows)].copy()
    folds = np.repeat(np.arange(len(held_out.rows)), list(map(len, held_out.rows)))
    result["fold"], result["repeat"] = folds + 1, folds * repeats // len(held_out.rows) + 1
    result[target.columns] = np.concatenate(held_out.outputs)
    return target.with_prediction(result)


def pooled(predictions: pd.DataFrame, level: str, target: Target) -> pd.DataFrame:
    """Mean outputs for each recording or subject, in each repeat."""
    if level == "window":
        return predictions
    keys = ["subject", "label", "repeat"]
    if level == "recording":
        keys.insert(0, "entry")
    units = predictions.groupby(keys, sort=False)
    facts = [name for name in ("class", "group") if name in predictions]
    means = units[facts].first().join(units[target.columns].mean()).reset_index()
    ordered = means.sort_values("subject", key=lambda names: names.map(natural_key), kind="stable")
    return target.with_prediction(ordered)


def scores_of(table: pd.DataFrame, target: Target, positive: str | None) -> dict[str, Any]:
    """Those of an average repeat. Averaging the outputs first would flatter the model."""
    scores, repeats = target.all_scores(table, positive), table["repeat"].nunique()
    if repeats > 1:
        scores["count"] //= repeats
        if "confusion" in scores:
            scores["confusion"] = np.divide(scores["confusion"], repeats).tolist()
    return scores


def _probability_scores(units: pd.DataFrame, target: Classes) -> dict[str, Any]:
    return probability_scores(target.numbers(units["label"]), units[target.columns].to_numpy())


def variant_scores(
    predictions: pd.DataFrame, target: Target, label_level: str, positive: str | None
) -> dict[str, Any]:
    """Scores at every level that has one label, for each subject, fold and repeat."""
    unit = target.unit(label_level)
    scores: dict[str, Any] = {
        f"by_{level}": scores_of(pooled(predictions, level, target), target, positive)
        for level in _LEVELS[label_level]
    }
    subjects = sorted(predictions.groupby("subject"), key=lambda item: natural_key(item[0]))
    for key in ("fold", "repeat"):
        parts = (pooled(part, unit, target) for _, part in predictions.groupby(key))
        scores[f"{key}s"] = list(map(target.plain_score, parts))
    if isinstance(target, Classes):
        scores["probabilities"] = _probability_scores(pooled(predictions, unit, target), target)
    return scores | {
        target.key: scores[f"by_{unit}"][target.key],
        "subjects": {name: target.plain_score(part) for name, part in subjects},
    }


def _class_pairs(table: pd.DataFrame, classes: tuple[str, ...]) -> list[dict[str, Any]]:
    """For each two classes, how often the likelier of the two is right among their members."""
    pair_scores = []
    for pair in map(Classes, itertools.combinations(classes, 2)):
        members = table[table["label"].isin(pair.names)]
        if members["label"].nunique() == 2:
            counts = pair.tally(pair.with_prediction(members))
            scores = pair.against_chance(counts, int(table["repeat"].max()))
            pair_scores.append({"classes": list(pair.names), **scores})
    return pair_scores


def described_target(target: Target, label_level: str, positive: str | None) -> dict[str, Any]:
    """How metrics.json begins, with the scores still open."""
    has_classes = isinstance(target, Classes)
    return {
        target.key: None,
        f"{target.key}_interval": None,
        "headline": target.key,
        "chance": target.chance,
        "unit": target.unit(label_level),
        "classes": list(target.names) if has_classes else [],
        "positive": positive if len(target.names) == 2 else None,
        "target": None if has_classes else target.names[0],
        "calibrated": None,
        "uncalibrated": None,
    }


def further_scores(units: pd.DataFrame, target: Target, positive: str | None) -> dict[str, Any]:
    """``units`` has a row for each thing that the headline score counts."""
    if not isinstance(target, Classes):
        return {"within_groups": within_scores(units)}
    return {
        "class_pairs": _class_pairs(units, target.names),
        "probabilities": _probability_scores(units, target),
        "roc": class_rocs(units["label"], units[target.columns].to_numpy(), target.names, positive),
    }


def weak_score_notes(metrics: Mapping[str, Any]) -> list[str]:
    if metrics["target"] is None:
        return [
            f"The model cannot be shown to tell {' from '.join(pair['classes'])}: between the two "
            f"it scores {pair['balanced_accuracy']:.2f}, which guessing could reach on this much "
            "data."
            for pair in metrics["class_pairs"]
            if pair["errors_above_chance"] < ABOVE_CHANCE
        ]
    notes, edges = [], metrics["r2_interval"]
    if not (metrics["r2"] or 0) > 0 or (edges and edges[0] <= 0):
        notes.append(
            f"The model cannot be shown to predict {metrics['target']} better than the mean of its "
            f"training labels does: R² is {metrics['r2'] or 0:.2f}, which guessing could reach on "
            "this much data."
        )
    return notes + within_notes(metrics)
