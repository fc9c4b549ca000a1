"""What compare gives for R and SPSS: values by subject, intervals and reliability."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pingouin
import pytest
import tiny
from scipy import signal, stats

from eegtorch import compare
from eegtorch.data import Corpus, Recording


def people(sessions=1, seconds=16, subjects=12):
    """Each has a gain that lasts. The patients' alpha is slower."""
    rng, entries = np.random.default_rng(0), []
    for k in range(subjects):
        gain, label = rng.lognormal(0, 0.3), ["control", "patient"][k % 2]
        for session in range(sessions):
            columns = {"age": f"{60 + k},5", "sex": "FM"[k // 6 % 2], "2nd visit": "", "by": k}
            columns["session"] = f"{session + 9}"
            x = gain * tiny.patient(rng, seconds, alpha=10 - 2.5 * (k % 2))
            entries.append(tiny.entry(x, f"{k:03}", label, columns=columns))
    return Corpus(entries)


@pytest.fixture(scope="module")
def result():
    measures = ["wpli", "power", "peak_frequency", "aperiodic_slope"]
    return compare(people(sessions=2), measure=measures, bands=["alpha"], graphs=["clustering"])


def marker(result, measure):
    return result.markers.set_index("measure").loc[measure]


def test_the_wide_table_gives_the_markers_tests_again(result):
    wide = result.subjects_wide
    assert list(wide)[:5] == ["subject", "group", "age", "sex", "x_by"]
    assert all(re.fullmatch("[A-Za-z][A-Za-z0-9_]{,63}", name) for name in wide)
    assert wide.set_index("subject").loc["003", ["group", "age"]].tolist() == ["patient", 63.5]
    for measure, column in (("wpli", "wpli_alpha_debiased"), ("power", "power_alpha")):
        groups = [rows[column] for _, rows in wide.groupby("group")]
        assert stats.mannwhitneyu(*groups).pvalue == pytest.approx(marker(result, measure)["p"])


def test_the_values_by_pair_give_the_pairs_tests_again(result):
    rows = result.subject_pairs.query("measure == 'wpli' and channel == 'C3' and channel_2 == 'O2'")
    (test,) = result.tests.query("measure == 'wpli' and channel == 'C3' and channel_2 == 'O2'").p
    groups = [own["value_debiased"] for _, own in rows.groupby("group")]
    assert len(rows) == 12 and stats.mannwhitneyu(*groups).pvalue == pytest.approx(test)
    assert len(result.subject_pairs) == 12 * (28 + 3 * 8)


def test_a_paired_design_has_a_column_for_each_condition():
    entries = [
        replace(e, subject=f"s{k // 2}", columns={"age": k // 2, "score": k})
        for k, e in enumerate(people(seconds=4).entries)
    ]
    found = compare(Corpus(entries), measure="power", bands=["alpha"])
    wide = found.subjects_wide
    assert set(wide) == {"subject", "age"} | {
        f"{name}_{group}" for name in ("score", "power_alpha") for group in found.groups
    }
    p = stats.wilcoxon(wide["power_alpha_control"], wide["power_alpha_patient"]).pvalue
    assert len(wide) == 6 and p == pytest.approx(found.markers["p"][0])


def test_the_slowed_peak_is_found_whatever_the_bands(result):
    peaks = result.subject_pairs.query("measure == 'peak_frequency' and channel == 'O1'")
    assert peaks.groupby("group")["value"].mean().tolist() == pytest.approx([10, 7.5], abs=0.3)
    assert marker(result, "aperiodic_slope")["band"] == "2-40 Hz"
    assert marker(result, "aperiodic_slope")["median_a"] == pytest.approx(-0.9, abs=0.1)


def test_a_filter_within_the_fit_is_named():
    corpus, how = people(seconds=4, subjects=6), {"preprocess": {"fmax": 30}}
    assert "options.fit_range" in " ".join(compare(corpus, measure="aperiodic_slope", **how).notes)
    inside = compare(corpus, measure="aperiodic_slope", options={"fit_range": [3, 25]}, **how)
    assert "fit_range" not in " ".join(inside.notes) and inside.markers["band"][0] == "3-25 Hz"


def test_every_effect_lies_in_its_interval(result):
    for table in (result.markers, result.tests):
        for name in ("effect", "cohens_d"):
            assert table[name].between(table[f"{name}_low"], table[f"{name}_high"]).all()
    markers = result.markers
    assert markers["auc"].between(markers["auc_low"], markers["auc_high"]).all()


def test_the_spectra_are_welchs(result):
    recordings = [entry.read().data for entry in people(sessions=2).entries[:2]]
    hz, density = signal.welch(1e6 * np.array(recordings), 128, "hann", 256, noverlap=0)
    own = result.spectra.query("subject == '000'")
    expected = np.interp(own["hz"], hz, density.mean((0, 1)))
    assert own["power"].to_numpy() == pytest.approx(expected, rel=0.03)


def part_of(corpus, samples):
    entries = []
    for entry in corpus.entries:
        data = entry.read().data[:, samples]
        entries.append(replace(entry, source=Recording(data, 128, tiny.HEAD, (), entry.name)))
    return Corpus(entries)


@pytest.mark.parametrize(
    "how", [{}, {"windows": {"duration": 2}}, {"windows": {"duration": 2}, "trials": "fourier"}]
)
def test_the_halves_are_what_each_half_gives_alone(how):
    corpus = people()
    how = {"measure": ["plv", "power"], "bands": ["alpha"], "debias": False, **how}
    whole = compare(corpus, **how)
    for name, samples in (("half_1", slice(1024)), ("half_2", slice(1024, None))):
        alone = compare(part_of(corpus, samples), reliability=False, **how)
        assert "reliability" not in alone.markers
        assert whole.subjects[name].tolist() == pytest.approx(alone.subjects["value"], rel=1e-4)
    each = []
    for _, rows in whole.subjects.query("measure == 'power'").groupby("group"):
        halves = pd.DataFrame(stats.zscore(np.log(rows[["half_1", "half_2"]])))
        each.append(pingouin.cronbach_alpha(halves)[0])
    row = marker(whole, "power")
    assert row[["reliability_a", "reliability_b"]].tolist() == pytest.approx(each)
    assert row["reliability"] == pytest.approx(np.mean(each)) and "icc" not in row


def test_a_group_difference_does_not_pass_for_reliability():
    rng = np.random.default_rng(0)
    entries = [
        tiny.entry(rng.normal(0, 10 + 30 * (k % 2), (8, 512)), f"s{k}", "ab"[k % 2])
        for k in range(40)
    ]
    row = compare(Corpus(entries), measure="power", bands=["beta"]).markers.iloc[0]
    assert row["auc"] == 1 and row["reliability"] < 0.5


@pytest.mark.parametrize("how", [{}, {"windows": {"duration": 2}, "trials": "fourier"}])
def test_sessions_give_the_icc_of_pingouin(how):
    corpus, how = people(sessions=2), {"measure": ["plv", "power"], "bands": ["alpha"], **how}
    found = compare(Corpus(corpus.entries[:-1]), **how)  # The last patient came only once.
    later = compare(Corpus(corpus.entries[1::2]), **how).subjects.query("measure == 'power'")
    rows = found.subjects.query("measure == 'power'").dropna(subset="session_2")
    assert rows["session_2"].tolist() == pytest.approx(later["value"][:-1].tolist())
    for end, (_, own) in zip("ab", rows.groupby("group"), strict=True):
        long = own.melt("subject", ["session_1", "session_2"], "session", "power")
        long["power"] = np.log(long["power"])
        table = pingouin.intraclass_corr(long, "subject", "session", "power").set_index("Type")
        assert marker(found, "power")[f"icc_{end}"] == pytest.approx(table.loc["ICC(A,1)", "ICC"])
    assert np.isfinite(marker(found, "plv")["icc"])


@pytest.mark.parametrize("how", [{}, {"windows": {"duration": 2}, "trials": "fourier"}])
def test_retesting_one_group_gives_its_icc_and_leaves_the_test_alone(how):
    entries = people(sessions=2, seconds=12).entries
    first_visits = entries[::2]
    retests = tuple(entry for entry in entries[1::2] if entry.label == "patient")
    how = {"measure": ["plv", "power"], "bands": ["alpha"], "debias": False, **how}
    found = compare(Corpus(first_visits + retests), **how)
    once = compare(Corpus(first_visits), **how)
    pd.testing.assert_series_equal(found.subjects["value"], once.subjects["value"])
    everyone = compare(Corpus(entries), **how).markers
    assert found.markers["icc"].tolist() == pytest.approx(everyone["icc_b"].tolist(), abs=1e-4)
    assert found.markers["icc_a"].isna().all()


def test_halves_that_are_too_short_have_no_reliability():
    found = compare(people(seconds=4), measure="power", bands="alpha", options={"n_per_seg": 512})
    assert found.markers["p"].notna().all() and found.markers["reliability"].isna().all()


def test_a_covariate_that_differs_between_sessions_is_kept():
    entries = people(sessions=2, seconds=4, subjects=6).entries
    entries = [
        replace(entry, columns={"session": k % 2, "age": 60 + k, "room": "AB"[k == 1]})
        for k, entry in enumerate(entries)
    ]
    wide = compare(Corpus(entries), measure="power", bands=["alpha"]).subjects_wide
    rows = wide.set_index("subject").loc[["000", "001"], ["age", "room"]]
    assert rows.to_numpy().tolist() == [[60.5, "A; B"], [62.5, "A"]]
    assert "session" not in wide


def test_the_wide_table_gives_the_adjusted_test_again():
    """Two of three sessions share an age, so that its mean is not that of the different ages."""
    rng, entries = np.random.default_rng(0), people(sessions=3, seconds=4).entries
    ages = rng.integers(50, 80, (12, 2))[:, [0, 0, 1]].ravel().tolist()
    entries = [replace(e, columns={"age": age}) for e, age in zip(entries, ages, strict=True)]
    result = compare(Corpus(entries), measure="power", bands=["alpha"], covariates=["age"])
    wide = result.subjects_wide.sort_values("subject")
    assert wide["age"].tolist() == pytest.approx(np.reshape(ages, (12, 3)).mean(1))
    normal_scores = stats.norm.ppf((wide[["power_alpha", "age"]].rank() - 0.5) / 12)
    wide[["power_score", "age_score"]] = normal_scores
    ancova = pingouin.ancova(wide, "power_score", "group", ["age", "age_score"])
    assert marker(result, "power")["p"] == pytest.approx(ancova["p_unc"][0])
