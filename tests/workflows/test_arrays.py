"""Trials in memory: (X, y, groups) and Epochs, into train and out of a saved model."""

import mne
import numpy as np
import pandas as pd
import pytest
import tiny

import eegtorch
from eegtorch import InputError, data
from eegtorch._csv import write_csv

LAYOUT = {"sfreq": tiny.SFREQ, "ch_names": tiny.CHANNELS}
QUICK = {"model": tiny.MODEL, "controls": False, "ablations": 0}
UNSCORED = {"model": tiny.MODEL, "cv": {"folds": 0}}


@pytest.fixture(scope="module")
def trials():
    return tiny.trials()


def test_train_takes_arrays_and_holds_out_their_groups(trials, tmp_path):
    X, y, groups = trials
    order = np.random.default_rng(0).permutation(len(X))
    given = X[order], pd.Series(y[order]), list(groups[order])
    metrics = eegtorch.train(given, tmp_path, cv={"folds": 2}, **LAYOUT, **QUICK)
    assert metrics["balanced_accuracy"] > 0.9 and metrics["classes"] == ["-1", "1"]
    assert [fold["test_subjects"] for fold in metrics["folds"]] == [["0", "2", "4"], ["1", "3"]]
    assert metrics["settings"]["windowing"]["duration"] == 2
    table = pd.read_csv(tmp_path / "cv_predictions.csv")
    assert table.query("subject == 3")["label"].tolist() == y[order][groups[order] == 3].tolist()


def test_the_subject_comes_from_the_metadata(trials, tmp_path):
    X, y, groups = trials
    expected = eegtorch.train(trials, tmp_path / "a", cv={"folds": 2}, **LAYOUT, **QUICK)
    epochs = tiny.epochs(X, y, Participant_ID=groups)
    found = eegtorch.train(
        epochs, tmp_path / "b", cv={"folds": 2}, windows={"duration": 2}, **QUICK
    )
    assert found["folds"] == expected["folds"] and found["data"]["subjects"] == 5
    epochs.metadata = pd.DataFrame({"subject": np.where(np.arange(100) == 7, np.nan, groups)})
    with pytest.raises(InputError, match="subjects has no value for trial 7"):
        eegtorch.train(epochs, tmp_path / "c", **QUICK)


def test_one_label_a_subject_makes_a_cohort_and_long_trials_are_cut(trials, tmp_path):
    X, y, _ = trials
    long = np.stack([np.hstack(X[y == side][k::5]) for side in (-1, 1) for k in range(5)])
    given = long, ["ill"] * 5 + ["well"] * 5, np.arange(10)
    metrics = eegtorch.train(given, tmp_path, windows={"duration": 2}, **LAYOUT, **QUICK)
    assert (metrics["unit"], metrics["data"]["windows"]) == ("subject", 100)
    assert metrics["calibrated"] is None and metrics["balanced_accuracy"] == 1


@pytest.mark.parametrize("as_epochs", [False, True])
def test_an_offset_counts_from_the_trials_time_zero(trials, tmp_path, as_epochs):
    X, y, groups = trials
    padded = np.pad(X, [(0, 0), (0, 0), (32, 0)], "reflect")
    source, offset = (tiny.epochs(padded, y, -0.25), 0.25) if as_epochs else (padded, 0.5)
    eegtorch.train(
        (source, y, groups), tmp_path / "a", windows={"offset": offset}, **LAYOUT, **UNSCORED
    )
    eegtorch.train(trials, tmp_path / "b", **LAYOUT, **UNSCORED)
    found = eegtorch.load(tmp_path / "a").predict(source, groups)["p_1"]
    np.testing.assert_allclose(
        found, eegtorch.load(tmp_path / "b").predict(X, groups)["p_1"], atol=1e-5
    )


@pytest.mark.parametrize(("n_times", "sfreq"), [(127, 32), (125, 48), (128, 50)])
def test_resampling_loses_no_whole_trial(trials, tmp_path, n_times, sfreq):
    X, y, groups = trials
    epochs = tiny.epochs(X[..., :n_times], y, -19 / 64)
    for name, source in (("a", epochs), ("b", X[..., :n_times])):
        metrics = eegtorch.train(
            (source, y, groups), tmp_path / name, preprocess={"sfreq": sfreq}, **LAYOUT, **UNSCORED
        )
        assert metrics["data"]["windows"] == len(X)


