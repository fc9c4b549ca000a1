"""Tables of held-out predictions, and their scores."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.data import natural_key
from eegtorch.stats import (
    balanced_accuracy,
    classification_scores,
    errors_above_chance,
    interval,
    resampled_scores,
    subject_confusions,
)
from eegtorch.workflows._shared.probabilities import probability_columns, with_prediction
from eegtorch.workflows._training.feature_store import class_numbers
from eegtorch.workflows._training.learner import HeldOut

Classes = tuple[str, ...]
ABOVE_CHANCE = 1.96  # standard errors
_LEVELS = {
    "window": ["window"],
    "recording": ["window", "recording"],
    "subject": ["window", "recording", "subject"],
}


def unit_of(label_level: str) -> str:
    """What the headline score counts."""
    return "subject" if label_level == "subject" else "window"


def held_out_table(
    table: pd.DataFrame, held_out: HeldOut, classes: Classes, repeats: int = 1
) -> pd.DataFrame:
    """A row for each test window of each repeat, indexed by its row in ``table``."""
    result = table.iloc[np.concatenate(held_out.rows)].copy()
    folds = np.repeat(np.arange(len(held_out.rows)), list(map(len, held_out.rows)))
    result["fold"], result["repeat"] = folds + 1, folds * repeats // len(held_out.rows) + 1
    result[probability_columns(classes)] = np.concatenate(held_out.probabilities)
    return with_prediction(result, classes)


def pooled(predictions: pd.DataFrame, level: str, classes: Classes) -> pd.DataFrame:
    """Mean probabilities for each recording or subject, in each repeat."""
    if level == "window":
        return predictions
    keys = ["entry"] * (level == "recording") + ["subject", "label", "repeat"]
    means = predictions.groupby(keys, sort=False)[probability_columns(classes)].mean().reset_index()
    ordered = means.sort_values("subject", key=lambda names: names.map(natural_key), kind="stable")
    return with_prediction(ordered, classes)


def confusions(predictions: pd.DataFrame, classes: Classes) -> np.ndarray:
    truth, predicted = (class_numbers(predictions[key], classes) for key in ("label", "prediction"))
    return subject_confusions(truth, predicted, predictions["subject"].to_numpy(), len(classes))


def plain_score(predictions: pd.DataFrame, classes: Classes) -> float:
    return balanced_accuracy(confusions(predictions, classes).sum(0))


def score_against_chance(counts: np.ndarray, repeats: int) -> dict[str, Any]:
    return {
        "balanced_accuracy": balanced_accuracy(counts.sum(0)),
        "balanced_accuracy_interval": interval(resampled_scores(counts), len(counts)),
        "errors_above_chance": errors_above_chance(counts, repeats),
    }


def _scores(table: pd.DataFrame, classes: Classes, positive: str) -> dict[str, Any]:
    """Those of an average repeat. Averaging the probabilities first would flatter the model."""
    truth, repeats = class_numbers(table["label"], classes), int(table["repeat"].max())
    probabilities, subjects = table[probability_columns(classes)], table["subject"].to_numpy()
    scores = classification_scores(
        truth, probabilities.to_numpy(), subjects, positive=classes.index(positive)
    )
    if repeats > 1:
        scores["count"] //= repeats
        scores["confusion"] = np.divide(scores["confusion"], repeats).tolist()
    return scores


def variant_scores(
    predictions: pd.DataFrame, classes: Classes, label_level: str, positive: str
) -> dict[str, Any]:
    """Scores at every level that has one label, for each subject, fold and repeat."""
    unit = unit_of(label_level)
    scores: dict[str, Any] = {
        f"by_{level}": _scores(pooled(predictions, level, classes), classes, positive)
        for level in _LEVELS[label_level]
    }
    subjects = sorted(predictions.groupby("subject"), key=lambda item: natural_key(item[0]))
    for key in ("fold", "repeat"):
        parts = (pooled(part, unit, classes) for _, part in predictions.groupby(key))
        scores[f"{key}s"] = [plain_score(part, classes) for part in parts]
    return scores | {
        "balanced_accuracy": scores[f"by_{unit}"]["balanced_accuracy"],
        "subjects": {name: plain_score(part, classes) for name, part in subjects},
    }


def class_pairs(table: pd.DataFrame, classes: Classes) -> list[dict[str, Any]]:
    """For each two classes, how often the likelier of the two is right among their members."""
    found = []
    for pair in itertools.combinations(classes, 2):
        own = table[table["label"].isin(pair)]
        if own["label"].nunique() == 2:
            counts = confusions(with_prediction(own, pair), pair)
            scores = score_against_chance(counts, int(table["repeat"].max()))
            found.append({"classes": list(pair), **scores})
    return found
