"""A continuous target, from its column to every command."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy
import tiny
import torch
from pretend_device import pretended, pretended_trainer
from random_models import write_recording
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import GridSearchCV, PredefinedSplit

import eegtorch
from eegtorch import InputError, data, models, stats, workflows

QUICK = {"controls": False, "ablations": 0, "cv": {"folds": 2}}
LAYOUT = {"sfreq": 128, "ch_names": tiny.CHANNELS}


def people(count=24, seed=0, only_by_group=False):
    """The age lowers the alpha peak. With `only_by_group`, just the diagnosis does."""
    rng, entries = np.random.default_rng(seed), []
    for k in range(count):
        age = 50 + 20 * (k % 2) + rng.uniform(-10, 10)
        alpha = 10 - (20 * (k % 2) - 10 if only_by_group else age - 60) / 10
        columns = {"Age": f"{age:.1f}", "luck": rng.normal()}
        entries.append(
            tiny.entry(tiny.patient(rng, alpha=alpha), f"s{k}", "ab"[k % 2], columns=columns)
        )
    return entries


def by_trial(subjects=4, count=30, seed=0):
    """The number sets the size of a rhythm that C3 and Cz share."""
    rng, times = np.random.default_rng(seed), np.arange(256) / 128
    y = rng.uniform(200, 600, subjects * count)
    X, size = rng.normal(size=(len(y), 4, 256)), (y[:, None] - 150) / 400
    for hz in (10, 20):
        X[:, :2] += (size * np.sin(2 * np.pi * hz * times + rng.uniform(0, 7, size.shape)))[:, None]
    return 1e-5 * X, y, np.arange(len(y)) // count


def test_the_scores_are_scikit_learns_and_scipys():
    rng = np.random.default_rng(0)
    truth, subjects = 1e6 + rng.normal(size=90), np.arange(90) // 3
    predicted, mean = truth + rng.normal(size=90), 1e6 + 0.3
    scores = stats.regression_scores(truth, predicted, subjects, mean)
    assert scores["r2"] == pytest.approx(
        1 - np.var(truth - predicted, mean=0) / np.var(truth, mean=mean)
    )
    assert scores["mae"] == pytest.approx(mean_absolute_error(truth, predicted))
    assert scores["pearson_r"] == pytest.approx(scipy.stats.pearsonr(truth, predicted).statistic)
    errors = abs(truth - predicted).reshape(30, 3).mean(1)
    edges = scipy.stats.bootstrap([errors], np.mean, method="percentile", rng=0).confidence_interval
    assert scores["mae_interval"] == pytest.approx(edges, abs=0.02)
    flat = stats.regression_scores(truth, 0 * truth + 0.1, subjects, mean)
    assert flat["pearson_r"] is None and flat["pearson_r_interval"] is None


@pytest.mark.parametrize("shape", [(120, 15), (40, 200)])
def test_the_ridge_is_that_of_a_grid_search(shape):
    rng, penalties = np.random.default_rng(0), [1, 30, 1000, 30_000]
    x = rng.normal(1, 1, shape) + rng.normal(size=(shape[0], 1))
    y, folds = 5 + x[:, :9].mean(1) + rng.normal(size=len(x)), np.arange(len(x)) % 4
    grid = GridSearchCV(
        Ridge(), {"alpha": penalties}, cv=PredefinedSplit(folds), scoring="neg_mean_squared_error"
    )
    best = grid.fit(x, y).best_estimator_
    ridge = models.fit_ridge(
        torch.tensor(x).split(17), torch.tensor(y), torch.tensor(folds), penalties
    )
    assert ridge.penalty == best.alpha
    np.testing.assert_allclose(
        x @ ridge.weight.numpy() + float(ridge.bias), best.predict(x), atol=0.02
    )


@pytest.fixture(scope="module")
def aged(tmp_path_factory):
    out = tmp_path_factory.mktemp("aged")
    model = {"name": "cohort", "bands": ["theta", "alpha"]}
    metrics = eegtorch.train(
        people(), out, model=model, target="age", cv={"folds": 3}, ablations=50
    )
    return out, metrics


def test_a_subjects_number_is_scored_against_the_training_mean(aged):
    out, metrics = aged
    ages = pd.Series({entry.subject: float(entry.columns["Age"]) for entry in people()})
    table = pd.read_csv(out / "cv_subjects.csv", index_col="subject")
    means = {
        name: ages[fold["train_subjects"]].mean()
        for fold in metrics["folds"]
        for name in fold["test_subjects"]
    }
    errors, misses = table["prediction"] - ages, pd.Series(means) - ages
    assert metrics["r2"] == pytest.approx(1 - (errors**2).sum() / (misses**2).sum(), abs=1e-5)
    assert metrics["mae"] == pytest.approx(errors.abs().mean(), abs=1e-5)
    assert metrics["pearson_r"] == pytest.approx(table["prediction"].corr(ages), abs=1e-5)
    assert metrics["r2_interval"][0] > 0.5 and metrics["unit"] == "subject"
    assert metrics["within_groups"]["label"]["pearson_r"] > 0.6
    assert not any(
        "only the diagnosis" in note or "cannot be shown" in note for note in metrics["notes"]
    )
    assert not any(control["alarm"] for control in metrics["controls"].values())
    falls = {band: own["fall"] for band, own in metrics["ablations"]["bands"].items()}
    assert max(falls, key=falls.get) == "8-13 Hz"
    assert "Predicted against true" in (out / "report.html").read_text()


def test_it_says_when_the_score_is_only_the_diagnosis_or_nothing(tmp_path):
    entries = people(40, only_by_group=True)
    metrics = eegtorch.train(entries, tmp_path / "a", model="cohort", target="age", **QUICK)
    assert metrics["r2"] > 0.4 and any("only the diagnosis" in note for note in metrics["notes"])
    for model in ("cohort", "tangent"):
        metrics = eegtorch.train(entries, tmp_path / model, model=model, target="luck", **QUICK)
        assert -0.3 < metrics["r2"] < 0.1
        assert any("cannot be shown to predict luck" in note for note in metrics["notes"])


def test_a_control_notices_a_number_that_goes_with_muscle(tmp_path):
    rng, entries = np.random.default_rng(0), []
    for k in range(24):
        tension = rng.uniform(1, 8)
        x = tiny.patient(rng) + tension * rng.normal(size=(8, 3072))
        entries.append(tiny.entry(x, f"s{k}", None, columns={"updrs": tension}))
    metrics = eegtorch.train(entries, tmp_path, model="cohort", target="updrs", ablations=0)
    assert metrics["controls"]["muscle"]["alarm"] and metrics["controls"]["muscle"]["r2"] > 0.7
    assert "High and low values of updrs may differ in muscle" in " ".join(metrics["notes"])


@pytest.mark.parametrize("model", ["cohort", "tangent", "published"])
def test_a_test_subjects_number_reaches_none_of_their_predictions(tmp_path, model):
    entries, tables = people(12), []
    for age in ("55", "5500"):
        entries[0] = replace(entries[0], columns={"age": age})
        eegtorch.train(entries, tmp_path / age, model=model, target="age", **QUICK)
        tables.append(pd.read_csv(tmp_path / age / "cv_predictions.csv").query("fold == 1"))
    pd.testing.assert_frame_equal(*(table.drop(columns="label") for table in tables))


@pytest.mark.parametrize("name", sorted(models.ARCHITECTURES.built_in - {"pac"}))
def test_every_model_learns_a_number_by_trial(name, tmp_path):
    X, y, groups = by_trial()
    known = X[:90], y[:90], groups[:90]
    fit = {"epochs": 25, "validation": 0, "batch_size": 16}
    eegtorch.train(known, tmp_path, model=name, fit=fit, cv={"folds": 0}, calibrate=False, **LAYOUT)
    model = eegtorch.load(tmp_path)
    assert model.target == "y"
    assert np.mean((model.predict(X[90:])["prediction"] - y[90:]) ** 2) < 0.6 * y[90:].var()


def test_the_model_on_phase_and_amplitude_learns_one_too(tmp_path):
    rng, times = np.random.default_rng(0), np.arange(800) / 400
    y, beta = rng.uniform(0, 1, 60), np.sin(2 * np.pi * 16 * times)
    X = rng.normal(size=(60, 2, 800)) * (1 + y[:, None, None] * beta) + beta
    eegtorch.train(
        (1e-5 * X[:40], y[:40]), tmp_path, model="pac", sfreq=400, cv={"folds": 0}, calibrate=False
    )
    assert (
        np.corrcoef(eegtorch.load(tmp_path).predict(1e-5 * X[40:])["prediction"], y[40:])[0, 1]
        > 0.8
    )


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    """The number is a column of the metadata, in files."""
    folder, (X, y, groups) = tmp_path_factory.mktemp("timed"), by_trial()
    y[3] = np.nan
    for s in range(4):
        epochs = tiny.epochs(X[groups == s], ["go"] * 30, sfreq=128, RT=y[groups == s])
        epochs.save(folder / f"sub-{s}_epo.fif", verbose="error")
    settings = {"model": "band_power", "target": "rt", "windows": {"duration": 2}, "ablations": 0}
    return folder, eegtorch.train(sorted(folder.glob("*.fif")), folder / "run", **settings)


def test_a_number_by_trial_comes_from_the_metadata(timed):
    folder, metrics = timed
    assert (metrics["unit"], metrics["count"], metrics["used_calibration"]) == ("window", 119, True)
    assert metrics["r2"] > 0.6 and metrics["within_groups"]["subject"]["pearson_r"] > 0.8
    labels = pd.read_csv(folder / "run/cv_predictions.csv")["label"]
    np.testing.assert_allclose(labels, np.delete(by_trial()[1], 3))
    assert json.loads((folder / "run/model/model.json").read_text())["format_version"] == 2


def test_predict_stream_and_export_give_the_same_number(timed, tmp_path):
    model, X = eegtorch.load(timed[0] / "run"), by_trial(1, seed=1)[0]
    recording = data.read(np.hstack(X), **LAYOUT)
    table = pd.read_csv(eegtorch.predict(model, recording, tmp_path / "p", calibrate=False))
    assert list(table) == ["file", "subject", "onset", "duration", "prediction"]
    assert table["prediction"].between(100, 700).all()
    subjects = pd.read_csv(tmp_path / "p/subjects.csv")
    assert subjects["prediction"].item() == pytest.approx(table["prediction"].mean())
    records = []
    eegtorch.stream(
        recording, model=model, step=2, speed=0, calibrate=False, on_record=records.append
    )
    live = [record["prediction"] for record in records if record["event"] == "prediction"]
    np.testing.assert_allclose(live, table["prediction"], atol=0.01)
    workflows.export(model, tmp_path / "e", calibrate=False)
    program = torch.export.load(tmp_path / "e/model.pt2").module()
    np.testing.assert_allclose(
        program(torch.tensor(X).float())[:, 0], table["prediction"], atol=0.01
    )
    assert json.loads((tmp_path / "e/export.json").read_text())["target"] == "rt"


def test_finetuning_learns_a_new_persons_scale(timed, tmp_path):
    X, y, _ = by_trial(1, 60, seed=1)
    metrics = eegtorch.finetune(
        timed[0] / "run", (X, y + 150), tmp_path, trials=[40], fit={"epochs": 60, "lr": 0.02}
    )
    curve = pd.DataFrame(metrics["curve"]).query("model == 'uncalibrated'")
    assert curve["r2"].iloc[0] < 0.5 and curve["r2"].iloc[1] > 0.8
    tuned = eegtorch.load(tmp_path).predict(X, calibrate=False)["prediction"]
    assert tuned.mean() == pytest.approx(y.mean() + 150, abs=30)


def test_the_cohort_model_is_tuned_scored_and_exported(aged, tmp_path):
    new = [replace(entry, subject=f"n{entry.subject}") for entry in people(10, seed=1)]
    metrics = eegtorch.evaluate(aged[0], new, tmp_path / "scored")
    assert metrics["r2"] > 0.6 and metrics["training_subjects"] == []
    table = eegtorch.predict(aged[0], new).groupby("subject", sort=False)["prediction"].first()
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "scored/subjects.csv")["prediction"], table, atol=1e-3
    )
    eegtorch.finetune(aged[0], new, tmp_path / "tuned")
    assert eegtorch.evaluate(tmp_path / "tuned", people(10, seed=2), tmp_path / "again")["r2"] > 0.6
    windows = [data.prepare(entry, data.Pipeline()).data for entry in new]
    program = models.export(eegtorch.load(aged[0])).module()
    by_window = [float(program(torch.tensor(x)).mean()) for x in windows]
    assert abs(by_window - table).mean() < 6


def test_a_loss_of_ones_own_gets_numbers(tmp_path):
    seen = []

    def loss(predicted, truth):
        seen.append((predicted.shape == truth.shape, truth.dtype, float(truth.abs().max())))
        return (predicted - truth).abs().mean()

    fit = {"loss": loss, "solver": "adam", "epochs": 2}
    eegtorch.train(by_trial(), tmp_path, model="band_power", fit=fit, cv={"folds": 0}, **LAYOUT)
    assert len(seen) > 4 and all(
        same and kind == torch.float32 and top < 3 for same, kind, top in seen
    )


def test_a_given_penalty_is_the_one_used(tmp_path):
    for penalty, least, most in ((0.01, 0.6, 1), (1000, -0.1, 0.1)):
        model = {"name": "band_power", "penalty": penalty}
        metrics = eegtorch.train(
            by_trial(), tmp_path / str(penalty), model=model, **LAYOUT, **QUICK
        )
        assert least < metrics["r2"] < most


@pytest.mark.parametrize("model", ["cohort", "tangent"])
def test_it_trains_on_a_device(tmp_path, model):
    settings = {"model": {"name": model, "bands": ["alpha"]}, "target": "age", **QUICK}
    expected = eegtorch.train(people(8), tmp_path / "cpu", **settings)
    with pretended(), pretended_trainer() as trainer:
        found = eegtorch.train(people(8), tmp_path / "device", trainer=trainer, **settings)
    assert found["r2"] == pytest.approx(expected["r2"], abs=0.01)


@pytest.fixture
def files(tmp_path):
    for k, entry in enumerate(people(8)):
        write_recording(
            tmp_path / f"{k}.edf", 24, k, channels=tiny.HEAD, sfreq=128, data=entry.source.data
        )
    return tmp_path


def test_the_command_reads_the_column_as_people_write_it(files, cli):
    cells = ["24,5", "30", "", "n/a", "18,0", "21", "-3", "27"]
    rows = [f"{k}.edf;s{k};{cell}" for k, cell in enumerate(cells)]
    (files / "m.csv").write_text("\n".join(["path;subject;MMSE score", *rows]))
    arguments = "train", "experiment=cohort", "data=manifest", f"data.root={files / 'm.csv'}"
    quick = "cv.folds=2", "cv.repeats=1", "controls=false", "ablations=0"
    code, out, errors = cli(*arguments, *quick, "target=mmse_score", f"out={files / 'run'}")
    assert code == 0 and "R2 of mmse_score by subject" in out and "no mmse_score: " in errors
    assert pd.read_csv(files / "run/cv_subjects.csv")["label"].tolist() == [
        24.5,
        30,
        18,
        21,
        -3,
        27,
    ]
    code, _, errors = cli(*arguments, "target=msme_score", f"out={files / 'other'}")
    assert code and "Did you mean 'mmsescore'" in errors
    (files / "m.csv").write_text("path,subject,age\n0.edf,a,61\n1.edf,b,90+")
    code, _, errors = cli(*arguments, "target=age", f"out={files / 'other'}")
    assert code and "must hold numbers, but" in errors and "'90+'" in errors
    (files / "m.csv").write_text('path,subject,rt\n0.edf,a,950\n1.edf,b,"1,200"')
    code, _, errors = cli(*arguments, "target=rt", f"out={files / 'other'}")
    assert code and "may mean 1200 or 1.2" in errors


def test_numbers_as_labels_get_a_warning_and_target_label_predicts_them(files, caplog):
    rows = [f"{k}.edf,s{k},{20 + k}" for k in range(8)]
    (files / "m.csv").write_text("\n".join(["path,subject,label", *rows]))
    with pytest.raises(InputError, match="no example of the class"):
        eegtorch.train(files / "m.csv", files / "a", **QUICK)
    assert "8 different numbers" in caplog.text and "target=label" in caplog.text
    metrics = eegtorch.train(files / "m.csv", files / "b", target="label", **QUICK)
    assert metrics["count"] == 8 and metrics["within_groups"] == {}


def test_a_bids_folder_needs_no_group(files):
    for k in range(8):
        (folder := files / f"bids/sub-{k}/eeg").mkdir(parents=True)
        (files / f"{k}.edf").rename(folder / f"sub-{k}_task-rest_eeg.edf")
    rows = [f"sub-{k}\t{20 + k}" for k in range(8)]
    (files / "bids/participants.tsv").write_text("\n".join(["participant_id\tage", *rows]))
    source = {"name": "bids", "root": files / "bids"}
    eegtorch.train(source, files / "run", target="age", **QUICK)
    assert pd.read_csv(files / "run/cv_subjects.csv")["label"].tolist() == list(range(20, 28))


@pytest.mark.slow
@pytest.mark.parametrize(("target", "least", "most"), [("mmse", 0.17, 0.4), ("age", -0.15, 0.03)])
def test_the_real_cohort(real_data, tmp_path, target, least, most):
    manifest = real_data / "dementia/manifest.csv"
    metrics = eegtorch.train(
        manifest, tmp_path, experiment="cohort", target=target, controls=False, ablations=0
    )
    assert least < metrics["r2"] < most
    assert ("only the diagnosis" if target == "mmse" else "cannot be shown") in metrics["notes"][1]


def test_the_diagnosis_may_be_in_the_metadata(tmp_path):
    X, y, groups = by_trial()
    epochs = tiny.epochs(X, ["go"] * len(X), sfreq=128, subject=groups, Diagnosis=groups // 2)
    metrics = eegtorch.train((epochs, y), tmp_path, model="band_power", **QUICK)
    assert list(metrics["within_groups"]["label"]["each"]) == ["0", "1"]
