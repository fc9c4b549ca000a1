"""The cross-validated scores of a training run, and what a reader must know about them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.data import PROTOCOLS, Fold, natural_key, shuffled_labels
from eegtorch.models import Network
from eegtorch.workflows._shared.team import ALONE
from eegtorch.workflows._training.learner import Learner, cross_validate
from eegtorch.workflows._training.scoring.ablation import Ablation, Findings
from eegtorch.workflows._training.scoring.few_trials import (
    Trials,
    after_few_trials,
    calibration_curve,
)
from eegtorch.workflows._training.scoring.held_out import (
    described_target,
    further_scores,
    held_out_table,
    pooled,
    scores_of,
    variant_scores,
    weak_score_notes,
)
from eegtorch.workflows._training.scoring.sites import has_subjects_on_both_sides
from eegtorch.workflows._training.settings import CrossValidation

_LEAK_NOTE = (
    "Leaky: windows of the same recordings lie on both sides of the split, so this score "
    "overstates what to expect for a new subject or session."
)


def _describe_fold(table: pd.DataFrame, fold: Fold) -> dict[str, Any]:
    return {
        "train_subjects": sorted(table["subject"].iloc[fold.train].unique(), key=natural_key),
        "test_subjects": sorted(table["subject"].iloc[fold.test].unique(), key=natural_key),
        "test_windows": len(fold.test),
    }


def _permutation_test(
    learners: list[Learner], table: pd.DataFrame, cv: CrossValidation, unit: str, score: float
) -> dict[str, Any]:
    """Repeat the whole cross-validation on shuffled labels."""
    best = learners[-1]
    seed, target = best.fitter.seed, best.target

    def shuffled_score(k: int) -> float:
        shuffled = shuffled_labels(table, best.store.label_level, seed + k)
        folds = cv.split(shuffled, seed)
        sides = [rows for fold in folds for rows in fold]
        alone = all(len(best.store.usable(rows)) == len(rows) for rows in sides)
        results = cross_validate(
            [best] if alone else learners, shuffled, folds, ALONE, f"shuffle{k}-"
        )
        predictions = held_out_table(shuffled, results[best.store.name], target, cv.repeats)
        return target.plain_score(pooled(predictions, unit, target))

    scores = best.fitter.across_fits.map(shuffled_score, range(1, cv.permutations + 1))
    return {
        "p": (1 + sum(other >= score for other in scores)) / (1 + len(scores)),
        "scores": scores,
    }


def cross_validated_scores(
    learners: list[Learner],
    table: pd.DataFrame,
    folds: list[Fold],
    cv: CrossValidation,
    positive: str | None,
    ablation: Ablation | None = None,
) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """The scores for metrics.json, and the last learner's held-out predictions."""
    best = learners[-1]
    target, level = best.target, best.store.label_level
    unit, knows_people = target.unit(level), has_subjects_on_both_sides(table, cv)
    is_leaky = cv.protocol == "random_windows" or (knows_people and level == "subject")
    description = f"each {cv.group} held out in turn" if cv.protocol == "groups" else None
    metrics = described_target(target, level, positive)
    metrics |= {
        "used_calibration": best.store.calibrated,
        "protocol": cv.protocol if folds else "none",
        "protocol_description": description or PROTOCOLS[cv.protocol],
        "leaky": bool(folds) and is_leaky,
        "folds": [],
        "calibration_curve": [],
        "learning_curves": {learner.store.name: [] for learner in learners},
    }
    if not folds:
        return metrics | {"protocol_description": "no cross-validation", "ablations": None}, None

    def after_fit(k: int, network: Network, test: np.ndarray) -> tuple[Findings, Trials]:
        ablated = ablation(k, network, test) if ablation else []
        if knows_people or len(learners) < 2 or k >= len(folds) // cv.repeats:
            return ablated, []
        best.add_population(f"fold{k + 1}", network, table, folds[k].train)
        return ablated, after_few_trials(best.store, network, test)

    results = cross_validate(learners, table, folds, best.fitter.across_fits, after_fit=after_fit)
    tables = {}
    for name, held_out in results.items():
        predictions = tables[name] = held_out_table(table, held_out, target, cv.repeats)
        metrics[name] = variant_scores(predictions, target, level, positive)
        metrics["learning_curves"][name] = held_out.histories
    headline = metrics[best.store.name]
    metrics |= headline[f"by_{unit}"]
    for fold, score in zip(folds, headline["folds"], strict=True):
        metrics["folds"].append({target.key: score, **_describe_fold(table, fold)})
    if cv.protocol == "groups":
        for described, (_, part) in zip(metrics["folds"], predictions.groupby("fold"), strict=True):
            described["group"] = part["group"].iloc[0]
            described |= scores_of(pooled(part, unit, target), target, positive)
    metrics["repeats"] = headline["repeats"]
    metrics["repeats_sd"] = float(np.std(headline["repeats"], ddof=1)) if cv.repeats > 1 else None
    metrics |= further_scores(pooled(predictions, unit, target), target, positive)
    if cv.permutations:
        score = headline[target.key] or 0
        metrics["permutation_test"] = _permutation_test(learners, table, cv, unit, score)
    ablated = [ablation for ablation, _ in held_out.findings]
    metrics["ablations"] = ablation and ablation.result(ablated, table, target)
    if trials := [subject for _, subjects in held_out.findings for subject in subjects]:
        metrics["calibration_curve"] = calibration_curve(trials, table, target, *tables.values())
    return metrics, predictions


def calibration_notes(unit: str, left_out: int) -> list[str]:
    """``unit`` is what was calibrated as one. ``left_out`` counts the windows that were not."""
    notes = [
        f"The calibrated score used each test {unit}'s unlabelled data, to align the model to "
        "them; the uncalibrated one did not."
    ]
    if left_out:
        notes.append(
            f"{left_out} test windows had too little data beside them to calibrate on; the "
            "uncalibrated model predicted them."
        )
    return notes


def score_notes(
    metrics: Mapping[str, Any], cv: CrossValidation, best: Learner, folds: list[Fold]
) -> list[str]:
    if not folds:
        return ["No cross-validation was run (cv.folds=0), so there is no score."]
    notes = weak_score_notes(metrics)
    if best.store.calibrated:
        left_out = sum(len(fold.test) - len(best.store.usable(fold.test)) for fold in folds)
        notes += calibration_notes(cv._aligned_by or "subject", left_out // cv.repeats)
    if cv.protocol == "random_windows":
        notes.append(_LEAK_NOTE)
    if cv.protocol == "within_subject":
        notes.append("Each model was trained on the subject it was tested on.")
    if cv.shuffle_labels:
        notes.append("The labels were shuffled as a control; expect chance.")
    return notes
