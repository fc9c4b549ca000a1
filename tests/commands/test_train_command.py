import json

import numpy as np
import pandas as pd
import pytest

QUICK = ["model=tangent", "fit.epochs=4", "fit.finish_epochs=1", "fit.mirror=false"]
TINY = [*QUICK, "data.subjects=2", "cv.folds=0", "model.bands=[alpha]"]


@pytest.mark.slow
def test_train_then_predict_on_real_eeg(cli, real_data, tmp_path):
    run, pred = tmp_path / "run (é) 1", tmp_path / "pred"
    data = ["data=eegmmidb", "data.task=executed", f"data.root={real_data / 'eegmmidb-19ch'}"]
    code, printed, _ = cli("train", "experiment=motor_imagery", *data, *QUICK, f"out={run}")
    metrics = json.loads((run / "metrics.json").read_text())
    assert code == 0
    assert f"{metrics['balanced_accuracy']:.3f}" in printed
    assert metrics["balanced_accuracy"] >= 0.6
    assert metrics["uncalibrated"]["balanced_accuracy"] >= 0.5
    assert metrics["folds"][0]["test_subjects"] == ["S001", "S005", "S009", "S013"]
    assert "ROC curve and confusion matrix" in (run / "report.html").read_text()

    recording = real_data / "eegmmidb/S001/S001R03.edf"
    assert cli("predict", f"model={run / 'model'}", f"input={recording}", f"out={pred}")[0] == 0
    table = pd.read_csv(pred / "predictions.csv")
    assert {"file", "subject", "onset", "duration", "prediction"} < set(table)
    np.testing.assert_allclose(table["onset"][:3], [0, 4.2, 8.3])
    np.testing.assert_allclose(table[["p_rest", "p_left", "p_right"]].sum(axis=1), 1, atol=1e-5)
    assert (len(table), set(table["subject"])) == (30, {"S001"})

    headset = ["predict", f"model={run}", f"input={real_data / 'formats/muse_lsl.csv'}"]
    code, _, errors = cli(*headset, f"out={tmp_path / 'muse'}")
    assert (code, "preprocess.fill_missing=true" in errors) == (2, True)
    assert cli(*headset, f"out={tmp_path / 'muse'}", "preprocess.fill_missing=true")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data=eegmmidb", "data.root=nowhere"], "no folder nowhere"),
        (["data=eegmmidb"], "data.root= is needed"),
        (["model=published", "model.measure=wpil"], "Did you mean 'wpli'"),
        (["model.bands=[[30,90]]"], "Nyquist"),
        (["preprocess.channels=[C3,Oz]"], "Oz"),
        (["data.subjects=3"], "fewer subjects (3) than folds (4)"),
        (["model=nope"], "tangent"),
        (["cv.fold=3"], "Did you mean cv.folds?"),
        (["fit.epochs=many"], "fit.epochs must be a whole number"),
        (["trainer.precision=7"], "trainer settings"),
        (["cv.protocol=random_windows", "preprocess.ica=eog"], "whole recordings"),
        (["model.penalty=high"], "wrong type"),
        (["calibrate=no"], "true or false"),
        (["--epochs", "3"], "key=value"),
        (["data.root=somewhere"], "data=manifest"),
        (["overwrite=no"], "true or false"),
    ],
)
def test_bad_input_gets_one_line(cli, tmp_path, arguments, message):
    code, _, errors = cli("train", *arguments, f"out={tmp_path / 'run'}")
    assert code == 2
    assert len(errors.splitlines()) == 1
    assert message in errors
    assert {path.name for path in tmp_path.glob("run/*")} <= {"cache"}


def test_an_earlier_result_is_kept_unless_asked(cli, tmp_path):
    (tmp_path / "metrics.json").write_text("earlier")
    (tmp_path / "mine.txt").write_text("mine")
    code, _, errors = cli("train", *TINY, f"out={tmp_path}")
    assert code == 2
    assert "overwrite=true" in errors
    assert cli("train", "data.subjects=2", "overwrite=true", f"out={tmp_path}")[0] == 2
    assert (tmp_path / "metrics.json").read_text() == "earlier"
    assert cli("train", *TINY, "overwrite=true", f"out={tmp_path}")[0] == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["balanced_accuracy"] is None
    assert (tmp_path / "mine.txt").read_text() == "mine"


def test_a_sweep_writes_each_job_below_out(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("train", "--multirun", *TINY, "seed=3,4", "out=sweep")[0] == 0
    runs = [json.loads((tmp_path / f"sweep/{k}/metrics.json").read_text()) for k in (0, 1)]
    assert [run["settings"]["cv"]["seed"] for run in runs] == [3, 4]
    assert [path.name for path in tmp_path.iterdir()] == ["sweep"]


@pytest.mark.slow
def test_a_submitted_job_runs_and_its_failure_is_reported(cli, tmp_path):
    launcher = ["--multirun", "hydra/launcher=submitit_local", "data.subjects=2", "fit.epochs=1"]
    jobs = ["model=band_power", "cv.folds=0,9", f"out={tmp_path}"]
    code, _, errors = cli("train", *launcher, *jobs)
    assert (tmp_path / "0/model/model.json").exists()
    assert code == 2
    assert "A submitted job failed" in errors
