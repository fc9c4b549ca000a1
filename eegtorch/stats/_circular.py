"""Statistics of angles in radians, and three tests of whether they are uniform.

The tests assume independent angles. Neighbouring samples of a signal are not; see
:func:`phase_statistics`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eegtorch._errors import InputError

_MOST_FOR_EXACT_RAO = 100
_RAO_POINTS = 1000
_RAO_SKEWNESS = 0.578  # times the root of n, from the exact distribution


class CircularSummary(NamedTuple):
    """Mean direction m, resultant length R, sqrt(2 (1 - R)) and mean(cos 2 (angle - m))."""

    mean: np.ndarray
    resultant: np.ndarray
    spread: np.ndarray
    kurtosis: np.ndarray


def summary_of_moments(first: np.ndarray, second: np.ndarray) -> CircularSummary:
    """From the means of exp(i angle) and exp(2i angle)."""
    mean, resultant = np.angle(first), np.minimum(abs(first), 1)
    kurtosis = (second * np.exp(-2j * mean)).real
    return CircularSummary(mean, resultant, np.sqrt(2 * (1 - resultant)), kurtosis)


def circular_summary(angles: ArrayLike) -> CircularSummary:
    """Summarise along the last axis.

    >>> round(float(circular_summary([3.0, -3.0]).resultant), 2)
    0.99
    """
    unit = np.exp(1j * np.asarray(angles, dtype=float))
    return summary_of_moments(unit.mean(-1), np.square(unit).mean(-1))


def _turns(angles: ArrayLike) -> np.ndarray:
    angles = np.asarray(angles, dtype=float)
    if angles.ndim != 1 or len(angles) < 2 or not np.isfinite(angles).all():
        raise InputError("A uniformity test needs a list of at least two finite angles.")
    return np.sort(angles / (2 * np.pi) % 1)


def rayleigh_p(resultant: np.ndarray, n: np.ndarray | int) -> np.ndarray:
    return np.exp(np.sqrt(1 + 4 * n + 4 * n**2 * (1 - resultant**2)) - (1 + 2 * n))


def rayleigh_test(angles: ArrayLike) -> float:
    """The p-value against one preferred direction, by Zar's approximation."""
    turns = _turns(angles)
    return float(rayleigh_p(abs(np.exp(2j * np.pi * turns).mean()), len(turns)))


def hodges_ajne_test(angles: ArrayLike) -> float:
    """The exact p-value of the fullest half circle (Ajne 1968)."""
    turns = _turns(angles)
    n = len(turns)
    most = int((np.searchsorted(np.append(turns, turns + 1), turns + 0.5) - np.arange(n)).max())
    excess = 2 * most - n
    if excess <= 1:
        return 1.0
    k = np.arange(most, n + 1, excess)
    log_ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    return min(1.0, float(excess * np.exp(log_ways - (n - 1) * math.log(2)).sum()))


@functools.cache
def _rao_tail(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The statistic's exact upper tail on a grid. Its density mixes sums of j uniform numbers."""
    steps = math.ceil(_RAO_POINTS / (n - 1))  # for each unit of the sums
    sums = np.arange((n - 1) * steps + 1) / steps
    u, density = sums / n, np.zeros_like(sums)
    of_sum = (sums < 1).astype(float)
    for j in range(1, n):
        if j > 1:  # Cox and de Boor's recursion, as these densities are B-splines
            one_less = np.concatenate([np.zeros(steps), of_sum[:-steps]])
            of_sum = (sums * of_sum + (j - sums) * one_less) / (j - 1)
        density = density * u + math.comb(n, j) * math.perm(n - 1, j) / n ** (j - 1) * of_sum
    tail = np.append(np.cumsum((density[1:] + density[:-1])[::-1])[::-1], 0)
    return u, tail / tail[0]


def rao_spacing_test(angles: ArrayLike) -> float:
    """The p-value of uneven gaps between neighbours, which also finds several peaks.

    It is exact up to 100 angles, and has the exact mean and variance, and the skewness, above.
    """
    turns = _turns(angles)
    n = len(turns)
    statistic = abs(np.diff(turns, append=turns[0] + 1) - 1 / n).sum() / 2
    if n <= _MOST_FOR_EXACT_RAO:
        return float(np.interp(statistic, *_rao_tail(n)))
    mean = (1 - 1 / n) ** n
    square = (2 * (1 - 1 / n) ** (n + 1) + (n - 1) * (1 - 2 / n) ** (n + 1)) / (n + 1)
    z = (statistic - mean) / math.sqrt(square - mean**2)
    # Taken as a gamma distribution with the statistic's skewness.
    shape = 4 * n / _RAO_SKEWNESS**2
    return float(special.gammaincc(shape, max(shape + z * math.sqrt(shape), 0)))
