"""Sign, signed-rank and rank-sum tests on many features at once.

Each test sums scores: signed ones over paired subjects, or centred ranks over the second group.
That shared form also makes a whole permutation distribution one matrix product.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._resources import check_memory

PAIRED_TESTS = ("sign", "signed_rank")
TESTS = (*PAIRED_TESTS, "rank_sum")
METHODS = ("auto", "exact", "normal")
MOST_FOR_EXACT = 50
_VALUES_AT_ONCE = 2_000_000


class RankTest(NamedTuple):
    """Two-sided ``p``, the standardised statistic ``z`` and an ``effect`` from -1 to 1.

    Both are positive where the second sample is the larger. The effect is the rank-biserial
    correlation; for the sign test, the share of rises minus the share of falls.
    """

    p: np.ndarray
    z: np.ndarray
    effect: np.ndarray


class Shuffles(NamedTuple):
    """Each feature's ``z`` (NaN if untestable), and a way to ``draw`` it for some permutations.

    If nothing differs, the square of z is about chi-squared with ``freedom`` degrees.
    """

    z: np.ndarray
    draw: Callable[[slice], np.ndarray]
    permutations: int
    freedom: int = 1

    @classmethod
    def joined(cls, parts: Sequence["Shuffles"]) -> "Shuffles":
        return parts[0]._replace(
            z=np.concatenate([part.z for part in parts]),
            draw=lambda chosen: np.hstack([part.draw(chosen) for part in parts]),
        )

    def batches(self) -> Iterator[np.ndarray]:
        size = max(1, _VALUES_AT_ONCE // len(self.z))
        return (self.draw(slice(k, k + size)) for k in range(0, self.permutations, size))


def check_permutations(permutations: int, values_each: int) -> None:
    """All are drawn at once, and copied once."""
    check_memory(16 * int(permutations) * values_each, f"permutations={permutations}", "draw fewer")


def samples(a: ArrayLike, b: ArrayLike, *, paired: bool) -> tuple[np.ndarray, np.ndarray]:
    """Two checked ``(subjects, ...)`` arrays."""
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    if not a.ndim or not b.ndim or not len(a) or not len(b) or a.shape[1:] != b.shape[1:]:
        raise InputError(
            f"The samples must be (subjects, ...) with the same features, not {a.shape} and "
            f"{b.shape}."
        )
    if paired and len(a) != len(b):
        raise InputError(
            f"A paired test needs both values of every subject, but the samples have {len(a)} and "
            f"{len(b)}; use rank_sum_test for two groups."
        )
    return a, b


@dataclass(frozen=True)
class Scores:
    """``values`` is (subjects, features), 0 where not ``present``; see the module's docstring."""

    values: np.ndarray
    present: np.ndarray
    observed: np.ndarray  # (subjects,): +1 if paired, else 1 in the second group and 0 in the first
    paired: bool

    @classmethod
    def of(cls, a: ArrayLike, b: ArrayLike, test: str) -> "Scores":
        check_choice("test", test, TESTS)
        paired = test in PAIRED_TESTS
        a, b = (x.reshape(len(x), -1) for x in samples(a, b, paired=paired))
        if paired:
            change = b - a
            values, present = np.sign(change), ~np.isnan(change)
            if test == "signed_rank":
                values = values * ranks(np.where(change == 0, np.nan, abs(change)))
            return cls(np.nan_to_num(values), present, np.ones(len(a)), True)
        pooled = ranks(np.concatenate([a, b]))
        present = ~np.isnan(pooled)
        centred = np.nan_to_num(pooled - (present.sum(0) + 1) / 2)
        return cls(centred, present, np.repeat([0.0, 1.0], [len(a), len(b)]), False)

    def deviation(self, assigned: np.ndarray) -> np.ndarray:
        """The standard deviation of ``assigned @ values`` if nothing differs; infinite for 0."""
        variance = np.square(self.values).sum(0)
        if not self.paired:
            n, second = self.present.sum(0), assigned @ self.present
            variance = variance * second * (n - second) / np.maximum(n * (n - 1), 1)
        return np.where(variance > 0, np.sqrt(variance), np.inf)

    def z(self, assigned: np.ndarray) -> np.ndarray:
        return assigned @ self.values / self.deviation(assigned)

    def shuffles(self, permutations: int, seed: int) -> Shuffles:
        """Whole subjects change groups, or swap their two conditions."""
        check_permutations(permutations, len(self.observed))
        rng, drawn = np.random.default_rng(seed), np.tile(self.observed, (permutations, 1))
        drawn = rng.choice([-1.0, 1.0], drawn.shape) if self.paired else rng.permuted(drawn, axis=1)
        z = np.where(self.testable, self.z(self.observed), np.nan)
        return Shuffles(z, lambda chosen: self.z(drawn[chosen]), permutations)

    @property
    def testable(self) -> np.ndarray:
        second = self.observed @ self.present
        return (second > 0) & (self.paired | (second < self.present.sum(0)))