def test_the_error_says_why_no_window_is_left(trials, tmp_path):
    X, y, groups = trials
    epochs = tiny.epochs(X, y, -0.5, subject=groups)
    with pytest.raises(InputError, match=r"epochs last 2 s, less than windows\.duration=4"):
        eegtorch.train(epochs, tmp_path / "a", **UNSCORED)
    with pytest.raises(InputError, match=r"from -0\.5 to 1\.5 s around .* ask for 0 to 2 s"):
        eegtorch.train(epochs, tmp_path / "b", windows={"duration": 2}, **UNSCORED)
    with pytest.raises(InputError, match=r"all were dropped: 100 \(amplitude\)"):
        eegtorch.train(trials, tmp_path / "c", preprocess={"reject": 1e-6}, **LAYOUT, **UNSCORED)


def test_a_saved_model_gives_the_table_that_predict_writes(tmp_path):
    corpus = tiny.cued(4)
    tiny.run(corpus, tmp_path / "run", cv={"folds": 0})
    model, recording = eegtorch.load(tmp_path / "run"), corpus.entries[0].source
    written = pd.read_csv(
        eegtorch.predict(model, recording, tmp_path / "out"), dtype={"subject": str}
    )
    table = model.predict(recording)
    pd.testing.assert_frame_equal(table[written.columns], written, check_dtype=False, atol=1e-6)
    assert table["calibrated"].all() and not table["unfamiliar"].any()
    trials = recording.data.reshape(4, 20, -1).swapaxes(0, 1)
    raw = mne.io.RawArray(
        recording.data, mne.create_info(tiny.CHANNELS, 64, "eeg"), verbose="error"
    )
    for source in (recording.data, trials, raw):
        np.testing.assert_allclose(
            eegtorch.predict(model, source)["p_left"], table["p_left"], atol=1e-6
        )
    assert model.predict(trials)["trial"].tolist() == list(range(20))
    with pytest.raises(InputError, match="has 3 EEG channels, but 4 names"):
        model.predict(trials[:, :3])


def test_new_epochs_are_cut_at_their_events_whatever_those_are_called(trials, tmp_path):
    X, y, groups = trials
    labelled = tiny.epochs(X, y, -0.5, subject=groups)
    eegtorch.train(labelled, tmp_path, windows={"duration": 0.5, "offset": 0.25}, **UNSCORED)
    model, unlabelled = eegtorch.load(tmp_path), tiny.epochs(X, ["go"] * 100, -0.5, subject=groups)
    pd.testing.assert_frame_equal(model.predict(unlabelled), model.predict(labelled))
    assert model.predict(unlabelled)["onset"][:2].tolist() == [0.75, 2.75]


def test_trials_sorted_by_label_calibrate_but_pieces_of_a_recording_do_not(trials, tmp_path):
    X, y, groups = trials

    def trained_on(kind, name):
        given = {
            side: {s: kind(X[(y == side) & (groups == s)]) for s in range(4)} for side in (-1, 1)
        }
        eegtorch.train(given, tmp_path / name, windows={"duration": 2}, **UNSCORED)
        return eegtorch.load(tmp_path / name)

    def pieces(part):
        raw = mne.io.RawArray(
            np.hstack(part), mne.create_info(tiny.CHANNELS, 64, "eeg"), verbose="error"
        )
        return mne.make_fixed_length_epochs(raw, 2, verbose="error")

    new = X[groups == 4]
    assert trained_on(lambda part: data.read(part, **LAYOUT), "a").predict(new)["calibrated"].all()
    assert not trained_on(pieces, "b").predict(new)["calibrated"].any()


@pytest.mark.parametrize(
    ("classes", "images"),
    [
        (["feet", "left_hand", "right_hand"], ["feet", "right_hand", "left_hand"]),
        (["left_hand", "rest"], None),
        (["bright", "bleft"], None),
    ],
)
def test_classes_named_left_and_right_are_mirror_images(classes, images):
    X = np.random.default_rng(0).normal(0, 1e-5, (len(classes), 2, 64))
    corpus = data.as_corpus((X, classes), reading=data.Reading(sfreq=64))
    assert corpus.mirror_classes == (images and dict(zip(classes, images, strict=True)))


def test_a_signed_number_is_no_formula(tmp_path):
    write_csv(pd.DataFrame({"x": ["-1", "+2.5e3", "-1+A1", "=1", "-"]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == ["x", "-1", "+2.5e3", "'-1+A1", "'=1", "'-"]


def test_what_cannot_use_the_labels_of_trials_says_so(trials):
    reading = data.Reading(**LAYOUT)
    with pytest.raises(InputError, match="is for training"):
        eegtorch.compare(trials, reading=reading)
    with pytest.raises(InputError, match="serves classes"):
        data.WindowDataModule(data.as_corpus(trials, reading=reading, target="y"))
