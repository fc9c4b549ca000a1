"""Intervals and reliability, against pingouin, SciPy, statsmodels and known truths."""

import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats as scipy_stats
from sklearn.metrics import roc_auc_score, roc_curve
from statsmodels.stats.nonparametric import rank_compare_2indep

from eegtorch import InputError, stats
from eegtorch.stats._intervals import auc_variance

STUDIES = 3000


def coverage(edges, truth):
    return ((edges[0] <= truth) & (truth <= edges[1])).mean()


def test_the_variance_of_an_auc_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=23).round(1), rng.normal(0.7, 2, 31).round(1)  # with ties
    with_gap = np.append(a, np.nan)
    found = auc_variance(with_gap[:, None], b[:, None], paired=False)
    assert found == pytest.approx(rank_compare_2indep(b, a).var_prob)


@pytest.mark.parametrize("n", [10, 40])
@pytest.mark.parametrize("shift", [0, 0.5, 1.5])
def test_intervals_of_two_samples_cover_the_truth(n, shift):
    rng, cdf = np.random.default_rng(0), scipy_stats.norm.cdf
    a, b = rng.normal(size=(n, STUDIES)), rng.normal(shift, 1, (n, STUDIES))
    person = rng.normal(0, 2, a.shape)
    d = stats.cohens_d(a, b)
    cases = {
        "rank sum": (stats.rank_effect_interval(a, b, "rank_sum"), 2 * cdf(shift / 2**0.5) - 1),
        "signed rank": (stats.rank_effect_interval(a, b, "signed_rank"), 2 * cdf(shift) - 1),
        "sign": (stats.rank_effect_interval(a, b, "sign"), 2 * cdf(shift / 2**0.5) - 1),
        "paired AUC": (stats.auc_interval(a + person, b + person, True), cdf(shift / 10**0.5)),
        "Cohen's d": (stats.cohens_d_interval(d, a, b, False), shift),
    }
    for name, (edges, truth) in cases.items():
        assert 0.92 < coverage(edges, truth) < 0.995, name


@pytest.mark.parametrize("test", ["rank_sum", "signed_rank", "sign"])
def test_groups_that_do_not_overlap_still_leave_doubt(test):
    a = np.arange(6.0)[:, None]
    low, high = stats.rank_effect_interval(a, a + 10, test)[:, 0]
    assert 0 < low < 0.5 and high == 1


def test_the_interval_of_the_sign_test_is_wilsons():
    change = np.array([1.0] * 14 + [-1.0] * 5 + [0, np.nan])[:, None]
    edges = stats.rank_effect_interval(0 * change, change, "sign")[:, 0]
    assert (edges + 1) / 2 == pytest.approx(
        scipy_stats.binomtest(14, 19).proportion_ci(method="wilson")
    )


@pytest.mark.parametrize("paired", [False, True])
def test_the_interval_of_cohens_d_is_pingouins(paired):
    a, b = np.random.default_rng(0).normal([[[0]], [[1]]], size=(2, 20, 1))
    d = stats.cohens_d(a, b, paired=paired)
    expected = pingouin.compute_esci(d[0], 20, 20, paired=paired, decimals=8)
    assert stats.cohens_d_interval(d, a, b, paired)[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize("r", [0, 0.6])
def test_the_interval_of_a_rank_correlation_covers_the_truth(r):
    rng, edges = np.random.default_rng(0), []
    for score in rng.normal(size=(60, 25, 1)):
        values = r * score + (1 - r**2) ** 0.5 * rng.normal(size=(25, 20))
        edges.append(stats.RankRegression(values, score, np.empty((25, 0))).interval())
    assert 0.93 < coverage(np.hstack(edges), 6 / np.pi * np.arcsin(r / 2)) < 0.98


def test_the_intervals_of_several_groups_invert_the_noncentral_chi_squared():
    values = np.random.default_rng(0).normal([[[0]], [[0.5]], [[1.3]]], size=(3, 20, 1))
    groups = np.repeat(np.eye(3)[:, 1:], 20, 0)
    kruskal = stats.RankRegression(values.reshape(60, 1), groups, np.empty((60, 0)))
    cases = [
        (kruskal.interval() * 59, scipy_stats.kruskal(*values[..., 0])),
        (stats.Friedman(values).interval() * 40, scipy_stats.friedmanchisquare(*values[..., 0])),
    ]
    low, high = (scipy_stats.ncx2.cdf(cases[0][1].statistic, 2, cases[0][0][k, 0]) for k in (0, 1))
    assert (low, high) == pytest.approx((0.975, 0.025), abs=1e-4)
    assert scipy_stats.ncx2.cdf(cases[1][1].statistic, 2, cases[1][0][0, 0]) == pytest.approx(0.975)


@pytest.mark.parametrize("sessions", [2, 4])
def test_the_icc_and_its_interval_are_pingouins(sessions, monkeypatch):
    monkeypatch.setitem(pingouin.options, "round.column.CI95", None)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(15, 1)) + rng.normal(0.3 * np.arange(sessions), 0.6, (15, sessions))
    long = pd.DataFrame(values).stack().rename_axis(["subject", "session"]).reset_index(name="x")
    expected = pingouin.intraclass_corr(long, "subject", "session", "x").set_index("Type")
    lacking = np.vstack([values, [np.nan, *[9] * (sessions - 1)]])
    found = stats.icc(lacking)
    assert found.subjects == 15
    assert found.icc == pytest.approx(expected.loc["ICC(A,1)", "ICC"])
    assert (found.low, found.high) == pytest.approx(expected.loc["ICC(A,1)", "CI95"])


def test_the_icc_of_shrout_and_fleiss():
    judges = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    assert round(float(stats.icc(judges).icc), 2) == 0.29
    with pytest.raises(InputError, match="two or more"):
        stats.icc([1, 2, 3])


def test_split_half_reliability_is_cronbachs_alpha_of_standardised_halves():
    rng = np.random.default_rng(0)
    halves = scipy_stats.zscore(rng.normal(size=(30, 1)) + rng.normal(size=(30, 2)))
    expected = pingouin.cronbach_alpha(pd.DataFrame(halves))[0]
    assert stats.split_half(3 * halves[:, 0] + 1, halves[:, 1]) == pytest.approx(expected)
    assert stats.split_half(halves[:, 0], -halves[:, 1]) == pytest.approx(-expected)
    assert np.isnan(stats.split_half([1, 2, np.nan], [1, 3, 4]))


def test_a_classifiers_roc_is_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    labels = rng.choice(["a", "b", "c"], 90)
    probabilities = rng.dirichlet([1, 1, 1], 90).round(1) + 0.2 * (
        labels[:, None] == ["a", "b", "c"]
    )
    curves = stats.class_rocs(labels, probabilities, ["a", "b", "c"], None)
    for column, (name, curve) in enumerate(curves.items()):
        scores = probabilities[:, column]
        false, true, _ = roc_curve(labels == name, scores, drop_intermediate=False)
        assert curve["auc"] == pytest.approx(roc_auc_score(labels == name, scores))
        assert curve["false_positive_rate"] == pytest.approx(false)
        assert curve["true_positive_rate"] == pytest.approx(true)
    assert len(curves) == 3
