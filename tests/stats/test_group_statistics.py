import itertools
import json

import numpy as np
import pytest
import scipy.stats
from sklearn.metrics import roc_auc_score, roc_curve
from statsmodels.stats.multitest import multipletests

from eegtorch import InputError, stats


def two_samples(n_a, n_b, ties=False):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(n_a, 12)), rng.normal(0.6, size=(n_b, 12))
    return (np.round(2 * a), np.round(2 * b)) if ties else (a, b)


@pytest.mark.parametrize(
    ("method", "theirs", "ties"),
    [("exact", "exact", False), ("normal", "asymptotic", False), ("normal", "asymptotic", True)],
)
def test_rank_tests_equal_scipy_with_missing_values(method, theirs, ties):
    a, b = two_samples(14, 14, ties)
    a[0, :4] = b[3, 2:6] = np.nan
    options = {"method": theirs, "nan_policy": "omit"}
    expected = scipy.stats.mannwhitneyu(b[:9], a, **options)
    found = stats.rank_sum_test(a, b[:9], method=method)
    np.testing.assert_allclose(found.p, expected.pvalue)
    pairs = np.isfinite(a).sum(0) * np.isfinite(b[:9]).sum(0)
    np.testing.assert_allclose(found.effect, 2 * expected.statistic / pairs - 1, atol=1e-12)
    expected = scipy.stats.wilcoxon(b, a, correction=True, **options)
    np.testing.assert_allclose(stats.signed_rank_test(a, b, method=method).p, expected.pvalue)


def test_exact_tests_count_ties():
    a, b = (x[:, 0] for x in two_samples(8, 8, ties=True))
    every = scipy.stats.PermutationMethod(n_resamples=np.inf)
    assert stats.signed_rank_test(a, b).p == pytest.approx(
        scipy.stats.wilcoxon(a, b, method=every).pvalue
    )
    assert stats.rank_sum_test(a[:5], b[:5]).p == pytest.approx(
        scipy.stats.mannwhitneyu(a[:5], b[:5], method=every).pvalue
    )
    rises, falls = int((b > a).sum()), int((b < a).sum())
    found = stats.sign_test(a, b)
    assert found.p == pytest.approx(scipy.stats.binomtest(rises, rises + falls).pvalue)
    assert found.effect == pytest.approx((rises - falls) / (rises + falls))


@pytest.mark.parametrize("method", ["exact", "normal"])
@pytest.mark.parametrize("test", [stats.sign_test, stats.signed_rank_test, stats.rank_sum_test])
def test_equal_samples_give_one_and_empty_ones_nan(test, method):
    a = np.array([[1.0, np.nan]] * 5)
    np.testing.assert_allclose(test(a, np.ones((5, 2)), method=method).p, [1, np.nan])


def test_samples_of_unequal_length_are_not_paired():
    with pytest.raises(InputError, match="3 and 2"):
        stats.sign_test([1, 2, 3], [1, 2])


def test_the_tremor_study_s_worked_examples(real_data):
    examples = json.loads((real_data.parent / "expected/tremor_pairs.json").read_text())
    for example in examples.values():
        values = np.array([*example["ET"], *example["PD"]])
        kept = [stats.drop_outliers(example[group]) for group in ("ET", "PD")]
        assert values[np.isnan(np.concatenate(kept))].tolist() == example["outliers"]
        # The values and the quartiles were each rounded to four decimals.
        np.testing.assert_allclose(
            stats.quartiles(example["ET"])[::2], example["ET_quartiles"], atol=1e-4
        )
        printed = example.get("p_from_these_rounded_values", example["p"])
        p = stats.rank_sum_test(*kept, method="normal").p
        assert round(p, len(str(printed)) - 2) == printed


def test_descriptions_equal_their_references():
    a, b = two_samples(11, 11)
    t = scipy.stats.ttest_ind(b[:7], a).statistic
    np.testing.assert_allclose(stats.cohens_d(a, b[:7]), t * np.sqrt(1 / 7 + 1 / 11))
    t = scipy.stats.ttest_rel(b, a).statistic
    np.testing.assert_allclose(stats.cohens_d(a, b, paired=True), t / np.sqrt(11))
    np.testing.assert_allclose(stats.shapiro_wilk(a * 1e-24), scipy.stats.shapiro(a, axis=0).pvalue)
    a[:3, 1] = np.nan
    expected = np.nanquantile(a, [0.25, 0.5, 0.75], 0, method="hazen")
    np.testing.assert_allclose(stats.quartiles(a), expected)
    p = np.random.default_rng(0).random(40) ** 3
    np.testing.assert_allclose(stats.fdr(p), multipletests(p, method="fdr_bh")[1])


