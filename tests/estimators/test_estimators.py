"""Classifier, Regressor and MeasureTransformer in scikit-learn's and MOABB's own machinery."""

import pickle
import warnings

import mne
import numpy as np
import pandas as pd
import pytest
import tiny
import torch
from sklearn import clone, config_context
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import eegtorch
from eegtorch import InputError, data, functional, models, stats
from eegtorch.estimators import Classifier, MeasureTransformer, Regressor

LAYOUT = {"sfreq": tiny.SFREQ, "ch_names": tiny.CHANNELS}


@pytest.fixture(scope="module")
def trials():
    return tiny.trials()


@pytest.fixture(scope="module")
def fitted(trials):
    X, y, groups = trials
    return Classifier(tiny.MODEL, **LAYOUT).fit(X[groups < 3], y[groups < 3], groups[groups < 3])


@pytest.mark.parametrize(
    "estimator",
    [Classifier(tiny.MODEL, 64), Regressor(sfreq=64), MeasureTransformer("plv", 64, ["alpha"])],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimator_repr",
        "check_estimator_cloneable",
        "check_mixin_order",
        "check_valid_tag_types",
    ],
)
def test_scikit_learns_checks_that_need_no_table(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def test_a_new_subject_is_classified_and_nothing_is_left_behind(trials, tmp_path, monkeypatch):
    X, y, groups = trials
    monkeypatch.chdir(tmp_path)
    before, state = X.copy(), torch.get_rng_state()
    classifier = Classifier(tiny.MODEL, **LAYOUT)
    with pytest.raises(NotFittedError):
        classifier.predict(X)
    classifier.fit(X[groups < 3], y[groups < 3], groups[groups < 3])
    assert torch.equal(state, torch.get_rng_state())
    assert classifier.score(X[groups == 3], y[groups == 3]) > 0.9
    assert classifier.classes_.tolist() == [-1, 1] and classifier.n_features_in_ == 4
    assert classifier.predict(X).dtype == y.dtype
    assert np.array_equal(X, before) and not list(tmp_path.iterdir())


def test_it_is_the_model_that_train_saves(trials, fitted, tmp_path):
    X, _, groups = trials
    known = tuple(part[groups < 3] for part in trials)
    eegtorch.train(known, tmp_path / "run", model=tiny.MODEL, cv={"folds": 0}, **LAYOUT)
    fitted.save(tmp_path / "saved")
    expected = fitted.predict_proba(X, groups)
    for folder in ("run", "saved"):
        table = eegtorch.load(tmp_path / folder).predict(X, groups)
        np.testing.assert_allclose(table[["p_-1", "p_1"]], expected, atol=1e-6)
    assert np.array_equal(pickle.loads(pickle.dumps(fitted)).predict_proba(X, groups), expected)
    assert np.array_equal(clone(fitted).fit(*known).predict_proba(X, groups), expected)


def test_each_group_is_calibrated_on_its_own_trials_in_any_order(trials, fitted):
    X, _, groups = trials
    X = X * np.array([1, 1, 1, 1, 5])[groups, None, None]
    order = np.random.default_rng(0).permutation(len(X))
    mixed = fitted.predict_proba(X[order], groups[order])
    alone = torch.tensor(X[groups == 4])
    expected = fitted.model_(alone, fitted.model_.calibrate(alone)).softmax(-1).detach()
    np.testing.assert_allclose(mixed[order.argsort()][groups == 4], expected, atol=1e-4)
    pooled = fitted.predict_proba(X)[groups == 4]
    assert abs(np.log(pooled / expected.numpy())).max() > 1


def test_a_few_trials_get_the_uncalibrated_network(trials, fitted, caplog):
    X = trials[0][:3]
    expected = fitted.model_(X).softmax(-1).detach()
    np.testing.assert_allclose(fitted.predict_proba(X), expected, atol=1e-5)
    assert "calibration needs 10 windows" in caplog.text


def test_groups_are_routed_through_a_search_and_a_pipeline(trials):
    X, y, groups = trials
    pipeline = make_pipeline(FunctionTransformer(np.negative), Classifier(**LAYOUT))
    grid = {
        "classifier__model": [{"name": "tangent", "bands": [band]} for band in ("beta", "alpha")]
    }
    search = GridSearchCV(pipeline, grid, cv=LeaveOneGroupOut(), error_score="raise")
    # With one label a subject, only fits that know the groups leave calibration out.
    with config_context(enable_metadata_routing=True):
        search.fit(X, y, groups=groups)
        pipeline.fit(X, groups % 2, groups=groups)
    assert search.best_params_["classifier__model"]["bands"] == ["alpha"]
    assert search.best_score_ > 0.9 and pipeline[-1].model_.label_level == "subject"


def test_epochs_bring_their_rate_channels_and_subjects(trials, fitted):
    X, y, groups = trials
    epochs = tiny.epochs(X, y, tmin=-0.5, subject=groups)
    classifier = Classifier(tiny.MODEL).fit(epochs[groups < 3], y[groups < 3])
    expected = fitted.predict_proba(X, groups)
    np.testing.assert_allclose(classifier.predict_proba(epochs), expected, atol=1e-5)
    np.testing.assert_allclose(classifier.predict_proba(X, groups), expected, atol=1e-5)
    shuffled = epochs.copy().reorder_channels(tiny.CHANNELS[::-1])
    np.testing.assert_allclose(fitted.predict_proba(shuffled), expected, atol=1e-5)
    scores = cross_val_score(Classifier(tiny.MODEL), epochs, y, cv=2, error_score="raise")
    assert scores.min() > 0.85


def test_microvolts_give_the_same_model(trials):
    X, y, _ = trials
    volts = Classifier(tiny.MODEL, **LAYOUT, calibrate=False).fit(X, y)
    microvolts = clone(volts).set_params(unit="uV").fit(1e6 * X, y)
    np.testing.assert_allclose(microvolts.predict_proba(1e6 * X), volts.predict_proba(X), atol=1e-4)


def test_bad_trials_are_named(trials, fitted):
    X, y, groups = trials
    spoilt, flat = X.copy(), X.copy()
    spoilt[7, 0, 5], flat[9] = np.nan, 0
    for call, message in [
        (lambda: clone(fitted).fit(spoilt, y), "NaN or infinity in trial 7"),
        (lambda: fitted.predict(flat), "Trial 9, counted from 0, gives no window"),
        (lambda: fitted.predict(X[:, :3]), "3 channels, but fit saw 4"),
        (lambda: fitted.predict(X[..., :64]), "epochs last 1 s, less than windows.duration=2"),
        (lambda: fitted.predict(X[0]), r"not float64 of the shape \(4, 128\)"),
        (lambda: fitted.predict([X[0], X[1, :, 1:]]), "differ in shape"),
        (lambda: fitted.predict(X, groups[1:]), "groups must have a value for each of the 100"),
        (lambda: Classifier().fit(X, y), "give sfreq"),
        (lambda: Classifier(sfreq=100).fit(tiny.epochs(X, y), y), "at 64 Hz, but sfreq is 100"),
        (lambda: Classifier(sfreq=64, device="cuda:7").fit(X, y), "device=cuda:7"),
        (lambda: Regressor(tiny.MODEL, 64).fit(X, 0 * y), "it has to vary"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(ValueError, match="continuous"):
        clone(fitted).fit(X, y + np.linspace(0, 0.1, len(y)))


def test_a_rejected_trial_still_gets_a_prediction(trials):
    X, y, _ = trials
    X = X.copy()
    X[4] *= 100
    classifier = Classifier(tiny.MODEL, **LAYOUT, preprocess={"reject": 300e-6}).fit(X, y)
    assert len(classifier.predict(X)) == len(X)
    assert classifier.model_.pipeline["preprocessing"]["reject"] == 300e-6


@pytest.mark.usefixtures("forget_plugins")
def test_a_users_network_serves_both(trials):
    def flat(spec):
        linear = torch.nn.Linear(spec.n_channels * spec.n_times, spec.n_classes)
        return torch.nn.Sequential(torch.nn.Flatten(), linear)

    X, y, groups = trials
    X = X + 1e-5 * y[:, None, None]
    settings = {**LAYOUT, "fitting": {"epochs": 30, "lr": 1e-3, "batch_size": 16, "validation": 0}}
    assert Classifier(flat, **settings).fit(X[:80], y[:80]).score(X[80:], y[80:]) == 1
    regressor = Regressor(flat, **settings).fit(X[:80], 50 + 5 * y[:80], groups[:80])
    assert regressor.score(X[80:], 50 + 5 * y[80:]) > 0.6


NAMES = ["C3", "Cz", "C4"]


@pytest.mark.parametrize("measure", [*sorted(functional.MEASURES.built_in), "tangent"])
def test_every_feature_has_a_name_of_its_own(measure):
    X = np.random.default_rng(0).normal(size=(3, 3, 1600))
    is_group = measure != "tangent" and functional.MEASURES[measure].kind == "group"
    options = {"groups": [[0], [1, 2]]} if is_group else None
    transformer = MeasureTransformer(
        measure, 400, ["alpha", "beta"], options=options, ch_names=NAMES
    )
    table = transformer.set_output(transform="pandas").fit_transform(X)
    assert table.columns.is_unique and all(name.startswith(measure) for name in table)


@pytest.mark.parametrize(
    ("measure", "name"),
    [
        ("wpli", "wpli alpha Cz-C4"),
        ("granger", "granger alpha C4->Cz"),
        ("cpcc", "cpcc alpha imag Cz-C4"),
        ("band_power", "band_power alpha Cz"),
        ("tangent", "tangent alpha Cz-C4 imag"),
    ],
)
def test_the_named_feature_holds_the_planted_effect(measure, name):
    X = np.random.default_rng(0).normal(size=(40, 3, 1280))
    rhythm = mne.filter.filter_data(X[20:, 2], 160, 8, 13, verbose="error")
    X[20:, 1] += 4 * np.roll(rhythm, 4, -1)
    table = MeasureTransformer(measure, 160, ["alpha", "beta"], ch_names=NAMES)
    table = table.set_output(transform="pandas").fit_transform(X)
    change = (table[20:].mean() - table[:20].mean()).abs()
    if measure == "tangent":
        change = change.filter(like="-")
    assert change.nlargest(2 if measure == "granger" else 1).index.tolist().count(name) == 1


def test_the_transformer_checks_epochs_and_keeps_precision(trials):
    X, y, _ = trials
    epochs = tiny.epochs(X, y)
    transformer = MeasureTransformer("tangent", None, ["alpha"]).fit(epochs)
    assert transformer.get_feature_names_out()[0] == "tangent alpha C3"
    assert transformer.transform(X.astype("f4")).dtype == np.float32
    np.testing.assert_allclose(
        transformer.transform(X.astype("f4")), transformer.transform(epochs), atol=1e-3
    )
    with pytest.raises(InputError, match="but fit saw C3, Cz"):
        transformer.transform(epochs.copy().reorder_channels(tiny.CHANNELS[::-1]))
    with pytest.raises(InputError, match="at 64 Hz, but sfreq is 160"):
        MeasureTransformer("wpli", 160, ["alpha"]).fit(epochs)
    with pytest.raises(InputError, match="NaN or infinity in trial 0"):
        transformer.transform(np.where(X[0, 0, 0] == X, np.nan, X))
    assert MeasureTransformer is models.MeasureTransformer


def test_a_transformer_pickled_by_the_first_release_still_works(trials):
    state = {"measure": "plv", "sfreq": 64, "bands": ["alpha"], "options": None, "device": "cpu"}
    old = MeasureTransformer.__new__(MeasureTransformer)
    old.__setstate__(state | {"n_channels_": 4})
    assert np.array_equal(old.transform(trials[0]), clone(old).fit_transform(trials[0]))


@pytest.mark.slow
@pytest.mark.parametrize("as_epochs", [False, True])
def test_moabbs_cross_subject_evaluation_finds_a_planted_effect(tmp_path, monkeypatch, as_epochs):
    for key in ("MNE_DATA", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(key, str(tmp_path))
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        from moabb.datasets.fake import FakeDataset
        from moabb.evaluations import CrossSubjectEvaluation
        from moabb.paradigms import LeftRightImagery

        class Planted(FakeDataset):
            def _get_single_subject_data(self, subject):
                sessions = super()._get_single_subject_data(subject)
                for raw in (raw for runs in sessions.values() for raw in runs.values()):
                    events = mne.find_events(raw)
                    for start in events[events[:, 2] == events[:, 2].max(), 0]:
                        raw._data[0, start : start + 3 * 128] *= 0.6
                return sessions

        def score(kind):
            sizes = {"n_subjects": 3, "n_sessions": 1, "n_runs": 1, "n_events": 40, "duration": 160}
            dataset = kind(["left_hand", "right_hand"], seed=0, **sizes)
            layout = {} if as_epochs else {"sfreq": 128, "unit": "uV"}
            evaluation = CrossSubjectEvaluation(
                paradigm=LeftRightImagery(),
                datasets=[dataset],
                overwrite=True,
                hdf5_path=str(tmp_path),
                return_epochs=as_epochs,
            )
            model = {"name": "tangent", "bands": ["alpha", "beta"]}
            results = evaluation.process({"eegtorch": make_pipeline(Classifier(model, **layout))})
            assert len(results) == 3
            return results["score"].mean()

        assert score(Planted) > 0.9 and 0.3 < score(FakeDataset) < 0.7


@pytest.mark.slow
def test_on_real_motor_trials_it_scores_as_the_command_does(real_data, tmp_path):
    corpus = data.eegmmidb(real_data / "eegmmidb-19ch", subjects=range(1, 9))
    metrics = eegtorch.train(
        corpus, tmp_path, model="tangent", cv={"folds": 2}, controls=False, ablations=0
    )
    windows = data.load_windows(corpus, data.Pipeline())
    X, y, groups = (
        windows.take(windows.table.index),
        windows.table["label"],
        windows.table["subject"],
    )
    classifier = Classifier("tangent", 160, windows.pipeline.preprocessing.channels)
    predicted = pd.Series("", y.index)
    for fold in metrics["folds"]:
        test = groups.isin(fold["test_subjects"]).to_numpy()
        classifier.fit(X[~test], y[~test], groups[~test])
        predicted[test] = classifier.predict(X[test], groups[test])
    truth, found = (labels.map(corpus.classes.index).to_numpy() for labels in (y, predicted))
    score = stats.balanced_accuracy(stats.confusion(truth, found, 3))
    assert score == pytest.approx(metrics["balanced_accuracy"], abs=0.005) and score > 0.45


def test_new_epochs_may_have_other_events_but_another_span_gets_a_warning(trials, caplog):
    X, y, groups = trials
    classifier = Classifier(tiny.MODEL).fit(tiny.epochs(X, y, -0.5), y, groups)
    expected = classifier.predict_proba(X, groups)
    found = classifier.predict_proba(tiny.epochs(X, np.where(y > 0, 1, 7), -0.5), groups)
    assert np.array_equal(found, expected) and "Windows start" not in caplog.text
    classifier.predict(tiny.epochs(X, y, 0))
    assert "from 0 to 2 s around their events" in caplog.text


def test_the_layout_of_arrays_is_not_called_unused(trials, caplog, tmp_path):
    X, y, groups = trials
    Classifier(tiny.MODEL, **LAYOUT).fit(X, y, groups).predict(X)
    reading = {"unit": "uV", **LAYOUT}
    in_microvolts = 1e6 * X, y, groups
    eegtorch.train(in_microvolts, tmp_path, model=tiny.MODEL, reading=reading, cv={"folds": 0})
    assert "no effect" not in caplog.text
