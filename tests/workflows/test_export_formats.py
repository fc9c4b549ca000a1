"""Each format from a raw recording to the probabilities of ``predict``, without eegtorch."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from random_models import CHANNELS, COLUMNS, random_model, write_recording

from eegtorch import InputError, models, read
from eegtorch.data import Pipeline, preprocess
from eegtorch.workflows import export, predict
from eegtorch.workflows._export import programs

RUNNER = Path(__file__).parents[1] / "run_exported.py"
ALPHA = {"bands": ["alpha"]}
STEPS = {"skew": {"C4": 1e-3}, "notch": 50, "fmin": 1, "reference": "average", "baseline": (0, 0.5)}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """At 500 Hz, with other channels than the model's and in another order."""
    path = tmp_path_factory.mktemp("raw") / "eeg_raw.fif"
    if folder := os.environ.get("EEGTORCH_TEST_DATA"):
        real = read(Path(folder, "eegmat", "Subject01_2.edf"))
        data = real.data[:, :30_000]  # Flat padding follows, which only predict would leave out.
        return write_recording(path, 60, 0, channels=real.ch_names, sfreq=500, data=data)
    return write_recording(path, 60, 0, channels=["Fz", *CHANNELS[::-1]], sfreq=500)


def exported_results(model, recording, folder, **options):
    raw = read(recording)
    export(model, folder, sfreq=raw.sfreq, ch_names=raw.ch_names, **options)
    np.save(folder / "raw.npy", raw.data.astype(np.float32))
    command = [sys.executable, RUNNER, folder, folder / "raw.npy", folder / "found.npz"]
    subprocess.run(command, check=True, cwd=folder)
    with np.load(folder / "found.npz") as found:
        return dict(found)


def assert_as_predicted(found, model, recording, **options):
    expected = predict(model, recording, **options)[COLUMNS].to_numpy()
    assert 0.02 < np.median(expected.max(1)) < 0.98  # or any result would do
    np.testing.assert_allclose(np.broadcast_to(found, expected.shape), expected, atol=1e-3, rtol=0)


def fitted_to(recording, architecture, options, **settings):
    """Its features are scaled for this recording, as a trained model's would be."""
    model = random_model(architecture, options, **STEPS, **settings)
    signal = preprocess(read(recording), Pipeline.from_dict(model.pipeline).preprocessing).data
    x = torch.tensor(signal).float().unfold(1, model.spec.n_times, 300).movedim(1, 0)
    network = model.uncalibrated
    with torch.no_grad():
        network.keep_calibration(network.calibrate(network.summarize(x))[0])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("format", ["pt2", "onnx", "aoti"])
def test_from_the_raw_signal(format, recording, tmp_path):
    if format == "onnx":
        pytest.importorskip("onnxruntime")
    if format == "aoti" and not shutil.which("g++"):
        pytest.skip("needs a C++ compiler")
    model = fitted_to(recording, "tangent", ALPHA)
    found = exported_results(model, recording, tmp_path, format=format)
    assert_as_predicted(found["model"], model, recording, calibrate=False)
    assert_as_predicted(found["calibrated"], model, recording)

    windows = torch.tensor(found["signal"]).unfold(1, 256, 8).movedim(1, 0)
    assert len(windows) > models.MAX_CALIBRATION_WINDOWS
    expected = model(windows[:1], model.calibrate(windows)).softmax(-1).detach()
    np.testing.assert_allclose(found["by_many"], expected, atol=1e-5, rtol=0)
    raw, steps = read(recording), Pipeline.from_dict(model.pipeline).preprocessing
    for n in (5, 125, 999):
        short = preprocess(replace(raw, data=raw.data[:, :n]), steps).data
        np.testing.assert_allclose(found[f"first_{n}"], short, atol=1e-10, rtol=0)


