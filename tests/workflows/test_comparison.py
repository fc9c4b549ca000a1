import dataclasses
import re
from importlib import resources

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
import yaml

from eegtorch import InputError, data, functional
from eegtorch.workflows import compare
from eegtorch.workflows._analysis.comparison.study import Study

NAMES = ["C3", "C4", "F3", "F4"]
QUICK = {"measure": "power", "bands": ["alpha"], "permutations": 99}
WITHOUT_ICA = data.Preprocessing(notch=50, fmin=1, fmax=85, reference="local")


def noise(seed, gain=1.0, names=NAMES):
    x = np.random.default_rng(seed).normal(0, 1e-5 * gain, (len(names), 640))
    return data.Recording(x, 160.0, list(names))


def corpus(*rows):
    """Rows of 'subject label condition'; the label b is the louder."""
    entries = []
    for seed, row in enumerate(rows):
        subject, label, *condition = row.split()
        recording = noise(seed, 1 + (label == "b"))
        entries.append(data.Entry(recording, subject, label, condition=" ".join(condition) or None))
    return data.Corpus(entries)


def test_the_mental_arithmetic_table_to_the_printed_digit(cli, real_data, tmp_path):
    source = "data=eegmat", f"data.root={real_data / 'eegmat'}"
    study = "study=mental_arithmetic", "bands=[arithmetic,10-12]", "noise=true"
    assert cli("compare", *study, *source, f"out={tmp_path}")[0] == 0
    every = pd.read_csv(tmp_path / "tests.csv")
    tests = every[every["noise"] == "none"].set_index(["channel", "feature", "n_per_seg"])
    published = pd.read_csv(real_data.parent / "expected/mental_arithmetic.csv", dtype=str)
    found, printed = [], []
    for row in published.to_dict("records"):
        own = {n: tests.loc[row["channel"], row["feature"], n] for n in (1024, 2048, 4096)}
        found += [f"{own[1024][f'median_{side}']:.2f}" for side in "ab"]
        printed += [row["median_rest"], row["median_task"]]
        lengths = [n for n in own if isinstance(row[f"p_{n}"], str)]
        found += [f"{own[n]['p']:.5f}" for n in lengths]
        printed += [row[f"p_{n}"] for n in lengths]
    assert len(printed) == 56 + 77
    assert found == printed
    assert round(tests.loc["Fp1", "10-12 Hz", 1024]["p"], 5) == 0.03026
    assert round(tests.loc["P4", "10-12 Hz", 1024]["p"], 6) == 0.000126

    # 50 µV for a twentieth of the time add about 125 µV², and only in the noise's own band.
    repeats = pd.read_csv(tmp_path / "repeats.csv").set_index(["channel", "feature"]).loc["P4"]
    added = repeats.filter(like="median_rest with").sub(repeats["median_rest"], axis=0)
    assert 70 < added.loc["delta"].iloc[0] < 150
    assert abs(added.loc["delta"].iloc[1]) < 3
    assert abs(added.loc["beta"].iloc[0]) < 3
    assert 20 < added.loc["beta"].iloc[1] < 45


@pytest.mark.slow
def test_the_tremor_protocol_finds_the_planted_band(tmp_path):
    cohort = data.simulated("pd_et", subjects=24, seconds=16)
    found = compare(cohort, tmp_path, study="pd_et", preprocessing=WITHOUT_ICA, permutations=499)
    assert len(found.tests) == (171 + 171 + 1) * 6 * 3
    assert found.best["band"] == "7-10 Hz"
    assert found.best["auc_cv"] > 0.75
    hits = found.markers[found.markers["p_max"] <= 0.05]
    assert (set(hits["band"]), set(hits["higher"])) == ({"7-10 Hz"}, {"PD"})
    regions = found.regions.groupby("region")["tests"].first().to_dict()
    assert regions == {"all": 171, "left": 28, "right": 28, "between": 64, "midline": 51}
    assert "without outliers" in (tmp_path / "report.html").read_text()

    # Coherence takes the local reference, and GFS must not.
    entry, own = cohort.entries[0], found.subjects.set_index(["subject", "condition", "feature"])
    local, common = (
        torch.tensor(data.preprocess(entry.read(), steps).data)
        for steps in (WITHOUT_ICA, dataclasses.replace(WITHOUT_ICA, reference="average"))
    )
    coherence = functional.coherence(local, 256, [(7, 10)])[0][np.triu_indices(19, 1)]
    for feature, expected in (
        ("coherence", coherence),
        ("GFS", functional.gfs(common, 256, (7, 10))),
    ):
        value = own["value"][entry.subject, entry.condition, f"{feature} 7-10 Hz"]
        assert value == pytest.approx(np.median(expected), rel=1e-3)


def test_corrected_tests_keep_their_rate_without_a_difference():
    cohort = data.simulated("pd_et", subjects=400, seconds=3, effect=0)
    rest, alarms = [entry for entry in cohort.entries if entry.condition == "rest"], []
    steps = data.Preprocessing(channels=[*NAMES, "Cz"], reference="local")
    options = {"study": "pd_et", "bands": ["7-10"], "preprocessing": steps, "permutations": 199}
    for start in range(0, 400, 16):
        tests = compare(rest[start : start + 16], reliability=False, **options).tests
        alarms.append(tests[["p_fdr", "p_max"]].min() <= 0.05)
    assert (np.sum(alarms, 0) <= scipy.stats.binom.ppf(0.99, 25, 0.05)).all()


