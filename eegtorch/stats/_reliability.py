"""How well a marker repeats within a subject."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eegtorch._errors import InputError
from eegtorch.stats._ranks import samples

_FEWEST = 3


class Icc(NamedTuple):
    """An intraclass correlation, its 95% interval, and how many subjects it rests on."""

    icc: np.ndarray
    low: np.ndarray
    high: np.ndarray
    subjects: np.ndarray


def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``(subjects, repeats, ...)`` less each repeat's mean; those means; the complete subjects."""
    is_complete = np.isfinite(values).all(1, keepdims=True)
    n = is_complete.sum((0, 1))
    means = np.where(is_complete, values, 0).sum(0) / n
    return np.where(is_complete, values - means, 0), means, n


@np.errstate(divide="ignore", invalid="ignore")
def split_half(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The split-half reliability: how well the halves of a recording agree over subjects.

    Pearson's r between the halves is stepped up to the whole length as ``2 r / (1 + |r|)``, which
    is the Spearman-Brown formula for positive r.

    Parameters
    ----------
    first, second : array_like
        ``(subjects, ...)``: each subject's value in each half. Subjects with NaN are left out.

    Returns
    -------
    ndarray
        ``(...)`` from -1 to 1; NaN with fewer than three subjects.

    Notes
    -----
    Whatever lasts through a recording raises it, a bad electrode too. Compute it within a group,
    as a difference between groups raises it as well.

    Examples
    --------
    >>> from eegtorch import stats
    >>> float(stats.split_half([1, 2, 3, 4], [1, 3, 2, 4]).round(2))
    0.89
    """
    centred, _, n = _centred(np.stack(samples(first, second, paired=True), 1))
    r = centred.prod(1).sum(0) / np.sqrt(np.square(centred).sum(0)).prod(0)
    return np.where(n >= _FEWEST, 2 * r / (1 + abs(r)), np.nan)[()]


@np.errstate(divide="ignore", invalid="ignore")
def icc(values: ArrayLike) -> Icc:
    """The test-retest intraclass correlation: two-way, absolute agreement, single session.

    This is ICC(A,1) of McGraw and Wong 1996, and ICC(2,1) of Shrout and Fleiss 1979.

    Parameters
    ----------
    values : array_like
        ``(subjects, sessions, ...)``. Subjects who lack a session are left out.

    Returns
    -------
    icc, low, high : ndarray
        The correlation and its 95% interval, each ``(...)``, in a named tuple; NaN with fewer
        than three subjects.
    subjects : ndarray
        How many were complete.

    References
    ----------
    McGraw and Wong 1996

    Examples
    --------
    >>> from eegtorch import stats
    >>> float(stats.icc([[1, 2], [3, 3], [5, 6], [8, 7]]).icc.round(2))
    0.95
    """
    values = np.asarray(values, dtype=float)
    if values.ndim < 2 or values.shape[1] < 2:
        raise InputError(f"An ICC needs (subjects, sessions) with two or more, not {values.shape}.")
    (centred, means, n), k = _centred(values), values.shape[1]
    by_subject = centred.mean(1, keepdims=True)
    subjects = k * np.square(by_subject).sum((0, 1)) / (n - 1)
    sessions = n * means.var(0, ddof=1)
    error = np.square(centred - by_subject).sum((0, 1)) / ((n - 1) * (k - 1))
    r = (subjects - error) / (subjects + (k - 1) * error + k * (sessions - error) / n)
    # Satterthwaite's degrees of freedom for the two mean squares that count as noise.
    of_sessions, of_error = k * r * sessions, (n * (1 - r) + k * r * (n - 1)) * error
    freedom = (of_sessions + of_error) ** 2 / (
        of_sessions**2 / (k - 1) + of_error**2 / ((n - 1) * (k - 1))
    )
    noise = k * sessions + (k * n - k - n) * error
    shrunk = subjects / special.fdtri(n - 1, freedom, 0.975)
    grown = subjects * special.fdtri(freedom, n - 1, 0.975)
    low, high = (n * (edge - error) / (noise + n * edge) for edge in (shrunk, grown))
    r, low, high = (np.where(n >= _FEWEST, x, np.nan)[()] for x in (r, low, high))
    return Icc(r, low, high, n)
