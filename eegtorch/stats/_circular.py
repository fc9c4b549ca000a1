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
    """The mean direction and the concentration of angles.

    Parameters
    ----------
    angles : array_like
        ``(..., n)`` in radians, summarised along the last axis. A NaN makes its row's results NaN.

    Returns
    -------
    mean : ndarray
        The direction m of ``mean(exp(i angle))``, from -pi to pi. Like the other fields of the
        named tuple, it has the shape ``(...)``.
    resultant : ndarray
        The length R of that mean, from 0 to 1. For phase differences it is the PLV.
    spread : ndarray
        ``sqrt(2 (1 - R))``, in radians.
    kurtosis : ndarray
        ``mean(cos(2 (angle - m)))``.

    Notes
    -----
    Two opposite peaks cancel, and give as small an R as uniform angles do. Where R is near 0, the
    mean direction is arbitrary.

    Examples
    --------
    The mean of 170 and -150 degrees is not 10:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> summary = stats.circular_summary(np.radians([170, -150]))
    >>> round(float(np.degrees(summary.mean))), round(float(summary.resultant), 2)
    (-170, 0.94)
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
    """Rayleigh's test of uniform angles, against one preferred direction.

    With the resultant length R of n angles, Zar's approximation is::

        p = exp(sqrt(1 + 4 n + 4 n^2 (1 - R^2)) - (1 + 2 n))

    Parameters
    ----------
    angles : array_like
        ``(n,)`` in radians: two or more, all finite.

    Returns
    -------
    float
        The p-value.

    Notes
    -----
    The angles must be independent. Neighbouring samples of a signal are not, and give far too small
    a p; :func:`phase_statistics` corrects for that. Opposite peaks cancel here, but not in
    :func:`rao_spacing_test`.

    References
    ----------
    Zar 1999

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch import stats
    >>> peak = np.linspace(-0.5, 0.5, 10)
    >>> stats.rayleigh_test(peak) < 0.001
    True
    >>> round(stats.rayleigh_test(np.append(peak, peak + np.pi)), 3)
    1.0
    """
    turns = _turns(angles)
    return float(rayleigh_p(abs(np.exp(2j * np.pi * turns).mean()), len(turns)))


def hodges_ajne_test(angles: ArrayLike) -> float:
    """The Hodges-Ajne test of uniform angles, by the fullest half circle.

    If at most m of the n angles fit in a half circle, the exact p-value is::

        p = (2 m - n) / 2^(n - 1) * sum over j >= 0 of binomial(n, m + j (2 m - n))

    It is 1 where ``2 m - n`` is 1 or less.

    Parameters
    ----------
    angles : array_like
        ``(n,)`` in radians: two or more, all finite.

    Returns
    -------
    float
        The p-value.

    Notes
    -----
    The angles must be independent, as for :func:`rayleigh_test`. With fewer than nine, p is never
    below 0.05.

    References
    ----------
    Ajne 1968

    Examples
    --------
    Ten uniform angles fall in one half circle with the chance 10 / 512:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> round(512 * stats.hodges_ajne_test(np.linspace(0, 3, 10)), 6)
    10.0
    """
    return hodges_ajne_p(_turns(angles))


def hodges_ajne_p(turns: np.ndarray) -> float:
    """Of sorted angles in turns, from 0 to 1."""
    n = len(turns)
    ahead = np.searchsorted(np.concatenate([turns, turns + 1]), turns + 0.5) - np.arange(n)
    return _tail_of_half_circle(int(ahead.max()), n)


@functools.lru_cache(maxsize=2**14)
def _tail_of_half_circle(most: int, n: int) -> float:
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
    """Rao's test of uniform angles, by the gaps between neighbours. It also finds several peaks.

    With the n gaps as fractions of the circle, the statistic is ``sum(abs(gap - 1 / n)) / 2``. Its
    distribution is exact up to 100 angles. Above, it is a gamma distribution with the statistic's
    exact mean and variance, and its skewness.

    Parameters
    ----------
    angles : array_like
        ``(n,)`` in radians: two or more, all finite.

    Returns
    -------
    float
        The p-value: the chance of gaps at least as uneven.

    Notes
    -----
    The angles must be independent, as for :func:`rayleigh_test`. Rounded or binned angles have gaps
    of zero, which give a small p even if they are uniform.

    Examples
    --------
    Two opposite peaks, which Rayleigh's test misses:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> peak = np.linspace(-0.5, 0.5, 10)
    >>> angles = np.append(peak, peak + np.pi)
    >>> stats.rao_spacing_test(angles) < 0.001, stats.rayleigh_test(angles) < 0.05
    (True, False)
    """
    return rao_p(_turns(angles))


def rao_p(turns: np.ndarray) -> float:
    """Of sorted angles in turns, from 0 to 1."""
    n = len(turns)
    around = turns[0] + 1 - turns[-1]
    statistic = (abs(turns[1:] - turns[:-1] - 1 / n).sum() + abs(around - 1 / n)) / 2
    if n <= _MOST_FOR_EXACT_RAO:
        return float(np.interp(statistic, *_rao_tail(n)))
    mean = (1 - 1 / n) ** n
    square = (2 * (1 - 1 / n) ** (n + 1) + (n - 1) * (1 - 2 / n) ** (n + 1)) / (n + 1)
    z = (statistic - mean) / math.sqrt(square - mean**2)
    # Taken as a gamma distribution with the statistic's skewness.
    shape = 4 * n / _RAO_SKEWNESS**2
    return float(special.gammaincc(shape, max(shape + z * math.sqrt(shape), 0)))
