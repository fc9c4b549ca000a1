"""Another site, session or data set: held out, aligned, scored, or found to be unfamiliar."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
from sklearn import metrics as reference

import eegtorch
from eegtorch import InputError, data, models
from eegtorch.workflows._shared.predictions import positive_class

QUICK = {"controls": False, "ablations": 0}
BY_SITE = {"protocol": "groups", "group": "site"}
COHORT = {"name": "cohort", "bands": ["theta", "alpha"]}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def site(name, count=10, seed=0, tilt=0.0, is_ill=lambda k: k % 2):
    """Patients have more theta. So has everyone at a site with a `tilt`."""
    rng, entries = np.random.default_rng(seed), []
    hz = np.fft.rfftfreq(3072, 1 / 128)
    for k in range(count):
        gain = np.exp((tilt + 0.5 * is_ill(k)) * ((hz > 4) & (hz < 8)))
        x = np.fft.irfft(np.fft.rfft(tiny.patient(rng)) * gain)
        label = "ataxia" if is_ill(k) else "control"
        entries.append(tiny.entry(x, f"{name}{k}", label, columns={"Site": name}))
    return entries


def three_sites(tilt=0.0):
    return [*site("a", seed=1, tilt=-tilt), *site("b", seed=2), *site("c", seed=3, tilt=tilt)]


def notes_of(metrics):
    return " ".join(metrics["notes"])


def test_each_site_is_held_out_and_no_subject_is_on_both_sides(tmp_path):
    entries = three_sites()
    entries[10] = replace(entries[10], subject="a0")
    metrics = eegtorch.train(entries, tmp_path, model="band_power", cv=BY_SITE, **QUICK)
    assert [fold["group"] for fold in metrics["folds"]] == ["a", "b", "c"]
    for fold in metrics["folds"]:
        assert len(fold["test_subjects"]) == 10 and fold["auc"] > 0.9
        assert not set(fold["test_subjects"]) & set(fold["train_subjects"])
    assert "recordings of 1 subject" in notes_of(metrics) and "go together" not in notes_of(metrics)
    assert "held-out site" in (tmp_path / "report.html").read_text()


def test_sessions_have_the_same_people_on_both_sides(tmp_path):
    entries = [
        replace(entry, columns={"session": k % 2, "day": k % 2})
        for k, entry in enumerate(tiny.cued(3).entries)
    ]
    metrics = tiny.run(entries, tmp_path / "a", cv={"protocol": "groups", "group": "session"})
    assert all(fold["train_subjects"] == fold["test_subjects"] for fold in metrics["folds"])
    assert "for a new session" in notes_of(metrics) and not metrics["leaky"]
    with pytest.raises(InputError, match="no one to train on"):
        tiny.run(entries, tmp_path / "b", cv={"protocol": "groups", "group": "day"})
    twice = [replace(e, columns={"session": k}) for k in (1, 2) for e in site("a", 4, seed=k)]
    cv = {"protocol": "groups", "group": "session"}
    assert eegtorch.train(twice, tmp_path / "c", model="band_power", cv=cv, **QUICK)["leaky"]


def test_sessions_come_from_the_metadata_too(tmp_path):
    X, y, groups = tiny.trials()
    epochs = tiny.epochs(X, y, subject=groups, session=np.arange(100) % 2)
    metrics = tiny.run(
        epochs, tmp_path, cv={"protocol": "groups", "group": "session"}, controls=False
    )
    assert [(fold["group"], fold["test_windows"]) for fold in metrics["folds"]] == [
        ("0", 50),
        ("1", 50),
    ]


def test_a_site_that_goes_with_the_label_is_named(tmp_path):
    entries = [*site("a", is_ill=lambda k: k > 1), *site("b", seed=1, is_ill=lambda k: k > 7)]
    metrics = eegtorch.train(entries, tmp_path / "a", model="band_power", cv=BY_SITE, **QUICK)
    assert metrics["notes"][0].startswith("The site and the label go together (association 0.60")
    aged = [replace(e, columns={**e.columns, "age": k}) for k, e in enumerate(entries)]
    metrics = eegtorch.train(
        aged, tmp_path / "b", model="band_power", target="age", cv=BY_SITE, **QUICK
    )
    assert metrics["notes"][0].startswith("The site and the age go together")
    with pytest.raises(InputError, match="Only site 'a' has the class 'ataxia', so site and label"):
        eegtorch.train(entries[2:18], tmp_path / "c", cv=BY_SITE, **QUICK)


def test_bad_groups_are_refused(tmp_path):
    entries = three_sites()
    for cv, columns, message in [
        ({"protocol": "groups"}, {"site": "a"}, "needs cv.group"),
        ({"align": True}, {"site": "a"}, "cv.align needs cv.group"),
        (BY_SITE | {"group": "centre"}, {"site": "a"}, "Unknown column for cv.group 'centre'"),
        (BY_SITE, {"site": ""}, "has no site"),
        (BY_SITE, {"site": "A"}, "spelt both 'A' and 'a'"),
    ]:
        with pytest.raises(InputError, match=message):
            eegtorch.train([replace(entries[0], columns=columns), *entries[1:]], tmp_path, cv=cv)


@pytest.mark.parametrize("model", [COHORT, "band_power"], ids=["cohort", "band_power"])
def test_aligning_undoes_a_sites_tilt_in_every_command(tmp_path, model):
    run, new = tmp_path / "run", site("d", seed=4, tilt=2)
    metrics = eegtorch.train(
        three_sites(1), run, model=model, cv=BY_SITE | {"align": True}, ablations=50
    )
    assert (
        metrics["balanced_accuracy"] > 0.9 and metrics["uncalibrated"]["balanced_accuracy"] < 0.75
    )
    assert metrics["controls"]["spectrum"]["balanced_accuracy"] > 0.9
    assert metrics["ablations"]["bands"]["4-8 Hz"]["fall"] > 0.1
    assert "each test site's unlabelled data" in notes_of(metrics)
    scored = eegtorch.evaluate(run, new, tmp_path / "scored")
    assert scored["balanced_accuracy"] >= 0.9 and scored["uncalibrated"]["balanced_accuracy"] < 0.75
    expected = pd.read_csv(tmp_path / "scored/predictions.csv")["p_ataxia"]
    table = eegtorch.predict(run, [*new, *site("e", 2, seed=5)])
    np.testing.assert_allclose(table["p_ataxia"][:60], expected, atol=1e-4)
    assert table["calibrated"].tolist() == [True] * 60 + [False] * 12
    alone = eegtorch.predict(run, new[1], calibrate_on=new)["p_ataxia"]
    np.testing.assert_allclose(alone, expected[6:12], atol=1e-4)
    eegtorch.finetune(run, new, tmp_path / "tuned")
    assert eegtorch.load(tmp_path / "tuned").aligned_by == "site"


def test_aligning_reads_no_label_of_the_held_out_site(tmp_path):
    entries, tables = three_sites(1), []
    for name in ("true", "swapped"):
        eegtorch.train(
            entries, tmp_path / name, model=COHORT, cv=BY_SITE | {"align": True}, **QUICK
        )
        tables.append(pd.read_csv(tmp_path / name / "cv_predictions.csv").query("group == 'a'"))
        entries[:10] = [replace(entry, label="control") for entry in entries[:10]]
    pd.testing.assert_series_equal(*(table["p_ataxia"] for table in tables))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    eegtorch.train(site("a", 40), out, model=COHORT, cv={"folds": 0})
    return out


def test_evaluate_scores_what_predict_gives(run, tmp_path):
    new = site("b", 20, seed=1, tilt=0.35)
    metrics = eegtorch.evaluate(run, new, tmp_path)
    p = eegtorch.predict(run, new).groupby("subject", sort=False)["p_ataxia"].first()
    is_ill = np.arange(20) % 2 == 1
    assert metrics["positive"] == "ataxia" and metrics["specificity"] < metrics["sensitivity"]
    assert metrics["sensitivity"] == reference.recall_score(is_ill, p > 0.5)
    assert metrics["balanced_accuracy"] == pytest.approx(
        reference.balanced_accuracy_score(is_ill, p > 0.5)
    )
    assert (
        metrics["auc"]
        == metrics["roc"]["ataxia"]["auc"]
        == pytest.approx(reference.roc_auc_score(is_ill, p))
    )
    assert metrics["probabilities"]["brier"] == pytest.approx(
        2 * reference.brier_score_loss(is_ill, p), abs=1e-4
    )
    assert metrics["training_subjects"] == [] and "training (" not in notes_of(metrics)
    assert json.loads((tmp_path / "metrics.json").read_text())["auc"] == metrics["auc"]
    assert "ROC" in (tmp_path / "report.html").read_text()


def test_evaluate_calibrates_as_predict_does(tmp_path):
    tiny.run(tiny.cued(3), tmp_path / "run", cv={"folds": 0})
    new = tiny.cued(2, seed=1, effect=0.4)
    for calibrate in (True, False):
        metrics = eegtorch.evaluate(
            tmp_path / "run", new, tmp_path / f"{calibrate}", calibrate=calibrate
        )
        found = pd.read_csv(tmp_path / f"{calibrate}/predictions.csv")["p_left"]
        expected = eegtorch.predict(tmp_path / "run", new, calibrate=calibrate)["p_left"]
        np.testing.assert_allclose(found, expected, atol=1e-5)
        assert metrics["used_calibration"] == calibrate


def test_evaluate_knows_the_training_subjects_by_samples_and_by_name(run, tmp_path):
    renamed = [replace(entry, subject=f"x{k}") for k, entry in enumerate(site("a", 2))]
    entries = [*renamed, *site("a", 1, seed=1), *site("b", 4, seed=2)]
    metrics = eegtorch.evaluate(run, entries, tmp_path)
    assert metrics["training_subjects"] == ["a0", "x0", "x1"] and metrics["leaky"]
    assert (
        "training (x0, x1)" in metrics["notes"][0]
        and "same names as 1 here (a0)" in metrics["notes"][1]
    )
    assert metrics["new_subjects"]["count"] == 4
    assert '"a0"' not in (run / "model/model.json").read_text()


def test_evaluate_maps_labels_and_takes_a_single_class(run, tmp_path):
    entries = [
        replace(e, label=["HC", "SCA", "other"][k % 2 + (k == 9)])
        for k, e in enumerate(site("b", seed=1))
    ]
    with pytest.raises(InputError, match=r"no class 'HC'.*labels=\{HC:CLASS\}"):
        eegtorch.evaluate(run, entries, tmp_path / "a")
    labels = {"HC": "control", "SCA": "ataxia", "other": None}
    metrics = eegtorch.evaluate(run, entries, tmp_path / "b", labels=labels)
    assert metrics["count"] == 9 and metrics["balanced_accuracy"] > 0.8
    metrics = eegtorch.evaluate(run, entries, tmp_path / "c", labels=labels | {"SCA": None})
    assert metrics["roc"] == {} and "No recording has the class ataxia" in notes_of(metrics)


def test_the_command(tmp_path, cli):
    simulated = "data=simulated", "data.task=stress", "data.subjects=2", "data.seconds=8"
    quick = "experiment=stress", "model=band_power", "cv.folds=0"
    assert cli("train", *quick, *simulated, f"out={tmp_path / 'run'}")[0] == 0
    model, manifest = (
        f"model={tmp_path / 'run'}",
        eegtorch.workflows.simulate(tmp_path / "new", "stress", subjects=2, seconds=8, seed=1),
    )
    manifest.write_text(manifest.read_text().replace(",arithmetic,", ",math,", 2))
    code, out, _ = cli(
        "evaluate", model, f"input={manifest}", "labels={math:arithmetic}", f"out={tmp_path / 'a'}"
    )
    assert code == 0 and out.startswith("Balanced accuracy by window, uncalibrated")
    code, out, _ = cli("evaluate", model, *simulated, f"out={tmp_path / 'b'}")
    assert code == 0 and "2 subjects were in the model's training" in out
    code, _, errors = cli("evaluate", model, f"out={tmp_path / 'c'}")
    assert code and "either input= or data=" in errors


def test_about_one_in_twenty_of_the_same_cohort_is_unfamiliar(run):
    entries = site("b", 200, seed=7)
    for stop in (None, 4):
        table = eegtorch.predict(run, [replace(entry, stop=stop) for entry in entries])
        assert 0.01 <= table.groupby("subject")["unfamiliar"].first().mean() <= 0.12


def test_other_eeg_is_marked(run, tmp_path, caplog):
    rng = np.random.default_rng(0)
    usual = tiny.patient(rng)
    others = {
        "usual": usual,
        "child": 2 * tiny.patient(rng, alpha=6),
        "other reference": usual - usual[0],
        "back to front": usual[::-1] * np.linspace(0.5, 2, 8)[:, None],
    }
    entries = [tiny.entry(x, name, None) for name, x in others.items()]
    eegtorch.predict(run, entries, tmp_path / "p")
    for name in ("recordings", "subjects"):
        assert pd.read_csv(tmp_path / f"p/{name}.csv")["unfamiliar"].tolist() == [
            False,
            True,
            True,
            True,
        ]
    assert "The EEG of 3 of 4 subjects is unfamiliar" in caplog.text
    children = [
        tiny.entry(2 * tiny.patient(rng, alpha=6), f"c{k}", ["ataxia", "control"][k % 2])
        for k in range(6)
    ]
    eegtorch.finetune(run, children, tmp_path / "tuned")
    marks = eegtorch.predict(tmp_path / "tuned", entries).groupby("subject", sort=False)[
        "unfamiliar"
    ]
    assert marks.first().tolist() == [False, False, True, True]


def test_an_earlier_model_says_that_it_cannot_tell(tmp_path, caplog):
    model = models.load(FIXTURES / "format1/band_power")
    x = np.random.default_rng(0).normal(0, 1e-5, (12, len(model.ch_names), model.spec.n_times + 64))
    eegtorch.predict(model, np.hstack(x), tmp_path / "p")
    assert pd.read_csv(tmp_path / "p/recordings.csv")["unfamiliar"].isna().all()
    assert pd.read_csv(tmp_path / "p/subjects.csv")["unfamiliar"].isna().all()
    assert "cannot tell whether a recording is unfamiliar" in caplog.text
    metrics = eegtorch.evaluate(model, (x, np.resize(model.classes, 12)), tmp_path / "e")
    assert metrics["unfamiliar_subjects"] is None and "cannot tell whether these" in notes_of(
        metrics
    )


def test_damaged_training_data_are_refused(run, tmp_path):
    model = eegtorch.load(run)
    model.training_data["usual"]["scales"].pop()
    with pytest.raises(InputError, match="training_data are damaged"):
        eegtorch.predict(model, site("b", 1))


@pytest.mark.slow
def test_real_people_of_another_laboratory_are_unfamiliar(real_data, tmp_path):
    cohort = data.read_manifest(real_data / "dementia/manifest.csv").entries
    eegtorch.train(cohort[::2], tmp_path, experiment="cohort", cv={"folds": 0})

    def marked(entries):
        return eegtorch.predict(tmp_path, entries).groupby("subject")["unfamiliar"].first().mean()

    assert (
        marked(cohort[1::2]) < 0.15 and marked(data.eegmat(real_data / "eegmat").entries[::6]) > 0.9
    )


@pytest.mark.parametrize(
    ("classes", "positive"),
    [
        (("alzheimer", "control"), "alzheimer"),
        (("control", "PD"), "PD"),
        (("AD", "HC"), "AD"),
        (("depressed", "HealthyControls"), "depressed"),
        (("abnormal", "normal"), "abnormal"),
        (("normal pressure hydrocephalus", "ctrl_2"), "normal pressure hydrocephalus"),
        (("healthy", "non-healthy"), "non-healthy"),
        (("ET", "PD"), "PD"),
        (("a", "b", "control"), None),
    ],
)
def test_the_controls_are_not_the_positive_class(classes, positive):
    assert positive_class(classes) == positive


def test_sensitivity_is_that_for_the_patients_in_train_and_compare(tmp_path):
    entries = site("a", 16)
    entries[:5] = [replace(entry, label="ataxia") for entry in entries[:5]]
    settings = {"model": "band_power", "cv": {"folds": 2}, **QUICK}
    metrics = eegtorch.train(entries, tmp_path / "a", **settings)
    table = pd.read_csv(tmp_path / "a/cv_subjects.csv")
    recall = reference.recall_score(table["label"], table["prediction"], pos_label="ataxia")
    assert metrics["sensitivity"] == pytest.approx(recall) != metrics["specificity"]
    assert (
        eegtorch.train(entries, tmp_path / "b", positive="control", **settings)["specificity"]
        == metrics["sensitivity"]
    )
    first, second = (
        eegtorch.compare(
            entries, measure="power", bands=["theta"], contrast=sides, permutations=9
        ).markers.iloc[0]
        for sides in (["ataxia", "control"], ["control", "ataxia"])
    )
    assert (first["b_is"], second["b_is"], first["positive"]) == ("below", "above", "ataxia")
    assert first["sensitivity"] == second["sensitivity"] < first["specificity"]


@pytest.mark.parametrize("name", ["aligned", "continuous"])
def test_format_2_keeps_its_outputs(name):
    entries = site("new", 6, seed=9, tilt=0.2)
    entries[0] = tiny.entry(5e6 * entries[0].source.data, "loud", None, columns={"site": "new"})
    table = eegtorch.predict(FIXTURES / "format2" / name, entries).groupby("subject").first()
    expected = pd.read_csv(FIXTURES / f"format2/{name}.csv", index_col="subject")
    pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False, atol=1e-3)
