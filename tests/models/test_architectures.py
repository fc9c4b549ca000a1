import json

import hydra
import numpy as np
import pytest
import tiny
import torch
from omegaconf import OmegaConf
from sklearn.model_selection import cross_val_score

from eegtorch import models
from eegtorch.data import load_windows
from eegtorch.functional import MEASURES
from eegtorch.models._architectures import ARCHITECTURES

every_architecture = pytest.mark.parametrize("name", ARCHITECTURES)


def randomised(name, **options):
    windows = {"ch_names": tiny.CHANNELS, "sfreq": 128, "n_times": 512}
    spec = models.NetworkSpec(architecture=name, options=options, classes=list("abc"), **windows)
    network = models.build(spec).eval()
    for part in network.parameters():
        part.data += 0.05 * torch.randn_like(part)
    return network


@every_architecture
def test_gradients_reach_the_raw_windows_of_average_referenced_data(name):
    network, x = randomised(name), torch.randn(12, 4, 512) * 1e-5
    x = (x - x.mean(1, keepdim=True)).requires_grad_()
    network.keep_calibration(network.calibrate(network.summarize(x.detach()))[0])
    logits = network(x)
    assert logits.shape == (12, 3)
    torch.testing.assert_close(logits[:1], network(x[:1]), atol=1e-3, rtol=1e-3)
    logits.square().sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.any()
    assert all(part.grad.isfinite().all() for part in network.parameters())


@every_architecture
def test_calibration_removes_the_unit(name):
    network, x = randomised(name), torch.randn(12, 4, 512)
    x[:, 3] = 0  # a dead electrode must not spoil it
    volts, microvolts = (
        network.classify(network.calibrate(network.summarize(x * unit))[1]) for unit in (1e-5, 10)
    )
    torch.testing.assert_close(volts, microvolts, atol=2e-2, rtol=0)


@pytest.mark.parametrize("feature", MEASURES)
def test_every_measure_is_a_choice_of_the_linear_model(feature):
    network = randomised("linear", measures=[feature], bands=["alpha", "beta"])
    x = torch.randn(4, 4, 512)
    network.keep_calibration(network.calibrate(network.summarize(x))[0])
    logits = network(x)
    assert logits.isfinite().all()
    assert not torch.equal(logits[0], logits[1])


def test_the_published_network_has_the_published_layers():
    linears = [m for m in randomised("published").modules() if isinstance(m, torch.nn.Linear)]
    assert [tuple(m.weight.shape) for m in linears] == [(100, 16), (10, 100), (3, 10)]


def test_an_unknown_option_is_named():
    with pytest.raises(ValueError, match="Did you mean 'bands'"):
        randomised("tangent", band="alpha")


@pytest.mark.parametrize(
    ("name", "measure"),
    [("logistic", "tangent"), ("svm", "abs_cpcc"), ("knn", "plv"), ("tree", "band_power")],
)
def test_classical_baselines_work_in_scikit_learn(name, measure):
    windows = load_windows(tiny.cued(2), tiny.PIPELINE)
    x, labels = windows.take(np.arange(len(windows))), windows.table["label"].to_numpy()
    model = models.baseline(name, tiny.SFREQ, measure=measure, bands=["alpha"])
    assert cross_val_score(model, x, labels, cv=3).mean() > 0.85


@every_architecture
def test_the_config_repeats_the_functions_defaults(name):
    with hydra.initialize_config_module("eegtorch.conf", version_base="1.3"):
        config = OmegaConf.to_container(
            hydra.compose("train", [f"model={name}"]).model, resolve=True
        )
    assert config.pop("name") == name
    from_config, defaults = (
        json.loads(json.dumps(randomised(name, **given).spec.options)) for given in (config, {})
    )
    assert set(config) == set(defaults)
    for options in (from_config, defaults):
        options["measure_options"] = options.get("measure_options") or None
        parts = options.get("parts", {})
        options["parts"] = {key: part for key, part in parts.items() if part["weight"]}
    assert from_config == defaults
