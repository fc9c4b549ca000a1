"""load_result, and the results' own plots."""

import json
import pickle
import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
import yaml
from matplotlib import pyplot
from matplotlib.colors import to_hex

import eegtorch
from eegtorch import InputError, load_result, workflows
from eegtorch.data import Corpus

RELEASES = sorted((Path(__file__).parents[1] / "fixtures/results").iterdir())
AWKWARD = ["007", "NA", "=1+1", "True", "1e3", "Ann, Jr.", "é", "-x", "nan"]


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


def assert_same(found, expected, name=""):
    if isinstance(expected, pd.DataFrame):
        if len(expected):
            found, expected = (
                table.reset_index(drop=True).astype(object).where(table.notna().to_numpy(), "")
                for table in (found, expected)
            )
            pd.testing.assert_frame_equal(found, expected, obj=name, rtol=1e-6)
        else:
            assert found is None or found.empty, name
    elif isinstance(expected, dict):
        assert list(found) == list(expected), name
        for key in expected:
            assert_same(found[key], expected[key], f"{name} {key}")
    else:
        np.testing.assert_equal(found, expected, name)


def assert_reopens(result, out):
    again = load_result(out)
    assert type(again) is type(result)
    for field in fields(result):
        assert_same(getattr(again, field.name), getattr(result, field.name), field.name)
    return again


def patients(labels=("1", "02")):
    rng = np.random.default_rng(0)
    return Corpus(
        [
            tiny.entry(
                (1 + k % len(labels)) * tiny.patient(rng, 8),
                name,
                labels[k % len(labels)],
                columns={"age": 50 + k**2 % 7, "name": "" if k else "x", "note": k},
            )
            for k, name in enumerate(AWKWARD)
        ]
    )


@pytest.mark.parametrize(
    ("labels", "how"),
    [
        (("1", "02"), {"drop_outliers": True, "options": {"n_per_seg": [64, 128]}}),
        (("NA", "b", "@c"), {"correction": "network", "permutations": 50}),
        (("a", "b"), {"score": "age", "graphs": ["strength"]}),
    ],
)
def test_a_comparison_comes_back_whole_and_plots(labels, how, tmp_path):
    how = {"measure": ["wpli", "power"], "bands": ["alpha"], **how}
    again = assert_reopens(eegtorch.compare(patients(labels), tmp_path, **how), tmp_path)
    for kind in ("boxes", "effects", "spectra", "head", "circle", "matrix"):
        ax = pyplot.subplots()[1]
        assert again.plot(kind, ax=ax) is ax and ax.has_data()
    matrix = again.plot("matrix", measure="wpli", cmap="PiYG").images[0]
    expected = again.tests.query("channel == 'Fp1' and channel_2 == 'O2'")["effect"].iloc[0]
    assert matrix.get_array()[7, 0] == expected and matrix.cmap.name == "PiYG"
    with pytest.raises(InputError, match="Choose from: wpli, power"):
        again.plot(measure="plv")
    if "auc" not in again.markers:
        with pytest.raises(InputError, match="two groups"):
            again.plot("roc")
        return
    auc = again.markers.set_index("measure")["auc"]["wpli"]
    ax = again.plot("roc", measure="wpli", colours="teal")
    assert ax.get_legend().get_texts()[0].get_text() == f"wPLI alpha: {auc:.2f}"
    assert to_hex(ax.lines[1].get_color()) == "#008080"


@pytest.mark.parametrize(
    "how",
    [
        {"measure": ["cpcc", "wpli", "relative_power"], "surrogates": 3},
        {"measure": ["plv"], "trials": "morlet", "windows": {"duration": 2, "cues": ["C3", "C4"]}},
        {"measure": ["gfs"]},
    ],
)
def test_connectivity_comes_back_whole_and_plots(how, tmp_path):
    result = eegtorch.connectivity(tiny.cued(1), tmp_path, bands=["theta", "alpha"], **how)
    again = assert_reopens(result, tmp_path)
    assert_same(again.pairs, result.pairs)
    assert again.plot("power", band="alpha").has_data()
    if "trials" in how:
        drawn = again.plot(band="alpha", where={"cue": "C4"}).images[0].get_array()
        rows = (result.segments["cue"] == "C4").to_numpy()
        assert drawn[1, 2] == pytest.approx(result.matrices["plv"][rows, 1, 1, 2].mean())
    for kind in ("matrix", "head", "circle") if result.matrices else ():
        assert again.plot(kind).has_data()


def test_time_courses_are_a_path_that_plots(tmp_path):
    how = {"method": "sliding", "bands": ["alpha"], "window": 1}
    result = workflows.dynamic_connectivity(tiny.cued(1), tmp_path, **how)
    assert load_result(tmp_path) == result == tmp_path / "report.html"
    values = result.courses("s0r1")["value"][0]
    assert (result.plot(file="s0r1").images[0].get_array() == values).all()
    assert len(result.plot("event_locked").get_legend().get_texts()) == 2


