"""On a pretended device that lacks what Apple's MPS lacks, everything gives the CPU's results."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import pandas as pd
import pytest
import tiny
import torch
from measure_cases import BANDS, LAYERS, SFREQ, SHAPE, network_of
from pretend_device import DEVICE, pretended, pretended_trainer
from random_models import random_model
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from eegtorch import _wide, functional as F, kernels, models, nn, workflows
from eegtorch.data import Preprocessing, PreprocessingModule
from eegtorch.kernels._backends import plain
from eegtorch.kernels._ops import OPS

WIDE = (torch.float64, torch.complex128)
GROUPS = [[0, 1], [2, 3]]


def tensors_in(*values):
    return [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]


class _LikeMps(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if not any(x.is_meta for x in tensors_in(args, kwargs)) and kwargs.get("device") != DEVICE:
            return func(*args, **kwargs)
        if func.namespace == "eegtorch" and name in OPS:
            with self:  # MPS has no fused kernels, so their plain forms must do there.
                return plain(name)(*args)
        if name == "eigen" or ("linalg" in name and name != "linalg_vector_norm"):
            raise NotImplementedError(f"{func} is not on this device")
        result = func(*args, **kwargs)
        # That includes a copy to the CPU which also widens.
        if any(x.dtype in WIDE for x in tensors_in(result)):
            raise TypeError(f"{func}: this device has no float64")
        return result


@contextmanager
def without_float64():
    with mock.patch.object(_wide, "_WITHOUT_FLOAT64", (DEVICE.type,)), pretended(), _LikeMps():
        yield


@pytest.fixture(autouse=True)
def _plain_kernels():
    with kernels.without_compiler():
        yield


def results_and_gradients(function, x):
    torch.manual_seed(0)
    x = x.detach().requires_grad_()
    results = tensors_in(function(x))
    if not results[0].requires_grad:
        return results
    parameters = function.parameters() if isinstance(function, torch.nn.Module) else ()
    weights = torch.randn_like(results[0], device="cpu").to(x.device)
    gradients = torch.autograd.grad(results[0], [x, *parameters], weights, allow_unused=True)
    return results + tensors_in(gradients)


def assert_as_on_the_cpu(function):
    x = torch.randn(SHAPE)
    expected = results_and_gradients(function, x)
    with without_float64():
        if isinstance(function, torch.nn.Module):
            function.to(DEVICE)
        found = results_and_gradients(function, x.to(DEVICE))
        assert {part.device for part in found} == {DEVICE}
        found = [part.cpu() for part in found]
    for ours, on_cpu in zip(found, expected, strict=True):
        torch.testing.assert_close(ours, on_cpu, rtol=0, atol=1e-4 * on_cpu.abs().max().item())


def test_mps_alone_hands_over_to_the_cpu():
    names = ["mps", "mps:0", "cpu", "cuda:1", "meta"]
    found = [str(_wide.wide_device(torch.device(name))) for name in names]
    assert found == ["cpu", "cpu", "cpu", "cuda:1", "meta"]


@pytest.mark.parametrize(
    "refused",
    [
        torch.Tensor.double,
        lambda x: x.to("cpu", torch.complex128),
        lambda x: torch.ones(2, dtype=torch.float64).to(x.device),
        lambda x: torch.tensor([1.0], dtype=torch.float64, device=x.device),
        torch.linalg.eigh,
    ],
)
def test_the_pretence_refuses(refused):
    with without_float64(), pytest.raises((TypeError, NotImplementedError), match="this device"):
        refused(torch.eye(2, device=DEVICE))


@pytest.mark.parametrize("name", F.MEASURES)
def test_measures(name):
    measure = F.MEASURES[name]
    options = measure.taken({"groups": GROUPS, "amplitude": (35, 50)})
    assert_as_on_the_cpu(
        lambda x: measure.compute(F.BandSignals(x, SFREQ, ["alpha", "beta"]), **options)
    )


@pytest.mark.parametrize("name", [name for name, own in F.MEASURES.items() if own.across])
def test_measures_across_trials(name):
    options = {"groups": GROUPS} if F.MEASURES[name].kind == "group" else {"pairs": [(0, 2)]}

    def measured(x):
        trials = x.reshape(20, 4, 40)
        return F.across_trials(trials, SFREQ, "beta", measure=name, mode="fourier", **options)

    assert_as_on_the_cpu(measured)


def in_two_chunks(x):
    _, state = F.butterworth(x[..., :100], SFREQ, BANDS)
    return F.butterworth(x[..., 100:], SFREQ, BANDS, state=state)[0]


def gradient_of_a_logarithm(x):
    logarithm = F.matrix_log(x @ x.mT)
    return torch.autograd.grad(logarithm.square().sum(), x, create_graph=True)[0]


def of_analytic(function, **options):
    return lambda x: function(F.hilbert(x), **options)


def of_graphs(function, **options):
    return lambda x: function(F.abs_cpcc(F.hilbert(x)), **options)


def baseline_removed(x):
    module = PreprocessingModule(Preprocessing(baseline=True), tiny.CHANNELS, SFREQ)
    return module.without_baseline(x)


FUNCTIONS = {
    "butterworth": in_two_chunks,
    "second derivative": gradient_of_a_logarithm,
    "matrix_power": lambda x: F.matrix_power(x @ x.mT, -0.5),
    "granger_order": partial(F.granger_order, max_order=2),
    "sliding": of_analytic(F.sliding, window=20, measure="cpcc"),
    "sliding plv": of_analytic(F.sliding, window=20, measure="plv", pairs=[(0, 1)]),
    "rici": of_analytic(F.rici, min_window=20, max_window=60, hop=50),
    "sstd": lambda x: F.sstd(F.hilbert(x[0, :2, :100]), hop=10),
    "sstd_widths": lambda x: F.sstd_widths(x[0, 0, :100]),
    "surrogate": F.surrogate,
    "comodulogram_surrogates": lambda x: F.comodulogram_surrogates(
        x, SFREQ, "theta", (20, 45), count=2
    ),
    "without_baseline": baseline_removed,
    "proportional_threshold": of_graphs(F.proportional_threshold, density=0.5),
    "shared_threshold": of_graphs(lambda graphs: F.shared_threshold(*graphs)),
    "null_graphs": of_graphs(F.null_graphs, count=2),
    "small_worldness": of_graphs(F.small_worldness, count=2),
    **{
        name: of_graphs(getattr(F, name))
        for name in (
            *("strength", "clustering", "global_efficiency", "path_length"),
            *("betweenness", "communities", "modularity"),
        )
    },
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    assert_as_on_the_cpu(FUNCTIONS[name])


EVERY_STEP = Preprocessing(sfreq=64, fmin=1, notch=25, reference="average")
MODULES = {name: layer for name, layer in LAYERS.items() if name not in F.MEASURES} | {
    "learnable pdc": lambda: nn.Connectivity("pdc", SFREQ, BANDS, learn_bands=True),
    "dynamic": lambda: nn.DynamicConnectivity("wpli", SFREQ, BANDS, method="sliding"),
    "preprocessing": lambda: PreprocessingModule(EVERY_STEP, tiny.CHANNELS, SFREQ),
}


@pytest.mark.parametrize("name", MODULES)
def test_layers(name):
    assert_as_on_the_cpu(MODULES[name]())


@pytest.mark.parametrize("name", sorted(models.ARCHITECTURES.built_in))
def test_models(name):
    network = network_of(name).eval()
    with torch.no_grad():
        for parameter in network.parameters():  # A head of zeros would hide all before it.
            parameter.add_(0.1 * torch.randn_like(parameter))
    assert_as_on_the_cpu(network)


def test_bands_are_made_there_and_loaded_from_another_rate():
    def loaded(device):
        with torch.device(device):
            saved, layer = (nn.BandPower(rate, BANDS, learn_bands=True) for rate in (160, SFREQ))
        layer.load_state_dict(saved.state_dict())
        assert {own.device for own in layer.buffers()} == {torch.device(device)}
        return tree_map_only(torch.Tensor, torch.Tensor.cpu, dict(layer.state_dict()))

    expected = loaded("cpu")
    with without_float64():
        torch.testing.assert_close(loaded(DEVICE), expected)


def test_connectivity():
    source = tiny.cohort(1).entries[0].source
    settings = {"measure": ["wpli", "pdc", "power"], "bands": ["alpha"], "surrogates": 2}
    expected = workflows.connectivity(source, **settings)
    with without_float64():
        found = workflows.connectivity(source, device=DEVICE, **settings)
    for table in ("pairs", "values"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), atol=1e-4)


def test_a_trained_model_takes_arrays_of_float64():
    model, x = random_model(), 1e-5 * torch.randn(12, 4, 256).double().numpy()
    expected = model(x, model.calibrate(x))
    with without_float64():
        found = model.to(DEVICE)(x, model.calibrate(x)).cpu()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["tangent", "cohort"])
def test_training(name, tmp_path):
    corpus = tiny.cohort(6) if name == "cohort" else tiny.cued(2)
    quick = {"model": {"name": name, "bands": ["alpha"]}, "controls": False}
    tiny.run(corpus, tmp_path / "cpu", **quick)
    with without_float64(), pretended_trainer() as trainer:
        tiny.run(corpus, tmp_path / "device", trainer=trainer, **quick)
    x = 1e-5 * torch.randn(5, 4, 128)
    found, expected = (models.load(tmp_path / run / "model")(x) for run in ("device", "cpu"))
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)
