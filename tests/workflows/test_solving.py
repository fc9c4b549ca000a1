"""Logistic regressions are solved, to scikit-learn's optimum."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import tiny
import torch
from sklearn.linear_model import LogisticRegression

import eegtorch
from eegtorch.models import newton_steps
from eegtorch.models._heads import LinearHead, _ByteDropout
from eegtorch.workflows import Fitting
from eegtorch.workflows._training import solving

TEMPORAL = {"name": "temporal", "bands": ["alpha"], "members": 1}


@pytest.mark.parametrize(("count", "features", "penalty"), [(300, 5, 1e-3), (60, 400, 0.5)])
def test_the_optimum_is_scikit_learns(count, features, penalty):
    labels = torch.multinomial(torch.tensor([0.6, 0.3, 0.1]), count, True)
    x = torch.randn(count, features) + torch.randn(count, 1) + torch.randn(3, features)[labels]
    weights = (count / (3 * labels.bincount()))[labels]
    head = LinearHead(features, 3, penalty)
    steps = len(list(newton_steps(head, x.split(37), labels, weights)))
    peer = LogisticRegression(
        C=1 / (penalty * features), class_weight="balanced", tol=1e-10, max_iter=10_000
    )
    expected = peer.fit(x.double().numpy(), labels.numpy()).predict_proba(x.double().numpy())
    np.testing.assert_allclose(head(x).softmax(-1).detach(), expected, atol=5e-3)
    assert steps < 15


def test_a_class_without_windows_is_never_predicted():
    x, head = torch.randn(40, 6), LinearHead(6, 3, 0.5)
    list(newton_steps(head, [x], (x[:, 0] > 0).long(), torch.ones(40)))
    assert head(x).softmax(-1)[:, 2].max() < 0.01


def test_epochs_do_not_matter_nor_where_the_features_wait(tmp_path, monkeypatch):
    metrics = tiny.run(tiny.cued(), tmp_path / "a", trainer={"logger": "csv"})
    monkeypatch.setattr(solving, "_KEPT_BYTES", 0)
    tiny.run(tiny.cued(), tmp_path / "b", fit={"epochs": 1, "lr": 1e-9})
    a, b = ((tmp_path / name / "cv_predictions.csv").read_text() for name in "ab")
    assert a == b
    history = metrics["learning_curves"]["calibrated"][0]
    logged = pd.read_csv(next((tmp_path / "a/logs/fold1-calibrated").rglob("metrics.csv")))
    assert logged["validation_loss"][0] == pytest.approx(history[0]["validation_loss"])


def test_a_solved_branch_is_the_same_beside_one_that_is_trained(tmp_path):
    heads = []
    for wave in (0, 0.8):
        given = {"model": TEMPORAL | {"wave": wave}, "cv": {"folds": 0}}
        tiny.run(tiny.cued(2), tmp_path / str(wave), **given)
        network = eegtorch.load(tmp_path / str(wave) / "model").calibrated
        assert network.spec.options["decimate"] is True
        heads.append(network.branches["tangent"].heads[0].weight)
    assert torch.equal(*heads) and heads[0].any()


def test_a_run_from_before_the_solver_goes_on_without_it(tmp_path):
    model = {"name": "ensemble", "bands": ["alpha"], "parts": {"tangent": {"segments": 2}}}
    before = model | {"parts": {"tangent": {"segments": 2, "decimate": False}}}
    corpus = tiny.cued(2)
    expected = tiny.run(corpus, tmp_path, model=before, fit={"solver": "adam", "quick": False})
    stamp = tmp_path / "checkpoints/settings.json"
    settings = json.loads(stamp.read_text())
    del (
        settings["fit"]["solver"],
        settings["fit"]["quick"],
        settings["model"]["parts"]["tangent"]["decimate"],
    )
    stamp.write_text(json.dumps(settings))
    for path in tmp_path.glob("checkpoints/fold2-*"):
        path.unlink()
    assert tiny.run(corpus, tmp_path, model=model, resume=True) == expected


@pytest.mark.parametrize("p", [0.25, 0.5])
def test_dropout_by_bytes_drops_its_share_everywhere(p):
    x = torch.ones(4001, 5, 1, 7).contiguous(memory_format=torch.channels_last)
    dropped = _ByteDropout(p)(x)
    assert dropped.unique().tolist() == pytest.approx([0, 1 / (1 - p)])
    assert ((dropped == 0).float().mean(0) - p).abs().max() < 0.035  # over 4 SD


@pytest.mark.parametrize(
    ("fit", "epochs", "validates"),
    [
        ({"batch_size": 8}, 14, False),
        ({"batch_size": 8, "epochs": 2, "finish_epochs": 1}, 3, True),
    ],
)
def test_the_time_course_has_a_short_schedule_unless_one_is_set(fit, epochs, validates, tmp_path):
    given = {"model": TEMPORAL, "calibrate": False, "cv": {"folds": 0}, "controls": False}
    fit = asdict(Fitting(**fit, temperature=False))
    metrics = tiny.run(tiny.cued(3), tmp_path, fit=fit, **given)
    (history,) = metrics["learning_curves"]["uncalibrated"]
    assert (len(history), "validation_loss" in history[0]) == (epochs, validates)


def test_few_windows_keep_every_epoch():
    assert Fitting()._schedule(12).epochs == 25
    assert Fitting(quick=False)._schedule(500).epochs == 25
    assert Fitting()._schedule(500).epochs == 10