def ranks(values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values)
    return np.where(
        missing, np.nan, scipy.stats.rankdata(np.where(missing, np.inf, values), axis=0)
    )


@functools.lru_cache(maxsize=256)
def _null_distribution(doubled: tuple[int, ...], chosen: int | None) -> tuple[np.ndarray, ...]:
    """The sizes of twice the sum, and their chances, over all signs or all ``chosen`` subsets."""
    reach = sum(map(abs, doubled))
    ways = np.zeros((1 + (chosen or 0), 2 * reach + 1))
    ways[0, reach] = 1
    for score in doubled:
        if chosen is None:
            ways = (np.roll(ways, score, 1) + np.roll(ways, -score, 1)) / 2
        else:
            ways[1:] += np.roll(ways[:-1], score, 1)
    return abs(np.arange(-reach, reach + 1)), ways[-1] / ways[-1].sum()


def _exact_p(scores: Scores, column: int, total: float) -> float:
    present = scores.present[:, column]
    doubled = (2 * scores.values[present, column]).astype(int)
    chosen = None if scores.paired else int(scores.observed @ present)
    key = tuple(np.sort(abs(doubled) if scores.paired else doubled).tolist())
    sizes, chances = _null_distribution(key, chosen)
    return float(chances[sizes >= abs(2 * total)].sum())


def rank_test(a: ArrayLike, b: ArrayLike, test: str, *, method: str = "auto") -> RankTest:
    """Any of the three tests by name."""
    check_choice("method", method, METHODS)
    scores = Scores.of(a, b, test)
    total, deviation = scores.observed @ scores.values, scores.deviation(scores.observed)
    few = test == "sign" or len(scores.values) <= MOST_FOR_EXACT
    if method == "exact" or (method == "auto" and few):
        p = np.array([_exact_p(scores, k, value) for k, value in enumerate(total)])
    else:
        # Changing one sign moves the sum by two steps, so the continuity correction doubles.
        p = 2 * special.ndtr(-(abs(total) - (1 if scores.paired else 0.5)) / deviation)
    second = scores.observed @ scores.present
    pairs = second * (scores.present.sum(0) - second)
    largest = abs(scores.values).sum(0) if scores.paired else pairs / 2
    results = p.clip(max=1), total / deviation, total / np.where(largest > 0, largest, 1)
    shape = np.shape(a)[1:]
    return RankTest(*(np.where(scores.testable, x, np.nan).reshape(shape)[()] for x in results))


