"""Controls find planted confounds and no others; ablations find the planted signal."""

import html
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tiny
import torch
from scipy import signal

import eegtorch
from eegtorch import InputError, data
from eegtorch.data import Corpus, Entry, Event, Pipeline, Preprocessing, Recording, Windowing
from eegtorch.workflows._training import train as training
from eegtorch.workflows._training.scoring import controls

NAMES = ["eyes", "mains", "muscle", "amplitude", "covariates"]
MODEL = {"name": "cohort", "parts": {"spectrum": {"fmax": 30}}}
RATE = 256.0
TIME = np.arange(round(16 * RATE)) / RATE


@pytest.fixture
def no_report(monkeypatch):
    nothing_explained = SimpleNamespace(bands=pd.DataFrame())
    monkeypatch.setattr(training, "_write_results", lambda *_: nothing_explained)


def band_noise(rng, channels, low, high):
    sections = signal.butter(6, [low, high], "band", fs=RATE, output="sos")
    return signal.sosfilt(sections, rng.normal(size=(channels, len(TIME))))


def confounded(confound):
    """The patients have a slower alpha rhythm, and the confound as well."""
    rng, entries = np.random.default_rng(0), []
    for k in range(24):
        ill = k % 2
        x = tiny.patient(rng, 16, RATE, 11 - 2.5 * ill)
        x += 5 * (1 + 2 * ill * (confound == "mains")) * np.sin(2 * np.pi * 50 * TIME)
        if ill and confound == "eyes":
            x[:2] += 100 * band_noise(rng, 1, 0.3, 2)
        if ill and confound == "muscle":
            x[2:4] += 10 * band_noise(rng, 2, 66, 90)
        if ill and confound == "offset":
            x[4] += 300
        x[5] *= 1 + ill * (confound == "gain")
        age = round(rng.normal(60 + 25 * ill * (confound == "age"), 5))
        columns = {"Age": age, "sex": "FM"[k // 2 % 2], "mmse": 30 - 10 * ill}
        entries.append(tiny.entry(x, f"s{k}", ["control", "patient"][ill], RATE, columns=columns))
    return Corpus(entries)


def alarms(metrics):
    return [name for name, control in metrics["controls"].items() if control["alarm"]]


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    ("confound", "control"),
    [
        (None, None),
        ("eyes", "eyes"),
        ("mains", "mains"),
        ("muscle", "muscle"),
        ("offset", "amplitude"),
        ("gain", "amplitude"),
        ("age", "covariates"),
    ],
)
def test_a_planted_confound_is_named_and_clean_data_raise_no_alarm(confound, control, tmp_path):
    # The model's input has lost the mains twice over; its control must still see it.
    pipeline = Pipeline(Preprocessing(notch=50, sfreq=80), Windowing(duration=2))
    options = {"model": MODEL, "pipeline": pipeline, "covariates": ["age", "Sex"]}
    metrics = tiny.run(confounded(confound), tmp_path, cv={"folds": 4}, **options)
    assert list(metrics["controls"]) == [*NAMES, "spectrum"]
    assert metrics["balanced_accuracy"] > 0.9
    warned = [note for note in metrics["notes"] if "artefact" in note]
    if control is None:
        assert (alarms(metrics), warned) == ([], [])
        return
    assert metrics["controls"][control]["balanced_accuracy"] > 0.9
    assert control in alarms(metrics)
    # A channel's gain is also that of its muscle activity and its mains.
    assert alarms(metrics) == [control] or confound == "gain"
    assert any(f"control for {control}" in note for note in warned)
    assert metrics["notes"][0] in warned


def test_the_alarm_reaches_the_terminal_and_the_top_of_the_report(tmp_path, cli):
    rows = ["path;subject;label;Age;<b>site</b>"]
    for k, entry in enumerate(confounded("age").entries):
        np.save(tmp_path / f"{k}.npy", entry.source.data)
        rows.append(f"{k}.npy;{entry.subject};{entry.label};{entry.columns['Age']},5;{k % 3}")
    (tmp_path / "manifest.csv").write_text("\n".join(rows))
    reading = [f"read.sfreq={RATE}", "read.unit=V", f"read.ch_names=[{','.join(tiny.HEAD)}]"]
    command = ["train", "experiment=pd_et", "data=manifest", f"data.root={tmp_path}", *reading]
    command += ["cv.repeats=2", "covariates=[age,'<b>site</b>']", f"out={tmp_path / 'run'}"]
    code, out, _ = cli(*command, "model.bands=[alpha]")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    note, page = metrics["notes"][0], (tmp_path / "run/report.html").read_text()
    assert (code, alarms(metrics)) == (0, ["covariates"])
    assert "control for covariates" in note
    assert note in out
    assert "<b>site" not in page
    assert html.unescape(page).index(note) < html.unescape(page).index("<nav")
    assert "What the model uses" in page
    falls = {name: own["fall"] for name, own in metrics["ablations"]["bands"].items()}
    assert max(falls, key=falls.get) == "8-13 Hz"


@pytest.mark.usefixtures("no_report")
def test_what_the_data_cannot_support_is_listed_as_not_possible(tmp_path):
    controls = tiny.run(tiny.cohort(), tmp_path, fit={"epochs": 1})["controls"]
    for name in ("eyes", "mains", "muscle", "covariates"):
        assert (controls[name]["verdict"], controls[name]["balanced_accuracy"]) == (
            "not possible",
            None,
        )
    assert "frontal" in controls["eyes"]["reason"]
    assert controls["amplitude"]["possible"]
    assert tiny.run(tiny.cohort(), tmp_path / "off", controls=False)["controls"] == {}


def gazing(in_eog):
    """The eyes turn to the cued side; each subject's signal has a size and an offset of its own."""
    rng, entries, ramp = np.random.default_rng(0), [], np.linspace(0, 1, 256)
    for k in range(6):
        sides = rng.permutation([-1, 1] * 15)
        x, gaze = tiny.patient(rng, 60), 60 * np.outer(sides, ramp).ravel()
        eog = 1e-6 * (tiny.patient(rng, 60)[:2] + gaze) if in_eog else None
        x[2:4] += np.outer([1, -1], gaze) * (not in_eog)
        events = tuple(Event(2.0 * n, 2.0, str(side)) for n, side in enumerate(sides))
        recording = Recording(1e-6 * 3.0**k * (x + 100), 128.0, tiny.HEAD, events, f"s{k}", eog=eog)
        entries.append(Entry(recording, f"s{k}", cue_labels={"-1": "left", "1": "right"}))
    return Corpus(entries)


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("in_eog", [False, True])
def test_gaze_is_found_under_the_models_calibration(in_eog, tmp_path):
    metrics = tiny.run(gazing(in_eog), tmp_path, fit={"epochs": 1, "finish_epochs": 0})
    eyes = metrics["controls"]["eyes"]
    assert (eyes["balanced_accuracy"], eyes["alarm"]) == (1, True)
    assert ("the EOG" in eyes["sees"], "F7" in eyes["sees"]) == (in_eog, not in_eog)


@pytest.mark.usefixtures("no_report")
def test_gaze_that_the_filter_removes_is_no_alarm(tmp_path):
    pipeline = replace(tiny.PIPELINE, preprocessing=Preprocessing(fmin=8))
    metrics = tiny.run(gazing(False), tmp_path, pipeline=pipeline, calibrate=False)
    assert "filtered out" in metrics["controls"]["eyes"]["verdict"]
    assert alarms(metrics) == []
    assert "cannot be shown to tell left from right" in " ".join(metrics["notes"])


@pytest.mark.usefixtures("no_report")
def test_a_rhythm_that_changes_a_channels_size_is_no_artefact(tmp_path):
    corpus, model = data.simulated(subjects=6), {"name": "band_power", "bands": ["alpha"]}
    metrics = tiny.run(corpus, tmp_path, model=model, pipeline=Pipeline())
    assert metrics["controls"]["amplitude"]["errors_above_chance"] > 3
    assert alarms(metrics) == []


def test_the_mains_sign_is_scipys_power_at_the_files_own_rate(tmp_path):
    corpus = Corpus(confounded("mains").entries[:2])
    pipeline = Pipeline(Preprocessing(notch=50, sfreq=80), Windowing(duration=4))
    signs = data.load_with_signs(corpus, pipeline, tmp_path, None, True)[1]
    x = 1e6 * np.hstack([entry.source.data for entry in corpus.entries]).reshape(8, 8, -1)
    hz, power = signal.periodogram(x.swapaxes(0, 1), RATE, "hann")
    expected = np.log(power[..., abs(hz - 50) <= 1].mean(-1) / 2)
    np.testing.assert_allclose(signs["mains 50"], expected, atol=0.01)
    cached = data.load_with_signs(corpus, pipeline, tmp_path, None, True)[1]
    np.testing.assert_equal(cached, signs)


def test_covariates_are_numbers_categories_or_unknown():
    def values(*cells, name="x"):
        entries = [Entry("a.edf", f"s{k}", "a", columns={"x": c}) for k, c in enumerate(cells)]
        return data.covariate_values(Corpus(entries), [name])

    np.testing.assert_equal(values("\uff161,5", "n/a", 70.25), [[61.5], [np.nan], [70.25]])
    np.testing.assert_equal(values("F", "m", "f", ""), [[1, 0], [0, 1], [1, 0], [np.nan] * 2])
    np.testing.assert_equal(values("1", "3", "1.0"), [[1, 1, 0], [3, 0, 1], [1, 1, 0]])
    with pytest.raises(InputError, match=r"holds numbers, but also '90\+'"):
        values(61, 75, 68, "90+")
    with pytest.raises(InputError, match="empty in every row"):
        values("", "NA")
    with pytest.raises(InputError, match=r"'label'\. Choose from: condition, x"):
        values("1", name="label")


def one_burst():
    """Class a has a 16 Hz burst at O1 in the third quarter of the window."""
    rng, entries, time = np.random.default_rng(0), [], np.arange(256) / 128
    for k in range(4):
        labels = rng.permutation([0, 1] * 30)
        x = tiny.patient(rng, 120).reshape(8, 60, 256)
        phases = rng.uniform(0, 7, (60, 1))
        burst = 25 * np.exp(-0.5 * ((time - 1.25) / 0.08) ** 2) * np.sin(32 * np.pi * time + phases)
        x[6] += labels[:, None] * burst * 2
        events = tuple(Event(2.0 * n, 2.0, "ba"[label]) for n, label in enumerate(labels))
        recording = Recording(1e-6 * x.reshape(8, -1), 128.0, tiny.HEAD, events, f"s{k}")
        entries.append(Entry(recording, f"s{k}", cue_labels={"a": "a", "b": "b"}))
    return Corpus(entries)


def own_network(spec):
    power = eegtorch.nn.BandPower(spec.sfreq, ["alpha", [13, 20]], relative=True)
    linear = torch.nn.Linear(2 * spec.n_channels, spec.n_classes)
    return torch.nn.Sequential(power, torch.nn.Flatten(), torch.nn.BatchNorm1d(16), linear)


@pytest.mark.usefixtures("no_report", "forget_plugins")
@pytest.mark.parametrize("model", [{"name": "tangent", "bands": ["alpha", "beta"]}, own_network])
def test_the_score_falls_only_where_the_signal_is(model, tmp_path):
    fit = {"lr": 0.05, "validation": 0, "epochs": 8}
    metrics = tiny.run(one_burst(), tmp_path, model=model, fit=fit, ablations=1000)
    found = metrics["ablations"]
    assert (found["windows"], found["balanced_accuracy"]) == (240, metrics["balanced_accuracy"])
    planted = {"bands": "13-20 Hz", "regions": "occipital", "stretches": "1 to 1.5 s"}
    for kind, name in planted.items():
        falls = {key: own["fall"] for key, own in found[kind].items()}
        assert falls.pop(name) > 0.3
        assert max(falls.values()) < 0.1


def test_a_few_windows_without_mains_show_no_line(tmp_path):
    corpus = data.simulated("pd_et", subjects=20, seconds=4, effect=0)
    windows, signs = data.load_with_signs(corpus, Pipeline(), tmp_path, None, True)
    subjects = windows.table["subject"]
    assert "no mains line" in controls._mains(signs, subjects, None).sees
    signs["line 50"] = signs["line 50"] + 1.5
    assert controls._mains(signs, subjects, None).sees == "the power at 50 Hz"
