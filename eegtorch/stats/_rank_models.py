"""Rank tests beyond two plain samples: several groups, covariates and scores."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from eegtorch.stats._intervals import correlation_interval, explained_interval
from eegtorch.stats._ranks import RankTest, Shuffles, check_permutations, ranks

_NEGLIGIBLE = 1e-9


def _basis(columns: np.ndarray, scale: float) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > _NEGLIGIBLE * scale]


def _without(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - basis @ (basis.T @ values)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return special.ndtri((ranks(values) - 0.5) / len(values))


@dataclass(frozen=True)
class _Fit:
    """The features that the same subjects have. The bases are orthonormal, the ranks residuals."""

    subjects: np.ndarray
    features: np.ndarray
    ranks: np.ndarray
    tested: np.ndarray
    nuisance: np.ndarray

    @property
    def freedom(self) -> int:
        return len(self.subjects) - self.nuisance.shape[1]

    def correlation(self, orders: np.ndarray) -> np.ndarray:
        """(orders, features); with its sign if one column is tested."""
        along, lost = (basis[orders].swapaxes(1, 2) @ self.ranks for basis in self.bases)
        left = np.sqrt((1 - np.square(lost).sum(1)).clip(_NEGLIGIBLE))
        return (along[:, 0] if along.shape[1] == 1 else np.linalg.norm(along, axis=1)) / left

    @property
    def bases(self) -> tuple[np.ndarray, np.ndarray]:
        # The first is the constant, which no order of the residuals has a part in.
        return self.tested, self.nuisance[:, 1:]


class RankRegression:
    """The ranks of ``(subjects, features)`` against the columns ``tested``, beyond ``covariates``.

    With groups' indicators this is Kruskal and Wallis's test, with a score's ranks Spearman's.
    With covariates, ranks become normal scores: plain ones bend a covariate's effect, and what is
    left of it passes for that of the groups. Each covariate counts by its values and by its normal
    scores. NaN is left out.
    """

    def __init__(self, values: np.ndarray, tested: np.ndarray, covariates: np.ndarray) -> None:
        self._shape, self._width = values.shape, tested.shape[1]
        self._is_plain = not covariates.size
        is_complete = ~np.isnan(values) & ~np.isnan(np.hstack([tested, covariates])).any(1)[:, None]
        patterns, number = np.unique(is_complete, axis=1, return_inverse=True)
        self._fits = []
        for k, pattern in enumerate(patterns.T):
            rows, columns = np.flatnonzero(pattern), np.flatnonzero(number.ravel() == k)
            if fit := self._fitted(values, tested[rows], covariates[rows], rows, columns):
                self._fits.append(fit)

    @staticmethod
    def _fitted(
        values: np.ndarray,
        tested: np.ndarray,
        covariates: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
    ) -> _Fit | None:
        if len(rows) < 3:
            return None
        constant = np.full((len(rows), 1), len(rows) ** -0.5)
        scored = _normal_scores if covariates.size else ranks
        others = _without(np.hstack([covariates, scored(covariates)]), constant)
        others = others[:, np.tile(np.ptp(covariates, axis=0) > 0, 2)]
        nuisance = np.hstack([constant, _basis(others / np.linalg.norm(others, axis=0), 1)])
        wanted = _without(scored(tested), nuisance)
        basis = _basis(wanted, len(rows))
        if not 0 < basis.shape[1] < len(rows) - nuisance.shape[1]:
            return None
        residuals = _without(scored(values[np.ix_(rows, columns)]), nuisance)
        size = np.linalg.norm(residuals, axis=0)
        residuals = residuals / np.where(size > _NEGLIGIBLE * len(rows), size, np.inf)
        return _Fit(
            rows, columns, residuals, basis * np.copysign(1, basis.T @ wanted[:, 0]), nuisance
        )

    def test(self) -> RankTest:
        """The effect is the partial rank correlation, or its square if several columns are tested.

        The p is from the F distribution; for groups without covariates, from the chi-squared one.
        """
        p, z, effect = np.full((3, self._shape[1]), np.nan)
        for fit in self._fits:
            r = fit.correlation(np.arange(len(fit.subjects))[None])[0].clip(-1, 1)
            used, several = fit.tested.shape[1], self._width > 1
            z[fit.features] = np.sqrt(fit.freedom) * (abs(r) if several else r)
            effect[fit.features] = r**2 if several else r
            p[fit.features] = (
                special.chdtrc(used, fit.freedom * r**2)
                if several and self._is_plain
                else special.betainc((fit.freedom - used) / 2, used / 2, 1 - r**2)
            )
        return RankTest(p, z, effect)

    def interval(self) -> np.ndarray:
        """``(2, features)``: the effect's."""
        effect, freedom = self.test().effect, np.full(self._shape[1], np.nan)
        for fit in self._fits:
            freedom[fit.features] = fit.freedom
        if self._width == 1:
            return correlation_interval(effect, freedom)
        return explained_interval(effect, freedom, self._width)

    def shuffles(self, permutations: int, seed: int) -> Shuffles:
        """Freedman and Lane's: what the covariates leave is shuffled."""
        check_permutations(permutations, self._shape[0])
        keys = np.random.default_rng(seed).random((permutations, self._shape[0]))

        def draw(chosen: slice) -> np.ndarray:
            z = np.zeros((len(keys[chosen]), self._shape[1]))
            for fit in self._fits:
                r = fit.correlation(keys[chosen, fit.subjects].argsort(1))
                z[:, fit.features] = np.sqrt(fit.freedom) * (abs(r) if self._width > 1 else r)
            return z

        return Shuffles(self.test().z, draw, permutations, self._width)


