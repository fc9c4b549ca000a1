"""How well one number per subject tells two groups or conditions apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eegtorch._errors import InputError
from eegtorch.stats._ranks import samples

_MOST_POINTS = 200


class Roc(NamedTuple):
    """A ROC curve, and the cut-off nearest its ideal corner, on the subjects that chose it.

    Values above ``cutoff`` count as positive if ``higher``, else those below.
    """

    auc: float
    cutoff: float
    sensitivity: float
    specificity: float
    higher: bool
    false_positive_rate: np.ndarray
    true_positive_rate: np.ndarray


class HeldOutRoc(NamedTuple):
    """Scores of subjects that had no part in choosing the marker, its direction or its cut-off."""

    auc: float
    sensitivity: float
    specificity: float


def roc(negative: ArrayLike, positive: ArrayLike, *, higher: bool | None = None) -> Roc:
    """The ROC curve of one value per subject, and the cut-off nearest its ideal corner.

    Parameters
    ----------
    negative, positive : array_like
        ``(subjects,)`` for each group. NaN is left out.
    higher : bool, optional
        Whether positives have the higher values. By default the data decide, so the AUC is never
        below 0.5.

    Returns
    -------
    auc : float
        The first field of a named tuple: the fraction of pairs of a negative and a positive that
        are in the right order. A tie counts half.
    cutoff : float
        Values above it count as positive if ``higher``, else those below. It lies midway between
        two values, or is infinite.
    sensitivity, specificity : float
        The fractions of positives and of negatives that the cut-off gets right.
    higher : bool
        The direction that was used.
    false_positive_rate, true_positive_rate : ndarray
        The curve, from (0, 0) to (1, 1).

    Notes
    -----
    The subjects that chose the cut-off and the direction are also the ones scored, so the scores
    are optimistic. :func:`cross_validated_roc` scores held-out subjects.

    Examples
    --------
    >>> from eegtorch import stats
    >>> curve = stats.roc([1, 2, 3, 6], [4, 5, 7, 8])
    >>> curve.auc, curve.cutoff, curve.sensitivity, curve.specificity
    (0.875, 3.5, 1.0, 0.75)
    """
    a, b = samples(negative, positive, paired=False)
    if a.ndim > 1 or np.isnan(a).all() or np.isnan(b).all():
        raise InputError("A ROC needs one value for each subject, and subjects in both groups.")
    a, b = a[~np.isnan(a)], b[~np.isnan(b)]
    auc = float(np.sign(b[:, None] - a).mean() + 1) / 2
    higher = auc >= 0.5 if higher is None else higher
    sign = 1 if higher else -1
    levels = np.unique(sign * np.concatenate([a, b]))[::-1]
    cuts = np.concatenate([[np.inf], (levels[1:] + levels[:-1]) / 2, [-np.inf]])
    false, true = ((sign * x > cuts[:, None]).mean(1) for x in (a, b))
    best = np.hypot(false, 1 - true).argmin()
    point = float(sign * cuts[best]), float(true[best]), float(1 - false[best])
    return Roc(auc if higher else 1 - auc, *point, higher, false, true)


def class_rocs(
    labels: ArrayLike, probabilities: np.ndarray, classes: Sequence[str], positive: str | None
) -> dict[str, dict[str, Any]]:
    """A classifier's curve for the positive class, or for each against the rest, in plain values.

    The sensitivity and specificity are those of predicting the likeliest class.
    """
    curves = {}
    for number, name in enumerate(classes):
        is_case, scores = np.asarray(labels) == name, probabilities[:, number]
        if positive not in (None, name) or is_case.all() or not is_case.any():
            continue
        cuts = np.append(np.inf, np.unique(scores)[::-1])
        false, true = (
            1 - np.searchsorted(np.sort(class_scores), cuts) / len(class_scores)
            for class_scores in (scores[~is_case], scores[is_case])
        )
        shown = np.unique(np.linspace(0, len(cuts) - 1, _MOST_POINTS).round().astype(int))
        is_named = probabilities.argmax(1) == number
        curves[name] = {
            "auc": float(np.trapezoid(true, false)),
            "sensitivity": float(is_named[is_case].mean()),
            "specificity": float(1 - is_named[~is_case].mean()),
            "false_positive_rate": false[shown].tolist(),
            "true_positive_rate": true[shown].tolist(),
        }
    return curves


def _without(table: np.ndarray, paired: bool) -> np.ndarray:
    """For each (i, j), the sum of ``(a, b, markers)`` over the cells of all other subjects."""
    rows, columns = table.sum(1), table.sum(0)
    rest = table.sum((0, 1)) - rows[:, None] - columns + table
    if not paired:
        return rest
    diagonal = np.einsum("iim->im", table)
    others = rest - rows - columns[:, None] + table.swapaxes(0, 1) + diagonal + diagonal[:, None]
    return np.where(np.eye(len(table), dtype=bool)[..., None], rest, others)


def _held_out_auc(wins: np.ndarray, compared: np.ndarray, paired: bool) -> float:
    trained = _without(wins, paired) / _without(compared, paired).clip(1)
    chosen = np.where(compared > 0, abs(trained), -1).argmax(-1)[..., None]
    right = np.take_along_axis(np.sign(trained) * wins, chosen, -1)[..., 0]
    return float(right[compared.any(-1)].mean() + 1) / 2


def cross_validated_roc(
    negative: ArrayLike, positive: ArrayLike, *, paired: bool = False
) -> HeldOutRoc:
    """The ROC scores of held-out subjects, for one marker or the best of several.

    The other subjects choose the direction, the cut-off and, among several, the marker with the
    best AUC. The AUC leaves out each negative together with each positive; sensitivity and
    specificity leave out one subject at a time.

    Parameters
    ----------
    negative, positive : array_like
        ``(subjects,)`` or ``(subjects, markers)`` for each group. NaN is left out, and so is a
        marker with fewer than two values in either group.
    paired : bool
        Row k of both arrays is one subject, who is left out whole.

    Returns
    -------
    auc, sensitivity, specificity : float
        A named tuple of the scores that :func:`roc` defines.

    Notes
    -----
    Where no marker or direction is clear, the AUC scatters widely around 0.5, and a value far
    below is no sign of a reversed effect. Pass every marker that you tried: a choice made
    beforehand on the same subjects is not held out.

    References
    ----------
    Airola et al. 2011

    Examples
    --------
    The best of 20 markers of pure noise looks good only on the subjects that chose it. These are
    the mean AUCs of 30 such studies:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> studies = np.random.default_rng(0).normal(size=(30, 2, 12, 20))
    >>> best = [max(stats.roc(a[:, k], b[:, k]).auc for k in range(20)) for a, b in studies]
    >>> held_out = [stats.cross_validated_roc(a, b).auc for a, b in studies]
    >>> round(float(np.mean(best)), 2), round(float(np.mean(held_out)), 2)
    (0.77, 0.56)
    """
    a, b = (x.reshape(len(x), -1) for x in samples(negative, positive, paired=paired))
    usable = np.minimum((~np.isnan(a)).sum(0), (~np.isnan(b)).sum(0)) >= 2
    if not usable.any():
        raise InputError("Cross-validating a ROC needs at least two subjects in each group.")
    a, b = a[:, usable], b[:, usable]
    order = np.sign(b - a[:, None])
    wins, compared = np.nan_to_num(order), 1.0 * ~np.isnan(order)
    hits: tuple[list[bool], list[bool]] = [], []
    for side, values in enumerate((a, b)):
        for k in np.flatnonzero(~np.isnan(values).all(1)):
            in_a = (np.arange(len(a)) != k) | (side == 1 and not paired)
            in_b = (np.arange(len(b)) != k) | (side == 0 and not paired)
            rest = np.ix_(in_a, in_b)
            merit = abs(wins[rest].sum((0, 1))) / compared[rest].sum((0, 1))
            marker = np.where(np.isnan(values[k]), -1, merit).argmax()
            rule, value = roc(a[in_a, marker], b[in_b, marker]), values[k, marker]
            called = value > rule.cutoff if rule.higher else value < rule.cutoff
            hits[side].append(called == side)
    auc = _held_out_auc(wins, compared, paired)
    return HeldOutRoc(auc, float(np.mean(hits[1])), float(np.mean(hits[0])))
