"""Quartiles, outliers, normality and standardised differences, along the subjects' axis."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from eegtorch.stats._ranks import samples


def quartiles(values: ArrayLike) -> np.ndarray:
    """The lower quartile, median and upper quartile by Hazen's rule, as MATLAB has them.

    The k-th smallest of n values is the quantile ``(k - 0.5) / n``, with straight lines between.

    Parameters
    ----------
    values : array_like
        ``(subjects, ...)``. NaN is left out.

    Returns
    -------
    ndarray
        ``(3, ...)``; NaN for a feature without values.

    Notes
    -----
    NumPy and pandas default to another rule, whose quartiles lie closer together in small samples.

    Examples
    --------
    >>> from eegtorch import stats
    >>> stats.quartiles([1, 2, 3, 4]).tolist()
    [1.5, 2.5, 3.5]
    """
    values = np.asarray(values, dtype=float)
    table = values.reshape(len(values), -1)
    ordered, counts = np.sort(table, 0), (~np.isnan(table)).sum(0)
    result = np.full((3, table.shape[1]), np.nan)
    # NaN sorts last. Taking equally full columns together is far quicker than nanquantile.
    for n in np.unique(counts[counts > 0]):
        alike = counts == n
        result[:, alike] = np.quantile(ordered[:n, alike], [0.25, 0.5, 0.75], 0, method="hazen")
    return result.reshape(3, *values.shape[1:])


def drop_outliers(values: ArrayLike, *, reach: float = 1.5) -> np.ndarray:
    """Replace the values far outside each feature's quartiles with NaN.

    With the :func:`quartiles` q1 and q3, those from ``q1 - reach * (q3 - q1)`` to
    ``q3 + reach * (q3 - q1)`` stay.

    Parameters
    ----------
    values : array_like
        ``(subjects, ...)``. NaN is left out of the quartiles.
    reach : float
        How far outside the quartiles a value may lie, in interquartile ranges.

    Returns
    -------
    ndarray
        A floating-point copy in the same shape.

    Notes
    -----
    Doing this to each group before a test makes false positives more frequent.

    Examples
    --------
    >>> from eegtorch import stats
    >>> stats.drop_outliers([1, 2, 3, 4, 5, 50]).tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0, nan]
    """
    values = np.asarray(values, dtype=float)
    low, _, high = quartiles(values)
    margin = reach * (high - low)
    return np.where((values < low - margin) | (values > high + margin), np.nan, values)


def shapiro_wilk(values: ArrayLike) -> np.ndarray:
    """The Shapiro-Wilk test of whether each feature is normally distributed.

    Parameters
    ----------
    values : array_like
        ``(subjects, ...)`` in any unit. NaN and infinite values are left out.

    Returns
    -------
    ndarray
        A p-value for each feature, ``(...)``; NaN for fewer than three values or for equal ones.

    Notes
    -----
    A large p does not show normality: with few subjects the test misses most departures from it.

    Examples
    --------
    Log-normal values, as powers often are, and their logarithms:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> logs = np.random.default_rng(0).normal(size=50)
    >>> (stats.shapiro_wilk(np.stack([np.exp(logs), logs], 1)) < 0.05).tolist()
    [True, False]
    """
    values = np.asarray(values, dtype=float)
    p = []
    for column in values.reshape(len(values), -1).T:
        finite = column[np.isfinite(column)]
        spread = np.ptp(finite) if len(finite) >= 3 else 0
        p.append(scipy.stats.shapiro(finite / spread).pvalue if spread else np.nan)
    return np.reshape(p, values.shape[1:])[()]


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = (~np.isnan(values)).sum(0)
    mean = np.nansum(values, 0) / n
    return n - 1, mean, np.nansum(np.square(values - mean), 0)


def cohens_d(a: ArrayLike, b: ArrayLike, *, paired: bool = False) -> np.ndarray:
    """Cohen's d: the mean of ``b`` minus that of ``a``, in standard deviations.

    For two groups the unit is the pooled standard deviation::

        sqrt(((n_a - 1) var(a) + (n_b - 1) var(b)) / (n_a + n_b - 2))

    Parameters
    ----------
    a, b : array_like
        ``(subjects, ...)`` with the same features. NaN is left out.
    paired : bool
        Row k of both is one subject, and the unit is the standard deviation of ``b - a``.

    Returns
    -------
    ndarray
        d for each feature, ``(...)``; NaN where the standard deviation is zero.

    Notes
    -----
    Paired and unpaired d have different units and are not comparable. Neither is corrected for
    small samples, in which d comes out too large on average.

    Examples
    --------
    >>> from eegtorch import stats
    >>> float(stats.cohens_d([1, 2, 3], [3, 4, 5]))
    2.0
    """
    a, b = samples(a, b, paired=paired)
    with np.errstate(divide="ignore", invalid="ignore"):
        if paired:
            freedom, change, squares = _moments(b - a)
        else:
            first, second = _moments(a), _moments(b)
            freedom, squares = first[0] + second[0], first[2] + second[2]
            change = second[1] - first[1]
        return np.where(squares > 0, change / np.sqrt(squares / freedom), np.nan)[()]
