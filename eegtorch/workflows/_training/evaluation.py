"""The cross-validated scores of a training run, and what a reader must know about them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.data import PROTOCOLS, Fold, natural_key, shuffled_labels
from eegtorch.stats import probability_scores
from eegtorch.workflows._shared.probabilities import probability_columns
from eegtorch.workflows._shared.team import ALONE
from eegtorch.workflows._training.ablation import Ablation
from eegtorch.workflows._training.feature_store import class_numbers
from eegtorch.workflows._training.held_out import (
    ABOVE_CHANCE,
    class_pairs,
    held_out_table,
    plain_score,
    pooled,
    unit_of,
    variant_scores,
)
from eegtorch.workflows._training.learner import Learner, cross_validate
from eegtorch.workflows._training.settings import CrossValidation

_CALIBRATION_NOTE = (
    "The calibrated score used each test subject's unlabelled data; the uncalibrated one did not."
)
_LEAK_NOTE = (
    "Leaky: windows of the same recordings lie on both sides of the split, so this score "
    "overstates what to expect for a new subject or session."
)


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


def _permutation_test(
    learners: list[Learner], table: pd.DataFrame, cv: CrossValidation, unit: str, score: float
) -> dict[str, Any]:
    """Repeat the whole cross-validation on shuffled labels."""
    best = learners[-1]
    seed, classes = best.fitter.seed, best.spec.classes

    def shuffled_score(k: int) -> float:
        shuffled = shuffled_labels(table, best.store.label_level, seed + k)
        folds = cv.split(shuffled, seed)
        sides = [rows for fold in folds for rows in fold]
        alone = all(len(best.store.usable(rows)) == len(rows) for rows in sides)
        results = cross_validate(
            [best] if alone else learners, shuffled, folds, ALONE, f"shuffle{k}-"
        )
        predictions = held_out_table(shuffled, results[best.store.name], classes, cv.repeats)
        return plain_score(pooled(predictions, unit, classes), classes)

    scores = best.fitter.across_fits.map(shuffled_score, range(1, cv.permutations + 1))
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
    ablation: Ablation | None = None,
) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """The scores for metrics.json, and the last learner's held-out predictions."""
    best = learners[-1]
    classes, level = best.spec.classes, best.store.label_level
    unit = unit_of(level)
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
        return metrics | {"ablations": None}, None
    results = cross_validate(learners, table, folds, best.fitter.across_fits, after_fit=ablation)
    for name, held_out in results.items():
        predictions = held_out_table(table, held_out, classes, cv.repeats)
        metrics[name] = variant_scores(predictions, classes, level, positive)
        metrics["learning_curves"][name] = held_out.histories
    headline = metrics[best.store.name]
    metrics |= headline[f"by_{unit}"]
    metrics["folds"] = _describe_folds(table, folds, headline["folds"])
    metrics["repeats"] = headline["repeats"]
    metrics["repeats_sd"] = float(np.std(headline["repeats"], ddof=1)) if cv.repeats > 1 else None
    units = pooled(predictions, unit, classes)
    metrics["class_pairs"] = class_pairs(units, classes)
    metrics["probabilities"] = probability_scores(
        class_numbers(units["label"], classes), units[probability_columns(classes)].to_numpy()
    )
    if cv.permutations:
        score = metrics["balanced_accuracy"]
        metrics["permutation_test"] = _permutation_test(learners, table, cv, unit, score)
    metrics["ablations"] = ablation and ablation.result(held_out.findings, table, classes)
    return metrics, predictions


def _not_told_apart(pair: Mapping[str, Any]) -> str:
    return (
        f"The model cannot be shown to tell {' from '.join(pair['classes'])}: between the two it "
        f"scores {pair['balanced_accuracy']:.2f}, which guessing could reach on this much data."
    )


def score_notes(
    metrics: Mapping[str, Any], cv: CrossValidation, best: Learner, folds: list[Fold]
) -> list[str]:
    if not folds:
        return ["No cross-validation was run (cv.folds=0), so there is no score."]
    left_out = sum(len(fold.test) - len(best.store.usable(fold.test)) for fold in folds)
    left_out //= cv.repeats
    pairs = metrics["class_pairs"]
    notes = {
        **{_not_told_apart(pair): pair["errors_above_chance"] < ABOVE_CHANCE for pair in pairs},
        _CALIBRATION_NOTE: best.store.calibrated,
        f"{left_out} test windows had too little data beside them to calibrate on; "
        "the uncalibrated model predicted them.": left_out,
        _LEAK_NOTE: metrics["leaky"],
        "Each model was trained on the subject it was tested on.": cv.protocol == "within_subject",
        "The labels were shuffled as a control; expect chance.": cv.shuffle_labels,
    }
    return [note for note, applies in notes.items() if applies]