@pytest.mark.slow
def test_onnx_judges_a_subject(recording, tmp_path):
    pytest.importorskip("onnxruntime")
    parts = {"spectrum": {"weight": 1}, "linear": {"measures": ["plv", "gfs"], "pool": True}}
    options = ALPHA | {"parts": parts}
    model = fitted_to(recording, "cohort", options, label_level="subject", calibrated=False)
    model.uncalibrated.weight.normal_(0, 0.2)
    found = exported_results(model, recording, tmp_path, format="onnx")
    assert_as_predicted(found["subject"], model, recording)
    assert np.ptp(found["subject"]) > 0.01


@pytest.mark.slow
def test_a_subject_in_two_conditions(tmp_path):
    options = {"parts": {"band_power": ALPHA}, "conditions": ["rest", "task"]}
    model = random_model("cohort", options, label_level="subject", calibrated=False)
    model.uncalibrated.weight.normal_()
    export(model, tmp_path)
    x = 1e-5 * torch.randn(7, 4, 256)
    found = torch.export.load(tmp_path / "subject.pt2").module()({"rest": x[:6], "task": x[6:]})
    expected = model.subject_probabilities(x, ["rest"] * 6 + ["task"])
    torch.testing.assert_close(found.softmax(-1), expected)


def test_the_sample_for_a_calibration_is_predicts():
    for count in (1, 10, 511, 512, 513, *range(600, 9000, 37)):
        rows = np.arange(count)
        assert programs._even_sample(torch.tensor(rows)).tolist() == list(
            models.calibration_sample(rows)
        )


def test_skew_sets_the_exported_preprocessing(recording, tmp_path):
    model = random_model("band_power", ALPHA, calibrated=False, skew=STEPS["skew"])
    raw, steps = read(recording), Pipeline.from_dict(model.pipeline).preprocessing
    export(model, tmp_path, sfreq=raw.sfreq, ch_names=raw.ch_names, skew=False)
    found = torch.export.load(tmp_path / "preprocess.pt2").module()(torch.tensor(raw.data).float())
    without_skew = preprocess(raw, replace(steps, skew=False)).data
    np.testing.assert_allclose(found, without_skew, atol=1e-9, rtol=0)
    assert np.abs(preprocess(raw, steps).data - without_skew).max() > 1e-7


def test_fitted_steps_are_named_and_left_out(tmp_path, caplog):
    model = random_model("band_power", ALPHA, calibrated=False, ica="eog", reject=2e-4)
    assert [path.name for path in export(model, tmp_path)] == ["model.pt2", "export.json"]
    about = json.loads((tmp_path / "export.json").read_text())
    assert about["raw"] is None
    for text in (caplog.text, " ".join(about["not_exported"])):
        assert "preprocess.ica is fitted" in text
    assert "preprocess.reject" in caplog.text
    with pytest.raises(InputError, match=r"preprocess\.ica is fitted"):
        export(model, tmp_path / "other", sfreq=500)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"format": "tflite"}, "pt2, onnx, aoti"),
        ({"sfreq": -1}, "sfreq must be"),
        ({"ch_names": ["C3", "Cz", "C4"]}, "Pz"),
    ],
)
def test_bad_settings_are_named(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        export(random_model("band_power", ALPHA), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_what_onnx_lacks_is_refused_by_name(tmp_path):
    pytest.importorskip("onnxruntime")
    model = random_model("published", {"measure": "pdc"}, calibrated=False)
    with pytest.raises(InputError, match=r"published with pdc .*inv_ex; export as pt2 or aoti"):
        export(model, tmp_path / "out", format="onnx")
    assert not (tmp_path / "out").exists()


def test_a_wrong_program_is_not_published(tmp_path, monkeypatch):
    """Even where it gives the same probabilities of 0 and 1."""
    model = random_model("band_power", ALPHA, calibrated=False)
    with torch.no_grad():
        model.uncalibrated.branches["power"].heads[0].bias.copy_(torch.tensor([100.0, 0, 0]))
    classify = programs.Programs._classify
    monkeypatch.setattr(programs.Programs, "_classify", lambda *given: 0.9 * classify(*given))
    with pytest.raises(RuntimeError, match=r"model\.pt2 differs from the model"):
        export(model, tmp_path / "out")
    assert not (tmp_path / "out").exists()
