"""95% confidence intervals of effect sizes and AUCs. Each comes as ``(2, features)``."""

import numpy as np
from scipy import special

from eegtorch._arrays import mean_of_known
from eegtorch.stats._ranks import ranks

_Z = float(special.ndtri(0.975))
_SIGNS = np.array([[-1.0], [1.0]])


def _count(values: np.ndarray) -> np.ndarray:
    return (~np.isnan(values)).sum(0)


def _variance_of_mean(values: np.ndarray) -> np.ndarray:
    n = _count(values)
    return np.nansum(np.square(values - mean_of_known(values)), 0) / (n * (n - 1))


def _wilson(p: np.ndarray, n: np.ndarray) -> np.ndarray:
    reach = _Z * np.sqrt(p * (1 - p) / n + (_Z / (2 * n)) ** 2)
    edges = (p + _Z**2 / (2 * n) + _SIGNS * reach) / (1 + _Z**2 / n)
    return np.stack([np.minimum(edges[0], p), np.maximum(edges[1], p)]).clip(0, 1)


def _of_probability(p: np.ndarray, variance: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Wilson's, for as many observations as give this variance.

    Groups that do not overlap show no variance, and get the most that so many subjects can have.
    """
    has_spread = (variance > 1e-12) & (p > 0) & (p < 1)
    return _wilson(p, np.where(has_spread, p * (1 - p) / variance, subjects))


def placements(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each subject, the fraction of their pairs with the other group in which b is higher."""
    pooled = ranks(np.vstack([a, b]))
    below_a, below_b = pooled[: len(a)] - ranks(a), pooled[len(a) :] - ranks(b)
    return 1 - below_a / _count(b), below_b / _count(a)


def auc_variance(a: np.ndarray, b: np.ndarray, paired: bool) -> np.ndarray:
    """DeLong's. A subject who is in both groups counts once (Obuchowski 1997)."""
    of_a, of_b = placements(a, b)
    if paired:
        return _variance_of_mean(of_a + of_b)
    return _variance_of_mean(of_a) + _variance_of_mean(of_b)


@np.errstate(divide="ignore", invalid="ignore")
def auc_interval(a: np.ndarray, b: np.ndarray, paired: bool = False) -> np.ndarray:
    """Of the probability that a value of ``b`` is above one of ``a``."""
    auc, fewest = mean_of_known(placements(a, b)[1]), np.minimum(_count(a), _count(b))
    return _of_probability(auc, auc_variance(a, b, paired), fewest)


def _of_signed_ranks(change: np.ndarray) -> np.ndarray:
    """The signed ranks' sum counts the pairs of subjects whose mean change is above 0."""
    n, sizes = _count(change), ranks(abs(change))
    rises = np.where(change > 0, sizes, 0).sum(0) / (n * (n + 1) / 2)
    variance = 4 * _variance_of_mean(placements(-change, change)[1])
    # Where few subjects go against the rest, the variance comes out far too small.
    return _of_probability(rises, np.maximum(variance, rises * (1 - rises) / n), n)


@np.errstate(divide="ignore", invalid="ignore")
def rank_effect_interval(a: np.ndarray, b: np.ndarray, test: str) -> np.ndarray:
    """Of the effect that ``rank_test`` gives."""
    if test == "rank_sum":
        return 2 * auc_interval(a, b) - 1
    change = np.where(a == b, np.nan, b - a)
    if test == "sign":
        edges = _wilson((change > 0).sum(0) / _count(change), _count(change))
    else:
        edges = _of_signed_ranks(change)
    return 2 * edges - 1


@np.errstate(divide="ignore", invalid="ignore")
def correlation_interval(r: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Bonett and Wright's, for ranks. ``freedom`` is the subjects less 1 and the covariates."""
    error = np.sqrt((1 + r**2 / 2) / (freedom - 2))
    return np.tanh(np.arctanh(r) + _SIGNS * _Z * error)


def explained_interval(effect: np.ndarray, scale: np.ndarray, freedom: int) -> np.ndarray:
    """Of an effect from 0 to 1 that is a chi-squared statistic over ``scale``."""
    statistic, levels = effect * scale, np.array([[0.975], [0.025]])
    is_beyond = special.chdtr(freedom, statistic) > levels
    with np.errstate(divide="ignore", invalid="ignore"):
        edges = np.where(is_beyond, special.chndtrinc(statistic, freedom, levels), 0) / scale
    return np.stack([np.minimum(edges[0], effect), np.maximum(edges[1], effect)]).clip(0, 1)


@np.errstate(divide="ignore", invalid="ignore")
def cohens_d_interval(d: np.ndarray, a: np.ndarray, b: np.ndarray, paired: bool) -> np.ndarray:
    """From its large-sample variance."""
    if paired:
        n = _count(b - a)
        variance, freedom = 1 / n + d**2 / (2 * n), n - 1
    else:
        n = _count(a) + _count(b)
        variance, freedom = n / (_count(a) * _count(b)) + d**2 / (2 * n), n - 2
    return d + _SIGNS * special.stdtrit(freedom, 0.975) * np.sqrt(variance)
