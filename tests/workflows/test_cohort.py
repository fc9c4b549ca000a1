"""The cohort model: one vector a subject, from training to prediction."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tiny
import torch
from sklearn.linear_model import Ridge
from sklearn.metrics import balanced_accuracy_score

import eegtorch
from eegtorch import InputError
from eegtorch.data import Corpus, load_windows, make_folds
from eegtorch.models._spectrum import spectrum_shape
from eegtorch.stats import class_balance
from eegtorch.workflows._training import inner_folds, train as training

MODEL = {"name": "cohort", "bands": ["theta", "alpha"]}
GROUPS = {"control": 10.5, "slow": 8.0, "twin": 8.0}


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(training, "write_training_report", lambda *_: None)


def patients(count=24, groups=("control", "slow"), seed=0):
    rng, labels = np.random.default_rng(seed), np.resize(groups, count).tolist()
    made = [tiny.patient(rng, alpha=GROUPS[label] + rng.normal(0, 0.2)) for label in labels]
    return Corpus([tiny.entry(made[k], f"s{k}", labels[k]) for k in range(count)])


def run(corpus, out, **options):
    return tiny.run(corpus, out, **{"model": MODEL, "controls": False, **options})


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("cohort")
    return out, run(patients(30, tuple(GROUPS)), out, cv={"folds": 3, "repeats": 4})


def test_the_peak_and_the_slope_of_a_known_spectrum():
    hz = torch.arange(2, 91, dtype=torch.float64) / 2
    peaks = 2 * (-0.5 * (hz - 9.25) ** 2).exp() + 0.5 * (-0.5 * ((hz - 20) / 2) ** 2).exp()
    offset, exponent, peak, height = spectrum_shape(1.5 - 1.3 * hz.log() + peaks, hz)
    assert (offset, exponent) == (pytest.approx(1.5, abs=0.06), pytest.approx(1.3, abs=0.02))
    assert (peak, height) == (pytest.approx(9.25, abs=0.02), pytest.approx(2, abs=0.15))


def test_a_candidate_is_scikit_learns_weighted_ridge():
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=(30, 50)), rng.permutation([0] * 5 + [1] * 10 + [2] * 15)
    train, test = np.arange(24), np.arange(24, 30)
    kernel = inner_folds._kernels([x], labels, train, False)[0]
    found = kernel[test] @ inner_folds._duals(kernel[train], labels[train], 3)
    weights = 24 / 3 / np.bincount(labels[train])[labels[train]]
    scaled = x / np.sqrt(np.cov(x[train].T, aweights=weights, ddof=0).trace())
    for penalty, scores in zip(inner_folds.PENALTIES, found, strict=True):
        ridge = Ridge(penalty).fit(scaled[train], np.eye(3)[labels[train]], weights)
        np.testing.assert_allclose(scores + 1 / 3, ridge.predict(scaled[test]), atol=1e-10)


def test_inner_folds_find_the_telling_block_and_stay_unsure_on_noise():
    rng, mixes = np.random.default_rng(0), np.array([[1, 0], [0, 1], [1, 1.0]])
    labels, confidence = np.arange(40) % 2, []
    for effect in (0.6, *[0] * 10):
        blocks = [rng.normal(size=(40, 30)) + e * labels[:, None] for e in (0, effect)]
        fit = inner_folds.fit_by_inner_folds(
            [b - b.mean(0) for b in blocks], labels, 2, mixes, np.ones((2, 3)), 0
        )
        assert not effect or fit.shares[1] > 0.6
        logits = rng.normal(size=(500, 60)) @ np.vstack(fit.weights) + fit.bias
        confidence.append(np.mean(1 / (1 + np.exp(-abs(logits[:, 0] - logits[:, 1])))))
    assert np.mean(confidence[1:]) < 0.62


def test_a_small_group_is_predicted_as_often_as_a_large_one():
    rng, labels, shares = np.random.default_rng(0), np.repeat([0, 1], [30, 8]), []
    for _ in range(10):
        x = rng.normal(size=(338, 2000))
        x -= class_balance(labels) @ x[:38]
        fit = inner_folds.fit_by_inner_folds([x[:38]], labels, 2, np.eye(1), np.ones((2, 1)), 0)
        shares.append((x[38:] @ fit.weights[0] + fit.bias).argmax(1).mean())
    assert 0.35 < np.mean(shares) < 0.75


def test_repeats_are_shuffled_stratified_and_whole():
    table = pd.DataFrame({"subject": [f"s{k}" for k in range(24)], "label": ["a"] * 8 + ["b"] * 16})
    folds = make_folds(table, "subjects", 4, 0, 3)
    assert len({tuple(fold.test) for fold in folds}) == 12
    for first in (0, 4, 8):
        assert sorted(np.concatenate([f.test for f in folds[first : first + 4]])) == [*range(24)]
    assert {tuple(table["label"][fold.test]) for fold in folds} == {tuple("aabbbb")}
    assert not any(set(fold.train) & set(fold.test) for fold in folds)
    assert list(make_folds(table, "subjects", 4, 1, 3)[0].test) != list(folds[0].test)


def test_three_groups_of_which_two_are_alike(trained):
    out, metrics = trained
    table = pd.read_csv(out / "cv_predictions.csv").groupby(["repeat", "subject"]).first()
    repeats = [
        balanced_accuracy_score(t["label"], t["prediction"]) for _, t in table.groupby("repeat")
    ]
    assert metrics["repeats"] == pytest.approx(repeats)
    assert metrics["balanced_accuracy"] == pytest.approx(np.mean(repeats))
    assert metrics["repeats_sd"] == pytest.approx(np.std(repeats, ddof=1))
    assert (metrics["count"], np.sum(metrics["confusion"]), len(metrics["folds"])) == (30, 30, 12)
    assert len(pd.read_csv(out / "cv_subjects.csv")) == 30
    assert min(pair["balanced_accuracy"] for pair in metrics["class_pairs"][:2]) > 0.95
    [doubt] = [note for note in metrics["notes"] if "cannot be shown" in note]
    assert "slow from twin" in doubt
    assert metrics["probabilities"]["brier"] < 0.45
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("shuffled 4 times", "calibration error", "inner folds"))


def test_new_subjects_are_judged_at_once_and_single_windows_too(trained, tmp_path):
    model, new = eegtorch.load(trained[0]), patients(6, seed=1)
    halves = [replace(e, start=a, stop=a + 12) for e in new.entries for a in (0, 12)]
    eegtorch.predict(trained[0], Corpus(halves), tmp_path, workers=0, features=True)
    found = pd.read_csv(tmp_path / "subjects.csv")
    assert list(found["prediction"] == "control") == [True, False] * 3
    assert len(np.load(tmp_path / "features.npy")) == 72
    x = load_windows(new, tiny.PIPELINE)[:][0]
    expected = torch.stack([model.subject_probabilities(own) for own in x.split(12)])
    np.testing.assert_allclose(found.filter(like="p_"), expected, atol=1e-4)
    by_window = model(x).softmax(-1).unflatten(0, (6, 12)).mean(1)
    assert (by_window.argmax(1) == 0).tolist() == [True, False] * 3
    with pytest.raises(InputError, match="12 windows and 1 conditions"):
        model.subject_probabilities(x[:12], ["rest"])


def test_fine_tuning_centres_on_a_new_headset(trained, tmp_path):
    def dulled(corpus):
        def through(entry):
            x = entry.source.data
            return replace(entry, source=replace(entry.source, data=x + 0.9 * np.roll(x, 1, 1)))

        return Corpus([*map(through, corpus.entries)])

    eegtorch.workflows.finetune(trained[0], dulled(patients(6, tuple(GROUPS), 2)), tmp_path)
    tuned, old = eegtorch.load(tmp_path), eegtorch.load(trained[0])
    x = load_windows(dulled(patients(6, seed=3)), tiny.PIPELINE)[:][0].split(12)
    assert [tuned.subject_probabilities(own).argmax() == 0 for own in x] == [True, False] * 3
    assert not torch.allclose(tuned.subject_probabilities(x[0]), old.subject_probabilities(x[0]))


@pytest.mark.usefixtures("no_report")
def test_a_test_subjects_label_changes_nothing_in_their_fold(tmp_path):
    corpus, cv = patients(8), {"protocol": "loso", "repeats": 5}
    first, *others = corpus.entries
    changed = replace(corpus, entries=[replace(first, label="slow"), *others])
    assert run(corpus, tmp_path / "a", cv=cv)["repeats_sd"] is None
    run(changed, tmp_path / "b", cv=cv)
    a, b = (pd.read_csv(tmp_path / name / "cv_subjects.csv")["p_slow"] for name in "ab")
    assert a[0] == b[0]
    assert (a[1:] != b[1:]).all()


def in_two_conditions(swapped):
    """Every subject has a slow rhythm in one condition; only in which one tells the group."""
    rng, entries = np.random.default_rng(0), []
    for k in range(16):
        for c, name in enumerate(("rest", "posture")):
            x = tiny.patient(rng, alpha=6 if c == (k % 2) * swapped else 10)
            entries.append(tiny.entry(x, f"s{k}", ["ET", "PD"][k % 2], condition=name))
    return entries


@pytest.mark.usefixtures("no_report")
def test_groups_that_differ_only_between_conditions(tmp_path, caplog):
    entries = in_two_conditions(True)
    metrics = run(Corpus(entries[1:]), tmp_path / "run", cv={"folds": 4})
    assert metrics["balanced_accuracy"] > 0.9
    assert sum(v for k, v in metrics["inner_folds"]["shares"].items() if "between" in k) > 0.5
    pooled = run(Corpus(entries), tmp_path / "pooled", model=MODEL | {"conditions": []})
    assert pooled["balanced_accuracy"] < 0.75
    eegtorch.predict(tmp_path / "run", Corpus(entries[:9]), tmp_path / "pred", workers=0)
    assert list(pd.read_csv(tmp_path / "pred/subjects.csv")["prediction"][:4]) == ["ET", "PD"] * 2
    assert "s4 has no recording in 'posture'" in caplog.text
    with pytest.raises(InputError, match="Did you mean 'rest'"):
        run(Corpus(entries), tmp_path / "x", model=MODEL | {"conditions": ["rst"]})


@pytest.mark.usefixtures("no_report")
def test_a_condition_of_one_group_alone_does_not_give_the_label_away(tmp_path):
    entries = [e for e in in_two_conditions(False) if e.label == "PD" or e.condition == "rest"]
    metrics = run(Corpus(entries), tmp_path, cv={"folds": 4, "repeats": 3})
    assert metrics["balanced_accuracy"] < 0.7
    assert "leaves out posture" in " ".join(metrics["notes"])


@pytest.mark.usefixtures("no_report")
def test_labels_that_are_not_the_subjects_train_on_windows(tmp_path):
    metrics = run(tiny.cued(4), tmp_path, model={"name": "cohort", "bands": ["alpha"]})
    assert (metrics["inner_folds"], metrics["unit"]) == (None, "window")
    assert metrics["balanced_accuracy"] > 0.9


@pytest.mark.usefixtures("no_report")
def test_a_run_that_was_begun_with_the_released_cohort_model_resumes(tmp_path):
    released = {"name": "ensemble", "bands": ["alpha"], "parts": {"tangent": {"penalty": 10.0}}}
    expected = run(tiny.cohort(), tmp_path, model=released)
    stamp = tmp_path / "checkpoints/settings.json"
    settings = json.loads(stamp.read_text())
    del settings["cv"]["repeats"]
    stamp.write_text(json.dumps(settings))
    assert run(tiny.cohort(), tmp_path, model="cohort", cv={"repeats": 5}, resume=True) == expected


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("protocol", ["within_subject", "random_windows"])
def test_protocols_that_split_a_subject_still_run(protocol, tmp_path):
    corpus, cv = Corpus(in_two_conditions(False)[:8]), {"protocol": protocol}
    metrics = run(corpus, tmp_path, cv=cv, controls=True, ablations=40)
    assert metrics["count"] == 4
    assert metrics["controls"]["amplitude"]["possible"]
