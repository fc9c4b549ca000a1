"""What a release stored in format 1 must give these predictions in every later version."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
import torch

import eegtorch
from eegtorch.data import Reading
from eegtorch.models import ARCHITECTURES

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"
EXPECTED = pd.concat(map(pd.read_csv, sorted(FIXTURES.glob("p_left*.csv"))), axis=1)


@pytest.mark.parametrize("name", sorted(ARCHITECTURES.built_in))
@pytest.mark.parametrize("mode", ["uncalibrated", "calibrated"])
def test_predictions_are_unchanged(name, mode, tmp_path):
    path = eegtorch.predict(
        FIXTURES / name,
        FIXTURES / "recording.npy",
        tmp_path,
        calibrate=mode == "calibrated",
        reading=Reading(sfreq=128, ch_names=["C3", "Cz", "C4", "Pz"], unit="V"),
    )
    np.testing.assert_allclose(pd.read_csv(path)["p_left"], EXPECTED[f"{name} {mode}"], atol=1e-3)


def test_the_cohort_model_judges_windows_and_conditions_as_it_did():
    model, signal = eegtorch.load(FIXTURES / "cohort"), np.load(FIXTURES / "recording.npy")
    x = torch.tensor(signal, dtype=torch.float32).unflatten(1, (-1, 256)).movedim(1, 0)
    by_window = model(x).softmax(-1)[:, 0].detach()
    np.testing.assert_allclose(by_window, EXPECTED["cohort by window"], atol=1e-3)
    by_subject = model.subject_probabilities(x, ["open", "closed"] * 6)
    np.testing.assert_allclose(by_subject, [0.2466, 0.7534], atol=1e-3)


def test_a_run_that_was_killed_in_its_second_fold_resumes(tmp_path, caplog):
    shutil.copytree(FIXTURES / "stopped_run/checkpoints", tmp_path / "checkpoints")
    fit = {"solver": "adam", "epochs": 6, "patience": 2}
    with caplog.at_level("INFO", "eegtorch"):
        tiny.run(tiny.cued(), tmp_path, fit=fit, calibrate=False, controls=False, resume=True)
    assert "Resuming fold2-uncalibrated from its checkpoint" in caplog.text
    found = pd.read_csv(tmp_path / "cv_predictions.csv")
    expected = pd.read_csv(FIXTURES / "stopped_run/expected.csv")
    np.testing.assert_allclose(found["p_left"], expected["p_left"], atol=1e-4)
