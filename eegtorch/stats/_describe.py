"""Quartiles, outliers, normality and standardised differences, along the subjects' axis."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from eegtorch.stats._ranks import samples


def quartiles(values: ArrayLike) -> np.ndarray:
    """The lower quartile, median and upper quartile by Hazen's rule, as MATLAB has them.

    NaN is left out.

    >>> quartiles([1, 2, 3, 4]).tolist()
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
    """A copy with NaN for values over ``reach`` interquartile ranges outside the quartiles.

    Doing this to each group before a test makes false positives more frequent.
    """
    values = np.asarray(values, dtype=float)
    low, _, high = quartiles(values)
    margin = reach * (high - low)
    return np.where((values < low - margin) | (values > high + margin), np.nan, values)


def shapiro_wilk(values: ArrayLike) -> np.ndarray:
    """The p-value of normality; NaN for fewer than three values or for equal ones."""
    values = np.asarray(values, dtype=float)
    p = []
    for column in values.reshape(len(values), -1).T:
        kept = column[np.isfinite(column)]
        spread = np.ptp(kept) if len(kept) >= 3 else 0
        p.append(scipy.stats.shapiro(kept / spread).pvalue if spread else np.nan)
    return np.reshape(p, values.shape[1:])[()]


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = (~np.isnan(values)).sum(0)
    mean = np.nansum(values, 0) / n
    return n - 1, mean, np.nansum(np.square(values - mean), 0)


def cohens_d(a: ArrayLike, b: ArrayLike, *, paired: bool = False) -> np.ndarray:
    """The mean of ``b`` minus that of ``a`` in pooled standard deviations.

    If ``paired``, the unit is the standard deviation of the differences. NaN is left out.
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