def test_a_model_and_all_that_is_done_with_it(tmp_path):
    corpus, run = tiny.cued(4), tmp_path / "run"
    scored = {
        run: tiny.run(corpus, run, fit={"temperature": False}),
        tmp_path / "a": eegtorch.evaluate(run, corpus, tmp_path / "a"),
        tmp_path / "b": eegtorch.finetune(run, tiny.cued(1), tmp_path / "b", trial_counts=[6]),
    }
    for out, metrics in scored.items():
        again = load_result(out)
        assert type(again) is type(metrics) and again == metrics
        assert_same(again.predictions, metrics.predictions)
        assert all(again.plot(kind).has_data() for kind in again._kinds()) and again._kinds()
    metrics = scored[run]
    assert metrics["roc"][metrics["positive"]]["auc"] == pytest.approx(metrics["auc"])
    assert type(pickle.loads(pickle.dumps(metrics))) is dict
    assert yaml.safe_load(yaml.safe_dump(metrics)) == json.loads(json.dumps(metrics))

    evidence = eegtorch.explain(run, tiny.cued(1), tmp_path / "why", signal=False)
    again = assert_reopens(evidence, tmp_path / "why")
    assert all(again.plot(kind).has_data() for kind in ("channel", "connection", "band", "time"))

    table = pd.read_csv(eegtorch.predict(run, corpus, run))  # into the same folder
    assert_same(load_result(run), table)
    assert load_result(run, "train") == metrics
    with pytest.raises(InputError, match="Choose from: predict, train"):
        load_result(run, "compare")


def test_a_predicted_number_comes_back_as_one(tmp_path):
    corpus = Corpus([replace(entry, label=None) for entry in patients().entries])
    how = {"model": "band_power", "target": "age", "controls": False, "pipeline": None}
    metrics = tiny.run(corpus, tmp_path, **how)
    again = load_result(tmp_path)
    assert_same(again.predictions, metrics.predictions)
    assert len(again.plot("scatter").collections[0].get_offsets()) == len(AWKWARD)


def test_the_workflows_that_return_a_manifest(tmp_path):
    made = workflows.simulate(tmp_path / "made", "stress", subjects=1, seconds=8)
    cleaned = eegtorch.clean(made, tmp_path / "clean", preprocess={"ica": None}, workers=0)
    assert [load_result(path.parent) for path in (made, cleaned)] == [made, cleaned]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_folders_of_earlier_releases(release):
    comparison = load_result(release / "compare")
    assert comparison.groups == ("arithmetic", "rest") and comparison.paired
    assert comparison.summary.startswith("arithmetic against rest in 6 subjects")
    assert "simulated" in comparison.notes[0] and comparison.subjects_wide is None
    page = (release / "compare/report.html").read_text()
    assert f"cross-validated<strong>{comparison.best['auc_cv']:.2f}<" in page
    for kind in ("boxes", "effects", "roc", "head", "circle", "matrix"):
        assert comparison.plot(kind).has_data()
    with pytest.raises(InputError, match="no spectra"):
        comparison.plot("spectra")

    connectivity = load_result(release / "connectivity")
    stored = pd.read_csv(release / "connectivity/pairs.csv")
    assert connectivity.pairs["value"].tolist() == pytest.approx(stored["value"].tolist())
    assert connectivity.pairs["p_max"].tolist() == pytest.approx(stored["p_max"].tolist())
    assert connectivity.plot("head").has_data() and load_result(release / "dynamic").plot()

    metrics = load_result(release / "train")
    assert metrics == json.loads((release / "train/metrics.json").read_text())
    assert all(metrics.plot(kind).has_data() for kind in metrics._kinds())
    assert (
        metrics.plot("roc").get_legend().get_texts()[0].get_text()[-4:] == f"{metrics['auc']:.2f}"
    )
    assert load_result(release / "finetune", "finetune")["curve"] == []
    assert len(load_result(release / "predict")) == 2
    assert load_result(release / "stream")["ended"] == "finished"


def test_what_is_no_result_is_named(tmp_path):
    with pytest.raises(InputError, match="not a folder"):
        load_result(tmp_path / "absent")
    (tmp_path / "checkpoints").mkdir()
    with pytest.raises(InputError, match="resume=true"):
        load_result(tmp_path)
    out = shutil.copytree(RELEASES[0] / "compare", tmp_path / "copy")
    (out / "tests.csv").write_text("p\n1\n")
    with pytest.raises(InputError, match="damaged or was changed"):
        load_result(out)
    (out / "tests.csv").unlink()
    with pytest.raises(InputError, match=r"lacks tests\.csv"):
        load_result(out)
