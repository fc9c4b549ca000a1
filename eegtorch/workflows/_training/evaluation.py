"""The cross-validated scores of a training run, and what a reader must know about them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.data import PROTOCOLS, Fold, make_folds, natural_key, shuffled_labels
from eegtorch.stats import balanced_accuracy, classification_scores, confusion
from eegtorch.workflows._shared.probabilities import probability_columns, with_prediction
from eegtorch.workflows._training.feature_store import class_numbers
from eegtorch.workflows._training.learner import HeldOut, Learner
from eegtorch.workflows._training.settings import CrossValidation

_LEVELS = {
    "window": ["window"],
    "recording": ["window", "recording"],
    "subject": ["window", "recording", "subject"],
}
_CALIBRATION_NOTE = (
    "The calibrated score used each test subject's unlabelled data; the uncalibrated one did not."
)
_LEAK_NOTE = (
    "Leaky: windows of the same recordings lie on both sides of the split, so this score "
    "overstates what to expect for a new subject or session."
)


def _held_out_table(
    table: pd.DataFrame, held_out: HeldOut, classes: tuple[str, ...]
) -> pd.DataFrame:
    """A row for each test window, indexed by its row in ``table``."""
    result = table.iloc[np.concatenate(held_out.rows)].copy()
    result["fold"] = np.repeat(np.arange(len(held_out.rows)) + 1, list(map(len, held_out.rows)))
    result[probability_columns(classes)] = np.concatenate(held_out.probabilities)
    return with_prediction(result, classes)


def pooled(predictions: pd.DataFrame, level: str, classes: tuple[str, ...]) -> pd.DataFrame:
    """Mean probabilities for each recording or subject."""
    if level == "window":
        return predictions
    keys = ["subject", "label"] if level == "subject" else ["entry", "subject", "label"]
    means = predictions.groupby(keys, sort=False)[probability_columns(classes)].mean()
    ordered = means.reset_index().sort_values("subject", key=lambda names: names.map(natural_key))
    return with_prediction(ordered, classes)


def _plain_score(predictions: pd.DataFrame, classes: tuple[str, ...]) -> float:
    truth, predicted = (class_numbers(predictions[key], classes) for key in ("label", "prediction"))
    return balanced_accuracy(confusion(truth, predicted, len(classes)))


def _variant_scores(
    predictions: pd.DataFrame, classes: tuple[str, ...], label_level: str, unit: str, positive: str
) -> dict[str, Any]:
    """Scores at every level that has one label, for each subject and for each fold."""
    scores: dict[str, Any] = {}
    for level in _LEVELS[label_level]:
        table = pooled(predictions, level, classes)
        scores[f"by_{level}"] = classification_scores(
            class_numbers(table["label"], classes),
            table[probability_columns(classes)].to_numpy(),
            table["subject"].to_numpy(),
            positive=classes.index(positive),
        )
    subjects = sorted(predictions.groupby("subject"), key=lambda item: natural_key(item[0]))
    folds = predictions.groupby("fold")
    return scores | {
        "balanced_accuracy": scores[f"by_{unit}"]["balanced_accuracy"],
        "subjects": {name: _plain_score(part, classes) for name, part in subjects},
        "folds": [_plain_score(pooled(part, unit, classes), classes) for _, part in folds],
    }


def _describe_folds(table: pd.DataFrame, folds: list[Fold], scores: list[float]) -> list[Any]:
    return [
        {
            "balanced_accuracy": score,
            "train_subjects": sorted(table["subject"].iloc[fold.train].unique(), key=natural_key),
            "test_subjects": sorted(table["subject"].iloc[fold.test].unique(), key=natural_key),
            "test_windows": len(fold.test),
        }
        for fold, score in zip(folds, scores, strict=True)
    ]


def _cross_validate(
    learners: list[Learner], table: pd.DataFrame, folds: list[Fold], prefix: str = ""
) -> dict[str, HeldOut]:
    results: dict[str, HeldOut] = {}
    for learner in learners:
        fallback = results.get("uncalibrated")
        results[learner.store.name] = learner.cross_validate(table, folds, fallback, prefix)
    return results


def _permutation_test(
    learners: list[Learner], table: pd.DataFrame, cv: CrossValidation, unit: str, score: float
) -> dict[str, Any]:
    """Repeat the whole cross-validation on shuffled labels."""
    best, scores = learners[-1], []
    seed, classes = best.fitter.seed, best.spec.classes
    for k in range(1, cv.permutations + 1):
        shuffled = shuffled_labels(table, best.store.label_level, seed + k)
        folds = make_folds(shuffled, cv.protocol, cv.folds, seed)
        sides = [rows for fold in folds for rows in fold]
        alone = all(len(best.store.usable(rows)) == len(rows) for rows in sides)
        results = _cross_validate([best] if alone else learners, shuffled, folds, f"shuffle{k}-")
        predictions = _held_out_table(shuffled, results[best.store.name], classes)
        scores.append(_plain_score(pooled(predictions, unit, classes), classes))
    return {
        "p": (1 + sum(other >= score for other in scores)) / (1 + len(scores)),
        "scores": scores,
    }


def evaluate(
    learners: list[Learner],
    table: pd.DataFrame,
    folds: list[Fold],
    cv: CrossValidation,
    positive: str,
) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """The scores for metrics.json, and the last learner's held-out predictions."""
    best = learners[-1]
    classes, level = best.spec.classes, best.store.label_level
    unit = "subject" if level == "subject" else "window"
    metrics: dict[str, Any] = {
        "balanced_accuracy": None,
        "balanced_accuracy_interval": None,
        "chance": 1 / len(classes),
        "unit": unit,
        "used_calibration": best.store.calibrated,
        "protocol": cv.protocol if folds else "none",
        "protocol_description": PROTOCOLS[cv.protocol] if folds else "no cross-validation",
        "leaky": bool(folds) and cv.protocol == "random_windows",
        "classes": list(classes),
        "positive": positive if len(classes) == 2 else None,
        "folds": [],
        "calibrated": None,
        "uncalibrated": None,
        "learning_curves": {learner.store.name: [] for learner in learners},
    }
    if not folds:
        return metrics, None
    for name, held_out in _cross_validate(learners, table, folds).items():
        predictions = _held_out_table(table, held_out, classes)
        metrics[name] = _variant_scores(predictions, classes, level, unit, positive)
        metrics["learning_curves"][name] = held_out.histories
    headline = metrics[best.store.name]
    metrics |= headline[f"by_{unit}"]
    metrics["folds"] = _describe_folds(table, folds, headline["folds"])
    if cv.permutations:
        score = metrics["balanced_accuracy"]
        metrics["permutation_test"] = _permutation_test(learners, table, cv, unit, score)
    return metrics, predictions


def score_notes(
    metrics: Mapping[str, Any], cv: CrossValidation, best: Learner, folds: list[Fold]
) -> list[str]:
    if not folds:
        return ["No cross-validation was run (cv.folds=0), so there is no score."]
    left_out = sum(len(fold.test) - len(best.store.usable(fold.test)) for fold in folds)
    notes = {
        _CALIBRATION_NOTE: best.store.calibrated,
        f"{left_out} test windows had too little data beside them to calibrate on; "
        "the uncalibrated model predicted them.": left_out,
        _LEAK_NOTE: metrics["leaky"],
        "Each model was trained on the subject it was tested on.": cv.protocol == "within_subject",
        "The labels were shuffled as a control; expect chance.": cv.shuffle_labels,
    }
    return [note for note, applies in notes.items() if applies]
