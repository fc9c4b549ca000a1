import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tiny
import torch

import eegtorch
from eegtorch.workflows._training import feature_table

PROBABILITIES = ["p_left", "p_right"]


def held_out(out):
    return pd.read_csv(out / "cv_predictions.csv")


def test_a_seed_fixes_the_result(tmp_path):
    model = {"name": "published", "bands": ["alpha"]}
    plain = {"calibrate": False, "fit": {"epochs": 2, "finish_epochs": 1}}
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        tiny.run(tiny.cued(4), tmp_path / name, model=model, seed=seed, **plain)
    a, b, c = ((tmp_path / name / "cv_predictions.csv").read_text() for name in "abc")
    assert a == b != c


def test_the_effect_is_found_and_shuffled_labels_score_at_chance(tmp_path):
    real = tiny.run(tiny.cued(10), tmp_path / "real", cv={"permutations": 3})
    assert real["balanced_accuracy"] > 0.9
    assert real["uncalibrated"]["balanced_accuracy"] > 0.9
    assert any("unlabelled" in note for note in real["notes"])
    assert real["permutation_test"]["p"] == 1 / 4
    shuffled = tiny.run(tiny.cued(10), tmp_path / "shuffled", cv={"shuffle_labels": True})
    # Three binomial standard deviations for 400 windows.
    assert abs(shuffled["balanced_accuracy"] - 0.5) < 0.075


@pytest.mark.parametrize("calibrate", [False, True])
def test_test_subjects_leave_no_trace_in_their_fold(tmp_path, calibrate):
    """Other labels for every test subject, and other data for one, change no one else's output."""
    corpus, other = tiny.cued(), tiny.cued(seed=1, effect=5.0)
    swapped = {"C3": "left", "C4": "right"}
    entries = [
        replace(new if old.subject == "s4" else old, cue_labels=swapped)
        if old.subject in ("s0", "s2", "s4")
        else old
        for old, new in zip(corpus.entries, other.entries, strict=True)
    ]
    tiny.run(corpus, tmp_path / "a", calibrate=calibrate)
    tiny.run(replace(corpus, entries=entries), tmp_path / "b", calibrate=calibrate)
    a, b = (held_out(tmp_path / name).query("subject in ['s0', 's2']") for name in "ab")
    assert (a["label"] != b["label"]).all()
    np.testing.assert_array_equal(a[PROBABILITIES], b[PROBABILITIES])


@pytest.mark.parametrize(
    ("protocol", "folds", "shared"),
    [("loso", 3, False), ("within_subject", 6, True), ("random_windows", 2, True)],
)
def test_protocols(tmp_path, protocol, folds, shared):
    metrics = tiny.run(tiny.cued(3), tmp_path, cv={"protocol": protocol})
    assert len(metrics["folds"]) == folds
    for fold in metrics["folds"]:
        assert bool(set(fold["train_subjects"]) & set(fold["test_subjects"])) == shared
    assert metrics["balanced_accuracy"] > 0.8
    assert ("Leaky" in (tmp_path / "report.html").read_text()) == (protocol == "random_windows")


def test_a_cohort_is_scored_by_subject_and_never_calibrated(tmp_path):
    metrics = tiny.run(tiny.cohort(), tmp_path / "run", positive="PD")
    subjects = pd.read_csv(tmp_path / "run/cv_subjects.csv")
    assert (metrics["unit"], metrics["count"], metrics["calibrated"]) == ("subject", 10, None)
    assert (metrics["auc"], metrics["sensitivity"], metrics["specificity"]) == (1, 1, 1)
    assert list(subjects["p_PD"] > 0.5) == [False, True] * 5
    report = (tmp_path / "run/report.html").read_text()
    assert "not a diagnostic device" in report
    assert "simulated" in report
    with pytest.raises(ValueError, match="calibrate=false"):
        tiny.run(tiny.cohort(), tmp_path / "other", calibrate=True)


def test_a_subject_with_one_recording_falls_back_to_the_uncalibrated_model(tmp_path):
    rng = np.random.default_rng(0)
    entries = [
        eegtorch.data.Entry(tiny.recording(rng, [c] * 12, f"{s}{c}"), f"s{s}", f"class {c}")
        for s in range(6)
        for c in (0, 2)
    ]
    metrics = tiny.run(eegtorch.data.Corpus(entries[:-1]), tmp_path)
    assert metrics["calibrated"]["subjects"]["s5"] == metrics["uncalibrated"]["subjects"]["s5"]
    assert metrics["calibrated"]["by_recording"]["count"] == 11
    assert any(note.startswith("12 test windows") for note in metrics["notes"])


def test_labels_stay_text(tmp_path):
    cues = {"C3": "<script>$\\bad{$</script>", "C4": "=1+1"}
    tiny.run(tiny.cued(4, cues=cues), tmp_path, calibrate=False)
    assert "<script>" not in (tmp_path / "report.html").read_text()
    assert "'=1+1" in set(held_out(tmp_path)["label"])


def test_features_on_disk_give_the_same_result(tmp_path, monkeypatch):
    tiny.run(tiny.cued(4), tmp_path / "a")
    monkeypatch.setattr(feature_table, "_MAX_BYTES_IN_MEMORY", 0)
    tiny.run(tiny.cued(4), tmp_path / "b")
    pd.testing.assert_frame_equal(held_out(tmp_path / "a"), held_out(tmp_path / "b"))


def test_mixed_precision_logs_and_learned_bands(tmp_path):
    model = {"name": "multiband", "bands": ["alpha"], "measures": ["abs_cpcc"]}
    trainer = {"precision": "bf16-mixed", "logger": "csv"}
    metrics = tiny.run(tiny.cued(4), tmp_path, model=model, trainer=trainer, calibrate=False)
    assert metrics["balanced_accuracy"] > 0.8
    assert "learned fmin" in (tmp_path / "report.html").read_text()
    log = pd.read_csv(tmp_path / "logs/final-uncalibrated/version_0/metrics.csv")
    assert log["validation_loss"].notna().all()
    layer = eegtorch.load(tmp_path).uncalibrated.branches["multiband"].heads[0].layer
    assert abs(layer.current_bands()[0].fmin - 8) > 0.01


def test_fine_tuning_learns_a_new_person_at_another_rate(tmp_path):
    tiny.run(tiny.cued(4), tmp_path / "base", cv={"folds": 0})
    # In this person the sides are the other way round, so the given model is wrong.
    new = tiny.cued(1, seed=5, cues={"C3": "left", "C4": "right"}, sfreq=100.0)
    fit = eegtorch.workflows.Fitting(epochs=40, lr=0.02, validation=0, mirror=False)
    eegtorch.workflows.finetune(tmp_path / "base", new, tmp_path / "tuned", trials=[24], fit=fit)
    curve = pd.read_csv(tmp_path / "tuned/trials.csv").groupby("trials")["balanced_accuracy"]
    assert curve.max()[0] < 0.3
    assert curve.min()[24] > 0.7
    tuned = eegtorch.load(tmp_path / "tuned")
    windows = eegtorch.data.load_windows(new, eegtorch.data.Pipeline.from_dict(tuned.pipeline))
    predicted = tuned(torch.from_numpy(windows.take(np.arange(40)))).argmax(1)
    assert (np.array(tuned.classes)[predicted] == windows.table["label"]).mean() > 0.8
    assert json.loads((tmp_path / "tuned/metrics.json").read_text())["chance"] == 0.5