class Friedman:
    """Friedman's test of ``(conditions, subjects, features)``. Subjects with NaN are left out."""

    def __init__(self, values: np.ndarray) -> None:
        self._count, complete = len(values), ~np.isnan(values).any(0)
        self._ranks = np.where(complete, ranks(values) - (self._count + 1) / 2, 0)
        self._subjects = complete.sum(0)
        squares = np.square(self._ranks).sum((0, 1))
        self._scale = (self._count - 1) / np.where(squares > 0, squares, np.inf)

    def test(self) -> RankTest:
        """The effect is Kendall's W."""
        freedom, has_subjects = self._count - 1, self._subjects > 0
        statistic = np.where(
            has_subjects, self._scale * np.square(self._ranks.sum(1)).sum(0), np.nan
        )
        effect = statistic / (freedom * np.maximum(self._subjects, 1))
        return RankTest(special.chdtrc(freedom, statistic), np.sqrt(statistic), effect)

    def interval(self) -> np.ndarray:
        """``(2, features)``: the effect's."""
        freedom = self._count - 1
        return explained_interval(self.test().effect, freedom * self._subjects, freedom)

    def shuffles(self, permutations: int, seed: int) -> Shuffles:
        count, subjects, features = self._ranks.shape
        check_permutations(permutations, count * subjects)
        orders = np.random.default_rng(seed).random((permutations, count, subjects)).argsort(1)

        def draw(chosen: slice) -> np.ndarray:
            dealt = orders[chosen].reshape(-1, 1, count * subjects) == np.arange(count)[:, None]
            sums = dealt.astype(float) @ self._ranks.reshape(-1, features)
            return np.sqrt(self._scale * np.square(sums).sum(1))

        return Shuffles(self.test().z, draw, permutations, count - 1)


def _scores_of_known(values: np.ndarray, is_complete: np.ndarray) -> np.ndarray:
    """Normal scores along the first axis, where ``is_complete``; 0 elsewhere."""
    places = ranks(np.where(is_complete, values, np.nan))
    return np.where(
        is_complete, special.ndtri((places - 0.5) / np.maximum(is_complete.sum(0), 1)), 0
    )


def adjusted_test(
    values: np.ndarray, tested: np.ndarray, covariates: np.ndarray, blocks: np.ndarray
) -> RankTest:
    """As ``RankRegression``, where each feature has ``covariates`` of its own.

    They are ``(rows, features, covariates)``. Only differences within ``blocks`` count: a number
    for each row, which in a paired design is its subject's. The effect is the partial correlation,
    with its sign if one column is tested.
    """
    is_complete = np.isfinite(values) & np.isfinite(covariates).all(-1)
    is_complete &= np.isfinite(tested).all(-1)[:, None]
    members = (blocks == np.unique(blocks)[:, None]).astype(float)
    sizes = members @ is_complete

    def centred(x: np.ndarray) -> np.ndarray:
        """To (features, rows, columns)."""
        x = np.broadcast_to(x, (*is_complete.shape, x.shape[-1]))
        scores = _scores_of_known(x, np.broadcast_to(is_complete[..., None], x.shape))
        means = np.tensordot(members, scores, 1) / np.maximum(sizes, 1)[..., None]
        deviations = scores - np.tensordot(members.T, means, 1)
        return (deviations * is_complete[..., None]).swapaxes(0, 1)

    def basis(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors, lengths, _ = np.linalg.svd(x, full_matrices=False)
        used = lengths > _NEGLIGIBLE * len(values)
        return vectors * used[:, None], used.sum(-1)

    nuisance, n_nuisance = basis(centred(covariates))
    y, x = (
        v - nuisance @ (nuisance.mT @ v) for v in map(centred, (values[..., None], tested[:, None]))
    )
    wanted, used = basis(x)
    freedom = is_complete.sum(0) - (sizes > 0).sum(0) - n_nuisance - used
    with np.errstate(invalid="ignore", divide="ignore"):
        squared = (np.square(wanted.mT @ y).sum((1, 2)) / np.square(y).sum((1, 2))).clip(0, 1)
        p = np.where(
            (freedom > 0) & (used > 0), special.betainc(freedom / 2, used / 2, 1 - squared), np.nan
        )
    sign = np.sign((x * y).sum((1, 2))) if tested.shape[1] == 1 else 1
    return RankTest(
        p, sign * np.sqrt(squared * np.maximum(freedom + used, 0)), sign * np.sqrt(squared)
    )
