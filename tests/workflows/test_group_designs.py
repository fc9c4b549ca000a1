import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf
import torch
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from eegtorch import InputError, data, functional, stats
from eegtorch.workflows import compare

NAMES = ["F3", "F4", "C3", "C4", "P3", "P4"]
POWER = {"measure": "power", "bands": ["alpha", "beta"], "permutations": 199}


def person(k, label, gain=1.0, coupling=0.0, subject=None, **columns):
    """The first four channels follow one source, each a little later."""
    rng = np.random.default_rng(k)
    x, source = rng.normal(0, 1e-5, (6, 800)), rng.normal(0, 1e-5, 800)
    x[:4] += coupling * np.stack([np.roll(source, lag) for lag in range(4)])
    recording = data.Recording(gain * x, 100.0, NAMES)
    return data.Entry(recording, subject or f"s{k}", label, columns=columns)


def markers_of(found, feature="alpha"):
    return found.subjects[found.subjects["feature"] == feature]


def test_three_groups_equal_scipy_and_holm(tmp_path):
    entries = [person(k, "abc"[k % 3], 1 + 0.2 * (k % 3 == 2)) for k in range(21)]
    found = compare(entries, tmp_path, **POWER)
    groups = [rows["value"] for _, rows in markers_of(found).groupby("group")]
    assert found.markers["p"][0] == pytest.approx(scipy.stats.kruskal(*groups).pvalue)
    assert (found.groups, found.markers["higher"][0], found.best) == (tuple("abc"), "c", {})
    two = found.post_hoc.iloc[:3]
    p = [scipy.stats.mannwhitneyu(*pair).pvalue for pair in itertools.combinations(groups, 2)]
    assert_allclose(two["p_holm"], multipletests(p, method="holm")[1])
    assert two["significant"].tolist() == [False, True, True]
    assert "Which groups differ" in (tmp_path / "report.html").read_text()


def test_three_conditions_equal_scipy(tmp_path):
    entries = [person(k, "abc"[k % 3], 1 + k % 3 / 20, subject=f"s{k // 3}") for k in range(24)]
    found = compare(entries, tmp_path, **POWER)
    groups = [rows["value"] for _, rows in markers_of(found).groupby("group")]
    assert found.markers["p"][0] == pytest.approx(scipy.stats.friedmanchisquare(*groups).pvalue)


def test_permutations_of_the_rank_models_agree_with_their_formulas():
    rng = np.random.default_rng(0)
    values, (score, age) = rng.normal(size=(60, 1)), rng.normal(size=(2, 60, 1))
    groups = np.eye(3)[np.arange(60) % 3, 1:]
    for model in (
        stats.RankRegression(values + 2 * age + 0.2 * score, score, age),
        stats.RankRegression(values + 0.4 * groups[:, :1], groups, age[:, :0]),
        stats.Friedman(rng.normal(size=(4, 60, 1))),
    ):
        assert stats.largest_p(model.shuffles(20_000, 0)) == pytest.approx(model.test().p, abs=0.02)


def test_a_score_equals_scipy_and_the_missing_are_named(tmp_path):
    scores = [3, 9, 1, 7, 7, 2, 8, 5, 4, "n/a", 6]
    entries = [person(k, "a", 1 + (0 if k == 9 else s / 20), mmse=s) for k, s in enumerate(scores)]
    found = compare(entries, tmp_path, score="MMSE", **POWER)
    rows = markers_of(found)
    expected = scipy.stats.spearmanr(rows["score"], rows["value"])
    assert_allclose(found.markers.loc[0, ["effect", "p"]].astype(float), expected)
    assert (found.markers["higher"][0], found.notes) == (
        "high MMSE",
        ("Subjects without MMSE are left out: s9.",),
    )


def test_covariates_equal_statsmodels_and_remove_a_confound(tmp_path):
    ages = np.arange(30) + np.random.default_rng(0).uniform(50, 70, 30)
    entries = [
        person(k, "ab"[k >= 15], age / 60, age=age, sex="FM"[k % 2]) for k, age in enumerate(ages)
    ]
    assert compare(entries, **POWER).markers["significant"].all()
    found = compare(entries, tmp_path, covariates=["age", "sex"], **POWER)
    assert not found.markers["significant"].any()
    table = markers_of(found).assign(age=ages, sex=np.arange(30) % 2)
    scores = scipy.stats.norm.ppf((table[["value", "age"]].rank() - 0.5) / 30)
    table = table.assign(rank=scores[:, 0], age_rank=scores[:, 1])
    expected = smf.ols("rank ~ group + age + age_rank + sex", table).fit().pvalues["group[T.b]"]
    assert found.markers["p"][0] == pytest.approx(expected)
    assert "adjusted for age, sex" in (tmp_path / "report.html").read_text()