def test_max_statistic_equals_a_full_enumeration():
    a, b = two_samples(5, 4)
    b[:, 0] += 5
    both = np.concatenate([a, b])

    def size(chosen):
        return abs(scipy.stats.ranksums(both[chosen], np.delete(both, chosen, 0)).statistic)

    maxima = np.array([size(list(c)).max() for c in itertools.combinations(range(9), 4)])
    expected = (maxima[:, None] >= size([5, 6, 7, 8]) - 1e-9).mean(0)
    found = stats.max_statistic(a, b, test="rank_sum", permutations=20000)
    np.testing.assert_allclose(found, expected, atol=0.012)


@pytest.mark.parametrize("test", ["sign", "signed_rank", "rank_sum"])
def test_max_statistic_holds_the_family_wise_rate(test):
    rng, alarms = np.random.default_rng(1), []
    for seed in range(400):
        a, b = rng.normal(size=(2, 16, 30)) + rng.normal(size=(2, 16, 1))
        alarms.append(stats.max_statistic(a, b, test=test, permutations=199, seed=seed).min())
    assert 0.005 < np.mean(np.array(alarms) <= 0.05) < 0.075


def test_roc_equals_scikit_learn_in_either_direction():
    a, b = (x[:, 0] for x in two_samples(14, 9, ties=True))
    truth, values = np.repeat([0, 1], [14, 9]), np.concatenate([a, b])
    false, true, _ = roc_curve(truth, values, drop_intermediate=False)
    for sign in (1, -1):
        curve = stats.roc(sign * a, sign * b)
        assert curve.higher == (sign == 1)
        assert curve.auc == pytest.approx(roc_auc_score(truth, values))
        np.testing.assert_allclose(curve.true_positive_rate, true)
        assert curve.sensitivity == np.mean(b > sign * curve.cutoff)
        distance = np.hypot(1 - curve.sensitivity, 1 - curve.specificity)
        assert distance == pytest.approx(np.hypot(false, 1 - true).min())


@pytest.mark.parametrize("paired", [False, True])
def test_held_out_auc_equals_refitting_without_each_pair(paired):
    a, b = (x[:, :3] for x in two_samples(6, 6))
    right = []
    for i, j in np.ndindex(6, 6):
        rest = np.delete(a, [i, j] if paired else i, 0), np.delete(b, [i, j] if paired else j, 0)
        lead = scipy.stats.mannwhitneyu(rest[1], rest[0]).statistic - len(rest[0]) ** 2 / 2
        best = abs(lead).argmax()
        right.append((np.sign(lead[best] * (b[j, best] - a[i, best])) + 1) / 2)
    assert stats.cross_validated_roc(a, b, paired=paired).auc == pytest.approx(np.mean(right))


def test_choosing_among_useless_markers_scores_chance_on_held_out_subjects():
    rng, inside, held_out = np.random.default_rng(0), [], []
    for _ in range(100):
        a, b = rng.normal(size=(14, 20)), rng.normal(size=(9, 20))
        inside.append(max(stats.roc(x, y).auc for x, y in zip(a.T, b.T, strict=True)))
        scores = stats.cross_validated_roc(a, b)
        held_out.append([scores.auc, (scores.sensitivity + scores.specificity) / 2])
    assert np.mean(inside) > 0.72
    np.testing.assert_allclose(np.mean(held_out, 0), 0.5, atol=0.06)
    assert stats.cross_validated_roc([5, 6, 7], [1, 2, 3]) == (1, 1, 1)


def test_hemispheres_of_old_and_bipolar_names():
    regions = stats.hemispheres(["T4", "Fp2-F8", "Fp1-F7", "C3-C4", "Oz"])
    assert regions[0].tolist() == ["right", "right", "between", "unknown", "midline"]
