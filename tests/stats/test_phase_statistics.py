import numpy as np
import pytest
import scipy.stats
import torch

from eegtorch import InputError, stats
from eegtorch.data.simulators import kuramoto
from eegtorch.functional import analytic
from eegtorch.stats import _phase
from eegtorch.workflows import connectivity

TESTS = [stats.rayleigh_test, stats.hodges_ajne_test, stats.rao_spacing_test]


def pair_with(differences):
    carrier = np.exp(0.3j * np.arange(len(differences)))
    return np.stack([carrier * np.exp(1j * differences), carrier])


def test_a_pair_s_row_equals_scipy_and_numpy():
    angles = np.random.default_rng(0).vonmises(2.5, 2, 5000)
    row = stats.phase_statistics(pair_with(angles)).iloc[0]
    mean, variance = scipy.stats.circmean(angles, np.pi, -np.pi), scipy.stats.circvar(angles)
    expected = [mean, 1 - variance, np.sqrt(2 * variance), np.cos(2 * (angles - mean)).mean()]
    np.testing.assert_allclose(stats.circular_summary(angles), expected)
    found = [np.radians(row["mean_degrees"]), *row[["resultant", "spread", "kurtosis"]]]
    np.testing.assert_allclose(found, expected)
    counts = np.histogram(angles, 20, (-np.pi, np.pi))[0]
    np.testing.assert_allclose(row.filter(like="bin_").to_numpy(float), counts / 5000)


@pytest.mark.parametrize("times", [4, 5001, 9000])
def test_the_kernel_s_histograms_equal_numpy_s(times, monkeypatch):
    monkeypatch.setattr(_phase, "_WORTH_A_KERNEL", 0)
    z = np.exp(1j * np.random.default_rng(0).vonmises(1, 1, (4, times)))
    z[3, :2] = 0
    for _, row in stats.phase_statistics(z).iterrows():
        products = z[row["a"]] * z[row["b"]].conj()
        counts = np.histogram(np.angle(products[products != 0]), 20, (-np.pi, np.pi))[0]
        np.testing.assert_allclose(row.filter(like="bin_").to_numpy(float), counts / counts.sum())


def test_hodges_ajne_equals_a_textbook_example():
    # Example 4.16 of Applied Nonparametric Statistical Methods, 5th edition.
    degrees = [15, 45, 65, 75, 85, 95, 100, 105, 145, 165, 180, 260]
    assert stats.hodges_ajne_test(np.radians(degrees)) == pytest.approx(0.05859375)


@pytest.mark.parametrize("n", [8, 40, 300])
@pytest.mark.parametrize("test", TESTS)
def test_p_values_are_the_tail_of_uniform_angles(test, n):
    p = np.array(
        [test(row) for row in np.random.default_rng(n).uniform(-4, 2 * np.pi - 4, (2000, n))]
    )
    for level in np.quantile(p, [0.05, 0.3], method="lower"):
        assert np.mean(p <= level) == pytest.approx(level, abs=4 * np.sqrt(level / 2000))


def test_only_rao_sees_two_opposite_peaks():
    angles = np.random.default_rng(0).vonmises([0, np.pi], 20, (30, 2)).ravel()
    assert [test(angles) < 0.01 for test in TESTS] == [False, False, True]
    with pytest.raises(InputError, match="two finite"):
        stats.rao_spacing_test([0, np.nan])


@pytest.mark.parametrize("band", ["delta", "alpha", "beta"])
def test_the_effective_count_keeps_unrelated_signals_at_the_nominal_rate(band):
    table = stats.phase_statistics(analytic(torch.randn(45, 4800), 160, [band])[0])
    rates = (table[["p_rayleigh", "p_hodges_ajne", "p_rao"]] <= 0.05).mean()
    assert rates.between(0.015, 0.075).all(), rates


@pytest.fixture(scope="module")
def simulation():
    """About the 150,000 samples that the thresholds were set for."""
    return kuramoto(groups=[4, 5, 6], conduction=4, seconds=600)


@pytest.mark.parametrize("rule", ["histogram", "resultant"])
def test_the_classes_recover_the_truth_of_kuramoto_groups(simulation, rule):
    rules = stats.PhaseRules(rule=rule)
    table = connectivity(simulation.recording, bands=["alpha"], phase=rules).phase
    truth = simulation.truth["pair_class"][np.triu_indices(19, 1)]
    assert len(set(truth)) == 4
    assert table["class"].tolist() == truth.tolist()
    assert (table["p_rayleigh"][truth != "unconnected"] < 0.01).all()


def test_a_narrow_peak_just_off_the_axis_is_flagged():
    rng = np.random.default_rng(0)
    near, far = (rng.vonmises(np.radians(mean), 12, 20000) for mean in (-5, 60))
    rows = [stats.phase_statistics(pair_with(angles)).iloc[0] for angles in (near, far)]
    assert [row["class"] for row in rows] == ["volume conduction", "connected"]
    assert [row["misleading_wpli"] for row in rows] == [True, False]


def test_delta_has_its_own_threshold():
    angles = np.concatenate([np.full(110, 0.1), np.linspace(-np.pi, np.pi, 890)])
    classes = [
        stats.phase_statistics(pair_with(angles), delta=d)["class"][0] for d in (False, True)
    ]
    assert classes == ["ambiguous", "volume conduction"]


def test_a_flat_channel_is_unconnected_and_a_copy_is_conduction():
    x = torch.randn(1, 2000) * torch.tensor([[1.0], [-2.0], [0.0], [0.0]])
    table = stats.phase_statistics(analytic(x, 160, ["alpha"])[0])
    assert table["class"].tolist() == ["volume conduction", *["unconnected"] * 5]
    assert (table["p_rayleigh"][1:] == 1).all()