def sign_test(a: ArrayLike, b: ArrayLike, *, method: str = "auto") -> RankTest:
    """The sign test of paired samples, for each feature.

    It compares the number of subjects in whom ``b`` is above ``a`` with the number in whom it is
    below. Equal and NaN pairs are left out.

    Parameters
    ----------
    a, b : array_like
        ``(subjects, ...)`` of the same shape. Row k of both is one subject.
    method : {"auto", "exact", "normal"}
        ``"auto"`` is ``"exact"``, the binomial distribution. ``"normal"`` is the approximation with
        continuity correction.

    Returns
    -------
    p : ndarray
        The two-sided p-value. Like the other fields of the named tuple, it has the shape ``(...)``,
        and is NaN for a feature without a complete pair.
    z : ndarray
        ``(rises - falls) / sqrt(rises + falls)``: positive where ``b`` is the larger.
    effect : ndarray
        ``(rises - falls) / (rises + falls)``, from -1 to 1.

    Notes
    -----
    With fewer than six unequal pairs, p is never below 0.05. It is not corrected for the number of
    features; see :func:`fdr` and :func:`max_statistic`.

    Examples
    --------
    Six rises in six subjects have the two-sided chance 2 / 64:

    >>> from eegtorch import stats
    >>> result = stats.sign_test([1, 2, 3, 4, 5, 6], [2, 3, 4, 5, 6, 7])
    >>> float(result.p), float(result.effect)
    (0.03125, 1.0)
    """
    return rank_test(a, b, "sign", method=method)


def signed_rank_test(a: ArrayLike, b: ArrayLike, *, method: str = "auto") -> RankTest:
    """Wilcoxon's signed-rank test of paired samples, for each feature.

    The differences ``b - a`` are ranked by size, and the ranks are summed with their signs. Equal
    and NaN pairs are left out, and tied sizes share their mean rank.

    Parameters
    ----------
    a, b : array_like
        ``(subjects, ...)`` of the same shape. Row k of both is one subject.
    method : {"auto", "exact", "normal"}
        ``"auto"`` is ``"exact"``, ties included, up to 50 subjects. Above, it is ``"normal"``, the
        approximation with continuity correction.

    Returns
    -------
    p : ndarray
        The two-sided p-value. Like the other fields of the named tuple, it has the shape ``(...)``,
        and is NaN for a feature without a complete pair.
    z : ndarray
        ``sum(signed ranks) / sqrt(sum(ranks^2))``: positive where ``b`` is the larger.
    effect : ndarray
        The rank-biserial correlation ``sum(signed ranks) / sum(ranks)``, from -1 to 1.

    Notes
    -----
    It assumes that the differences are symmetric, and can answer otherwise for a power than for its
    logarithm; :func:`sign_test` does neither. p is not corrected for the number of features.

    Examples
    --------
    Five rises, and one fall that is the smallest change:

    >>> from eegtorch import stats
    >>> result = stats.signed_rank_test([5, 5, 5, 5, 5, 5], [4, 7, 8, 9, 10, 11])
    >>> float(result.p), round(float(result.effect), 2)
    (0.0625, 0.9)
    """
    return rank_test(a, b, "signed_rank", method=method)


def rank_sum_test(a: ArrayLike, b: ArrayLike, *, method: str = "auto") -> RankTest:
    """The Wilcoxon-Mann-Whitney test of two groups, for each feature.

    Both groups are ranked together, and the ranks of ``b`` are summed. NaN is left out, and ties
    share their mean rank.

    Parameters
    ----------
    a, b : array_like
        ``(subjects, ...)`` with the same features. The groups may differ in size.
    method : {"auto", "exact", "normal"}
        ``"auto"`` is ``"exact"``, ties included, up to 50 subjects in both groups together. Above,
        it is ``"normal"``, the approximation with continuity correction.

    Returns
    -------
    p : ndarray
        The two-sided p-value. Like the other fields of the named tuple, it has the shape ``(...)``,
        and is NaN for a feature that one group lacks.
    z : ndarray
        The standardised rank sum: positive where ``b`` is the larger.
    effect : ndarray
        The rank-biserial correlation ``P(b > a) - P(b < a)``, from -1 to 1.

    Notes
    -----
    A row must be a subject: several windows of one person give far too small a p. Groups with the
    same median but another spread or shape can also differ by this test. p is not corrected for the
    number of features; see :func:`fdr` and :func:`max_statistic`.

    Examples
    --------
    Of the 20 ways to split six subjects in half, two part them this well:

    >>> from eegtorch import stats
    >>> result = stats.rank_sum_test([1, 2, 3], [4, 5, 6])
    >>> float(result.p), float(result.effect)
    (0.1, 1.0)
    """
    return rank_test(a, b, "rank_sum", method=method)