def test_the_network_statistic_equals_every_permutation_through_networkx():
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(7, 1)
    values = rng.normal(size=(10, 21))
    values[5:] += 2.5 * (j < 4) - 2.5 * (i > 2)  # two networks that share a channel

    def sizes(second):
        first = np.delete(values, second, 0)
        z = scipy.stats.ranksums(values[list(second)], first).statistic
        found = np.zeros(21, int)
        for passed in (z >= 1.96, z <= -1.96):
            graph = nx.Graph(zip(i[passed], j[passed], strict=True))
            for nodes in nx.connected_components(graph):
                found[passed & np.isin(i, list(nodes))] = graph.subgraph(nodes).number_of_edges()
        return found

    null = np.array([sizes(second).max() for second in itertools.combinations(range(10), 5)])
    expected = (null[:, None] >= sizes(range(5, 10))).mean(0)
    shuffles = stats.Scores.of(values[:5], values[5:], "rank_sum").shuffles(20_000, 0)
    p, numbers = stats.network_p(shuffles, np.stack([i, j]), 0.05)
    assert_allclose(p, expected, atol=0.01)
    assert len(set(numbers[p < 0.05])) == 2


def test_graphs_of_one_density():
    entries = [person(k, "ab"[k % 2], 1, k % 2, f"s{k}") for k in range(16)]
    options = {"measure": "plv", "bands": ["beta"], "permutations": 99, "density": 0.4}
    found = compare(
        entries, graphs=["strength", "clustering", "modularity", "betweenness"], **options
    )
    expected = []
    for entry in entries[::2] + entries[1::2]:
        x = torch.tensor(entry.read().data)
        plv = np.triu(functional.connectivity(x, 100, "beta", measure="plv")[0], 1)
        expected.append(nx.average_clustering(nx.from_numpy_array(plv >= np.sort(plv, None)[-6])))
    np.testing.assert_allclose(markers_of(found, "PLV beta clustering")["value"], expected)
    assert not found.markers["feature"].str.contains("strength").any()


@pytest.mark.parametrize("paired", [False, True])
def test_a_planted_network_and_its_graphs(paired, tmp_path):
    entries = [person(k, "ab"[k % 2], 1, k % 2, f"s{k // (1 + paired)}") for k in range(24)]
    options = {"measure": ["plv", "power"], "bands": ["beta"], "permutations": 499}
    found = compare(entries, tmp_path, correction="network", graphs=True, **options)
    best = pd.read_csv(tmp_path / "networks.csv").iloc[0]
    assert best[["channels", "pairs", "higher", "significant"]].tolist() == [
        "F3; F4; C3; C4",
        6,
        "b",
        True,
    ]
    x = torch.tensor(entries[0].read().data)
    plv = functional.connectivity(x, 100, "beta", measure="plv")[0].numpy() - np.eye(6)
    graph = nx.from_numpy_array(np.divide(1, plv, out=np.zeros_like(plv), where=plv > 0))
    expected = nx.average_shortest_path_length(graph, "weight")
    assert markers_of(found, "PLV beta path length")["value"].iloc[0] == pytest.approx(
        expected, 1e-3
    )
    higher = found.markers.set_index("measure")["higher"]
    assert higher[["plv global_efficiency", "plv path_length"]].tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["site"]}, "Nothing of the groups is left"),
        ({"covariates": ["agee"]}, "Did you mean 'age'"),
        ({"score": "site"}, "must hold numbers, not 'x'"),
        ({"score": "age", "test": "sign"}, "rank correlation"),
        ({"correction": "network"}, "measure of pairs"),
        ({"graphs": ["richness"]}, "global_efficiency"),
        ({"density": 0.2}, "graphs=true"),
        ({"covariates": ["age"], "drop_outliers": True}, "drop_outliers"),
    ],
)
def test_impossible_designs_are_explained(options, message):
    entries = [person(k, "ab"[k % 2], site="xy"[k % 2], age=50 + k) for k in range(12)]
    with pytest.raises(InputError, match=message):
        compare(entries, **POWER | options)


def test_dementia_slows_the_spectrum_beyond_age_and_sex(cli, real_data, tmp_path):
    source = "data=manifest", f"data.root={real_data / 'dementia/manifest.csv'}"
    options = "measure=relative_power", "covariates=[age,sex]", "preprocess.reference=average"
    assert cli("compare", *source, *options, f"out={tmp_path}")[0] == 0
    theta = pd.read_csv(tmp_path / "markers.csv").set_index("band").loc["theta"]
    assert theta[["higher", "significant", "n_a", "n_b", "n_c"]].tolist() == [
        "alzheimer",
        True,
        36,
        29,
        23,
    ]


@pytest.mark.parametrize("noise", [0.1, 0.5, 2])
def test_groups_far_apart_in_a_covariate_keep_the_rate(noise):
    rng, group, p = np.random.default_rng(0), (np.arange(90) >= 45)[:, None] * 1.0, []
    for age in rng.normal(size=(30, 90, 1)) + 3 * group:
        p += [stats.RankRegression(age + noise * rng.normal(size=(90, 200)), group, age).test().p]
    assert np.mean(np.array(p) <= 0.05) < 0.056
