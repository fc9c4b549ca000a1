import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from eegtorch.stats import classification_scores


@pytest.mark.parametrize("positive", [0, 1])
def test_scores_match_scikit_learn(positive):
    rng = np.random.default_rng(0)
    truth = (rng.random(300) < 0.3).astype(int)
    p = (0.3 * truth + 0.7 * rng.random(300)).round(1)  # with ties
    both = np.stack([1 - p, p], 1)
    scores = classification_scores(truth, both, np.arange(300) // 20, positive=positive)
    predicted = both.argmax(1)
    recalls = metrics.recall_score(truth, predicted, average=None)
    assert scores["balanced_accuracy"] == pytest.approx(recalls.mean())
    assert scores["auc"] == pytest.approx(metrics.roc_auc_score(truth, p))
    assert scores["sensitivity"] == pytest.approx(recalls[positive])
    assert scores["specificity"] == pytest.approx(recalls[1 - positive])
    assert scores["confusion"] == metrics.confusion_matrix(truth, predicted).tolist()


def test_the_interval_resamples_subjects_not_windows():
    subjects, truth = np.arange(4000) // 200, np.arange(4000) % 2
    predicted = np.where(subjects < 10, truth, 1 - truth)
    scores = classification_scores(truth, np.eye(2)[predicted], subjects)
    # The central 95% of a binomial with 20 draws.
    assert scores["balanced_accuracy_interval"] == pytest.approx([0.3, 0.7], abs=0.051)


def test_the_intervals_are_those_of_scipys_bootstrap():
    rng = np.random.default_rng(0)
    truth, subjects = rng.integers(0, 2, (30, 8)), np.arange(240) // 8
    p = (0.6 * rng.random((30, 1)) * truth + 0.4 * rng.random((30, 8)) + 0.1).round(1).clip(0, 1)
    scores = classification_scores(truth.ravel(), np.c_[1 - p.ravel(), p.ravel()], subjects)

    def of_subjects(drawn):
        cases, controls = p[drawn][truth[drawn] == 1], p[drawn][truth[drawn] == 0]
        auc = stats.mannwhitneyu(cases, controls).statistic / cases.size / controls.size
        return auc, np.mean(cases > 0.5)

    low, high = stats.bootstrap(
        [np.arange(30)], of_subjects, n_resamples=1000, method="percentile", rng=0
    ).confidence_interval
    assert scores["auc_interval"] == pytest.approx([low[0], high[0]], abs=0.012)
    assert scores["sensitivity_interval"] == pytest.approx([low[1], high[1]], abs=0.02)


def test_probability_scores_equal_scikit_learns():
    from sklearn.metrics import brier_score_loss, log_loss
    from sklearn.utils.class_weight import compute_sample_weight

    from eegtorch.stats import probability_scores

    rng = np.random.default_rng(0)
    honest = rng.dirichlet([1, 1, 1], 20_000)
    truth = (rng.random((20_000, 1)) > honest.cumsum(1)).sum(1)
    rows = np.flatnonzero((truth > 0) | (np.arange(20_000) < 4000))  # one class is rare
    truth, honest = truth[rows], honest[rows]
    found, weights = probability_scores(truth, honest), compute_sample_weight("balanced", truth)
    assert found["brier"] == pytest.approx(brier_score_loss(truth, honest, sample_weight=weights))
    assert found["log_loss"] == pytest.approx(log_loss(truth, honest, sample_weight=weights))
    assert found["calibration_error"] < 0.02
    bold = honest**3 / (honest**3).sum(1, keepdims=True)
    assert probability_scores(truth, bold)["calibration_error"] > 0.15
