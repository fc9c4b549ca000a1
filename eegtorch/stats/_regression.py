"""Scores of a predicted number, with intervals from resampling whole subjects."""

from typing import Any

import numpy as np

from eegtorch.stats._scores import interval, subject_draws

# A spread below this fraction of the size is what rounding leaves of none.
_NO_SPREAD = 1e-10


def subject_sums(
    truth: np.ndarray, predicted: np.ndarray, baseline: np.ndarray, subjects: np.ndarray
) -> np.ndarray:
    """(subjects, 10), in sorted order: all that :func:`scores_of_sums` needs."""
    error, miss = predicted - truth, baseline - truth
    x, y = predicted - predicted.mean(), truth - truth.mean()
    terms = [np.ones(len(x)), error**2, miss**2, abs(error), abs(miss), x, y, x * x, y * y, x * y]
    owner = np.unique(subjects, return_inverse=True)[1]
    return np.stack([np.bincount(owner, term) for term in terms], 1)


def scores_of_sums(sums: np.ndarray) -> dict[str, np.ndarray]:
    """Of (..., 10). A score is NaN where its divisor is 0."""
    count, squares, baseline_squares, errors, misses, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = xx - x * x / count, yy - y * y / count
    varies = (spread_x > _NO_SPREAD * xx) & (spread_y > _NO_SPREAD * yy)
    return {
        "r2": 1 - squares / np.where(baseline_squares > 0, baseline_squares, np.nan),
        "mae": errors / count,
        "mae_of_mean": misses / count,
        "pearson_r": (xy - x * y / count) / np.sqrt(np.where(varies, spread_x * spread_y, np.nan)),
    }


def resampled_sums(sums: np.ndarray) -> np.ndarray:
    return subject_draws(len(sums)) @ sums


def regression_scores(
    truth: np.ndarray, predicted: np.ndarray, subjects: np.ndarray, training_mean: Any
) -> dict[str, Any]:
    """Score predictions of a number, with intervals as in :func:`classification_scores`.

    Parameters
    ----------
    truth, predicted : ndarray
        ``(n,)``.
    subjects : ndarray
        ``(n,)``: the name or number of each row's subject.
    training_mean : float or ndarray
        The mean of the training labels, or for each row that of its fold: what could be predicted
        without EEG.

    Returns
    -------
    dict
        With these keys, and None for a score that is not defined:

        - ``r2``: 1 less the ratio of the squared errors to those of ``training_mean``.
        - ``mae`` and ``mae_of_mean``: the mean absolute error, and that of ``training_mean``.
        - ``pearson_r``: the correlation of ``truth`` and ``predicted``.
        - each of those with ``_interval`` added: ``[low, high]``, or None for a single subject.
        - ``count``: the number of rows.

    Notes
    -----
    Judge a model by ``r2``. Where there is nothing to learn, cross-validation makes ``pearson_r``
    negative, as a fold with high values leaves a low mean to train on.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch import stats
    >>> truth, predicted = np.array([18, 22, 26, 30]), np.array([20, 22, 26, 28])
    >>> scores = stats.regression_scores(truth, predicted, np.arange(4), training_mean=24)
    >>> scores["r2"], scores["mae"], scores["mae_of_mean"]
    (0.9, 1.0, 4.0)
    """
    truth, predicted = np.asarray(truth, float), np.asarray(predicted, float)
    sums = subject_sums(truth, predicted, np.asarray(training_mean, float), subjects)
    resampled, scores = scores_of_sums(resampled_sums(sums)), dict[str, Any]()
    for name, value in scores_of_sums(sums.sum(0)).items():
        is_defined = bool(np.isfinite(value))
        scores[name] = float(value) if is_defined else None
        scores[f"{name}_interval"] = interval(resampled[name], len(sums)) if is_defined else None
    return scores | {"count": len(truth)}
