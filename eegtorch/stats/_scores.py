"""Classification scores, with intervals from resampling whole subjects."""

from typing import Any

import numpy as np

_RESAMPLES = 2000
_ELEMENTS_AT_ONCE = 50_000
_BINS = 5


def confusion(truth: np.ndarray, predicted: np.ndarray, n_classes: int) -> np.ndarray:
    """Counts, with the true class along the rows."""
    counts = np.bincount(truth * n_classes + predicted, minlength=n_classes**2)
    return counts.reshape(n_classes, n_classes)


def balanced_accuracy(counts: np.ndarray) -> float:
    """The mean recall over the classes that occur in a confusion matrix."""
    totals = counts.sum(1)
    return float((counts.diagonal()[totals > 0] / totals[totals > 0]).mean())


def class_balance(labels: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, and to the same in each class."""
    sizes = np.bincount(labels)
    return 1 / sizes[labels] / np.count_nonzero(sizes)


def subject_confusions(
    truth: np.ndarray, predicted: np.ndarray, subjects: np.ndarray, n_classes: int
) -> np.ndarray:
    """A confusion matrix for each subject, in sorted order."""
    names, owner = np.unique(subjects, return_inverse=True)
    counts = np.zeros((len(names), n_classes, n_classes), np.int64)
    np.add.at(counts, (owner, truth, predicted), 1)
    return counts


def subject_draws(n_subjects: int) -> np.ndarray:
    """How often each resample holds each subject. They are the same for every score."""
    shares = np.full(n_subjects, 1 / n_subjects)
    return np.random.default_rng(0).multinomial(n_subjects, shares, _RESAMPLES)


def _recalls(counts: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(draws, classes that occur); NaN where a draw of the subjects lacks the class."""
    hits, totals = counts.diagonal(axis1=1, axis2=2), counts.sum(2)
    occurring = totals.any(0)
    with np.errstate(invalid="ignore"):
        return (draws @ hits[:, occurring]) / (draws @ totals[:, occurring])


def resampled_scores(counts: np.ndarray) -> np.ndarray:
    """Balanced accuracy in resamples of the subjects; NaN in those that lack a class."""
    return _recalls(counts, subject_draws(len(counts))).mean(1)


def interval(resampled: Any, n_subjects: int) -> list[float] | None:
    """The 95% percentile interval. NaNs are left out."""
    return np.nanpercentile(resampled, [2.5, 97.5]).tolist() if n_subjects > 1 else None


def errors_above_chance(counts: np.ndarray, repeats: int = 1) -> float:
    """By how many standard errors the balanced accuracy of subjects' confusions beats guessing.

    The error is the bootstrap's, or that of guessing if larger: a few subjects can all be right.
    """
    totals = counts.sum((0, 2)) / repeats
    totals, chance = totals[totals > 0], 1 / np.count_nonzero(totals)
    guessing = np.sqrt((chance * (1 - chance) / totals).sum()) * chance
    error = max(guessing, np.nanstd(resampled_scores(counts)))
    return float((balanced_accuracy(counts.sum(0)) - chance) / error) if error else 0.0


@np.errstate(invalid="ignore")
def _aucs(
    is_case: np.ndarray, score: np.ndarray, owner: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """For each row of ``draws``, which says how often each subject counts; NaN if one class."""
    order = np.argsort(score)
    is_case, owner = is_case[order], owner[order]
    ties_start = np.unique(score[order], return_index=True)[1]
    aucs, at_once = [], max(_ELEMENTS_AT_ONCE // len(score), 1)
    for start in range(0, len(draws), at_once):
        weights = draws[start : start + at_once, owner]
        cases = np.add.reduceat(weights * is_case, ties_start, axis=1)
        controls = np.add.reduceat(weights * ~is_case, ties_start, axis=1)
        wins = (cases * (controls.cumsum(1) - controls / 2)).sum(1)
        aucs.append(wins / (cases.sum(1) * controls.sum(1)))
    return np.concatenate(aucs)


def classification_scores(
    truth: np.ndarray, probabilities: np.ndarray, subjects: np.ndarray, *, positive: int = 1
) -> dict[str, Any]:
    """Score predictions, with intervals from resampling whole subjects.

    The predicted class is the most probable one. Each interval holds the middle 95% of a score over
    2000 bootstrap samples of the subjects, which are drawn alike in every call.

    Parameters
    ----------
    truth : ndarray of int
        ``(n,)`` class indices.
    probabilities : ndarray
        ``(n, classes)``.
    subjects : ndarray
        ``(n,)``: the name or number of each row's subject.
    positive : {0, 1}
        With two classes, the index of the one that sensitivity refers to.

    Returns
    -------
    dict
        With these keys:

        - ``balanced_accuracy``: the mean recall of the classes in ``truth``.
        - ``auc``, ``sensitivity``, ``specificity``: only for two classes that both occur.
        - each of those with ``_interval`` added: ``[low, high]``, or None for a single subject.
        - ``count``: the number of rows.
        - ``confusion``: the counts as nested lists, with the true class along the rows.

    Notes
    -----
    Rows are pooled, so a subject with more windows counts for more. The intervals are too narrow
    with only a few subjects, and leave out how much a model varies from one training to the next.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch import stats
    >>> truth, second = np.array([0, 0, 1, 1] * 2), np.array([1, 2, 8, 9, 3, 6, 7, 8]) / 10
    >>> probabilities = np.stack([1 - second, second], 1)
    >>> scores = stats.classification_scores(truth, probabilities, np.repeat(["ann", "bob"], 4))
    >>> scores["balanced_accuracy"], scores["balanced_accuracy_interval"], scores["confusion"]
    (0.875, [0.75, 1.0], [[3, 1], [0, 4]])
    """
    truth, probabilities = np.asarray(truth), np.asarray(probabilities)
    n_classes, predicted = probabilities.shape[1], probabilities.argmax(1)
    names, owner = np.unique(subjects, return_inverse=True)
    counts = subject_confusions(truth, predicted, owner, n_classes)
    # The first row is the sample itself.
    draws = np.vstack([np.ones(len(names), int), subject_draws(len(names))])
    recalls = _recalls(counts, draws)
    scores: dict[str, Any] = {
        "balanced_accuracy": balanced_accuracy(counts.sum(0)),
        "balanced_accuracy_interval": interval(recalls[1:].mean(1), len(names)),
    }
    if n_classes == len(np.unique(truth)) == 2:
        statistics = {
            "auc": _aucs(truth == positive, probabilities[:, positive], owner, draws),
            "sensitivity": recalls[:, positive],
            "specificity": recalls[:, 1 - positive],
        }
        for name, values in statistics.items():
            scores[name] = float(values[0])
            scores[f"{name}_interval"] = interval(values[1:], len(names))
    return scores | {"count": len(truth), "confusion": counts.sum(0).tolist()}


def probability_scores(truth: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    """How well probabilities are calibrated, with each class weighing the same, as in training.

    ``calibration_error`` is the mean gap between the confidence in the predicted class and how
    often that is right, over the bins of ``reliability``.
    """
    n_classes, weights = probabilities.shape[1], class_balance(truth)
    confidence, right = probabilities.max(1), probabilities.argmax(1) == truth
    place = np.digitize(confidence, np.linspace(1 / n_classes, 1, _BINS + 1)[1:-1])
    bins = [
        {
            "confidence": float(np.average(confidence[rows], weights=weights[rows])),
            "accuracy": float(np.average(right[rows], weights=weights[rows])),
            "share": float(weights[rows].sum()),
        }
        for rows in (place == k for k in np.unique(place))
    ]
    given = probabilities[np.arange(len(truth)), truth]
    return {
        "brier": float(weights @ np.square(probabilities - np.eye(n_classes)[truth]).sum(1)),
        "brier_of_guessing": 1 - 1 / n_classes,
        "log_loss": float(-weights @ np.log(given.clip(1e-15))),
        "confidence": float(weights @ confidence),
        "calibration_error": sum(b["share"] * abs(b["confidence"] - b["accuracy"]) for b in bins),
        "reliability": bins,
    }