def test_the_tremor_command_on_a_manifest(cli, tmp_path):
    rows = []
    for entry in data.simulated("pd_et", subjects=6, seconds=8).entries[::3]:
        np.save(tmp_path / f"{entry.subject}.npy", entry.read().data[:, ::2])
        rows.append((f"{entry.subject}.npy", entry.subject, entry.label))
    pd.DataFrame(rows, columns=["path", "subject", "label"]).to_csv(tmp_path / "m.csv", index=False)
    reading = "read.sfreq=128", f"read.ch_names=[{','.join(entry.read().ch_names)}]"
    source = "data=manifest", f"data.root={tmp_path / 'm.csv'}", *reading
    code, _, log = cli("compare", "study=pd_et", "bands=[7-10]", *source, f"out={tmp_path / 'out'}")
    assert code == 0, log
    assert all(text in log for text in ("ICA", "low-pass is skipped", "ET (3) and PD (3)"))
    assert len(pd.read_csv(tmp_path / "out/tests.csv")) == 343


def test_pairs_are_matched_by_subject_and_the_unpaired_are_named():
    rows = [f"s{k} a" for k in range(8)] + [f"s{k} b" for k in (9, 6, 5, 4, 3, 2, 1, 0, 0)]
    source = corpus(*rows)
    found = compare(source, **QUICK | {"measure": "plv"})
    assert found.paired
    assert [note.split(": ")[1] for note in found.notes] == ["s9.", "s7."]
    values = {}
    for entry in source.entries:
        x = torch.tensor(entry.read().data).float()
        plv = functional.connectivity(x, 160, ["alpha"], measure="plv")[0, 0, 1]
        values.setdefault((entry.label, entry.subject), []).append(plv)
    a, b = ([np.mean(values[side, f"s{k}"]) for k in range(7)] for side in "ab")
    assert found.tests["p_measured"][0] == pytest.approx(scipy.stats.wilcoxon(a, b).pvalue)


def test_conditions_are_tested_apart_and_small_ones_are_named():
    people = [f"a{k} a" for k in range(5)] + [f"b{k} b" for k in range(4)]
    source = corpus(*(f"{who} {c}" for who in people for c in "xy"), "a0 a z", "b0 b z")
    found = compare(source, **QUICK)
    assert not found.paired
    assert found.tests["condition"].unique().tolist() == ["x", "y"]
    np.testing.assert_allclose(found.tests["p"], 2 / 126)
    assert "a in z has 1 (a0)" in found.notes[0]
    within = compare(source, contrast=["x", "y"], **QUICK)
    assert within.paired
    assert within.tests.groupby("condition")["n_a"].first().to_dict() == {"a": 5, "b": 4}


def test_listed_objects_pair_only_on_request_and_a_flat_channel_is_missing():
    source = {"a": [noise(k) for k in range(6)], "b": [noise(k, 2) for k in range(6)]}
    source["a"][0].data[1] = 0
    assert not compare(source, **QUICK).paired
    tests = compare(source, paired=True, **QUICK).tests
    assert tests["n_b"].tolist() == [6, 5, 6, 6]
    np.testing.assert_allclose(tests["median_b"], 4 * tests["median_a"])


def test_cues_are_compared_within_subjects(real_data):
    source = data.eegmmidb(real_data / "eegmmidb-19ch", task="executed", subjects=range(1, 9))
    steps = data.Preprocessing(channels=["C3", "C4"])
    tests = compare(source, contrast=["rest", "right"], preprocessing=steps, **QUICK).tests
    assert tests.loc[0, ["channel", "higher", "n_a"]].tolist() == ["C3", "rest", 8]


def test_users_names_stay_text(tmp_path):
    names, labels = ["=1+1", "<script>", "$\\bad{$"], ["=A1", "<b>$_$"]
    source = {
        label: {f"@{gain}{k}": noise(k, gain, names) for k in range(5)}
        for label, gain in zip(labels, (1, 3), strict=True)
    }
    options = {"measure": ["power", "wpli"], "drop_outliers": True, "correction": "none"}
    found = compare(source, tmp_path, **QUICK | options)
    assert "no known position" in found.notes[0]
    assert not re.search("<script|<b>", (tmp_path / "report.html").read_text())
    for path in tmp_path.glob("*.csv"):
        cells = pd.read_csv(path).select_dtypes(exclude="number").astype(str).stack()
        assert not cells.str.match("[-=+@]").any(), path


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("p a,q a,r a,s b,t b", {}, r"b has 2 \(s, t\)"),
        ("p a,q a,r b", {"test": "sign"}, "only one: p, q, r"),
        ("p a,p b,q b", {"paired": False}, "p have both"),
        ("p a,q b,r c", {}, r"labels: a, b, c.*contrast="),
        ("p a,q a", {}, "two labels"),
        ("p a,q b", {"measure": "cpcc"}, "abs_cpcc"),
        ("p a,q b", {"corection": "max"}, "Did you mean 'correction'"),
        ("p a,q b", {"study": "tremor"}, "mental_arithmetic, pd_et"),
    ],
)
def test_impossible_comparisons_are_explained(rows, options, message):
    with pytest.raises(InputError, match=message):
        compare(corpus(*rows.split(",")), **options)


def test_the_command_and_the_function_have_the_same_defaults():
    config = yaml.safe_load((resources.files("eegtorch.conf") / "compare.yaml").read_text())
    assert {"across_trials@trials": None} in config["defaults"]
    config["trials"] = None
    given = Study(**{field.name: config[field.name] for field in dataclasses.fields(Study)})
    assert yaml.safe_dump(vars(given)) == yaml.safe_dump(vars(Study()))
