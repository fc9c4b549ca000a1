"""Training steps as CUDA graphs: on a tape that stands in for one, and on a GPU if there is one."""

import copy
from unittest import mock

import pytest
import tiny
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from measure_cases import SFREQ, SHAPE, needs_gpu, network_of
from pretend_device import DEVICE, pretended_trainer
from pretend_graphs import pretended_graphs
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from eegtorch import models
from eegtorch._channels import TEN_TWENTY
from eegtorch.kernels import _dispatch
from eegtorch.models import CachedHeads, WindowClassifier
from eegtorch.workflows import Fitting, train
from eegtorch.workflows._training.fit import Fitter
from eegtorch.workflows._training.shortcuts import capturing

STEPPED = sorted(set(models.ARCHITECTURES.built_in) - {"cohort"})
SIZES = [6, 6, 7, 6, 7, 6, 7, 7, 6]


def module_of(network, may_capture):
    options = {"solved": (), "by_subject": False, "fine_tune": False, "pace": 1}
    heads = CachedHeads(copy.deepcopy(network), 100, may_capture=may_capture, **options)
    module = WindowClassifier(heads, class_weights=[1.0, 2.0, 0.5])
    module.log = mock.Mock()  # There is no trainer.
    return module


def batches_for(network, sizes=SIZES):
    x = 1e-5 * torch.randn(sum(sizes), network.spec.n_channels, SHAPE[-1])
    with torch.no_grad():
        features = network.calibrate(network.summarize(x))[1]
    labels = torch.randint(-1, 3, (len(x),))
    return [
        ({name: values[rows] for name, values in features.items()}, labels[rows])
        for rows in torch.arange(len(x)).split(sizes)
    ]


def trained(module, batches, device):
    """The losses, the logged loss and the state. Two batches make a step of the optimiser."""
    torch.manual_seed(0)
    module, losses = module.to(device), []
    optimizer = torch.optim.SGD(module.parameters(), lr=0.01)
    for k, (features, labels) in enumerate(batches):
        moved = {name: values.to(device) for name, values in features.items()}
        losses.append(module.training_step((moved, labels.to(device)), k))
        (losses[-1] / 2).backward()
        if k % 2:
            optimizer.step()
            optimizer.zero_grad()
    found = [*losses, module.train_loss.compute(), *module.state_dict().values()]
    return [value.detach().cpu() for value in found]


@pytest.mark.parametrize("architecture", STEPPED)
def test_replays_train_as_the_ops_do(architecture):
    network = network_of(architecture)
    eager, captured = module_of(network, False), module_of(network, True)
    batches = batches_for(network)
    with pretended_graphs() as (_, replays):
        expected = trained(eager, batches, DEVICE)
        assert not replays
        found = trained(captured, batches, DEVICE)
    # A graph for each size serves its third batch and all later ones, after one trial.
    assert len(set(replays)) == 2 and len(replays) == 2 + len(SIZES) - 4
    torch.testing.assert_close(found, expected)


@needs_gpu
@pytest.mark.parametrize("architecture", STEPPED)
def test_replays_train_as_the_ops_do_on_a_gpu(architecture, caplog):
    network = network_of(architecture)
    batches, captured = batches_for(network), module_of(network, True)
    expected = trained(module_of(network, False), batches, "cuda")
    torch.testing.assert_close(trained(captured, batches, "cuda"), expected, rtol=1e-3, atol=1e-4)
    assert len(captured._captured._graphs) == 2 and "CUDA graph" not in caplog.text


def reads_a_value(layer, inputs, output):
    return output / float(1 + 0 * output.detach().sum())


def counts_its_calls(layer, inputs, output):
    layer.calls = getattr(layer, "calls", 0) + 1
    return output * layer.calls


@pytest.mark.parametrize(
    ("fault", "cause"), [(reads_a_value, "waits for values"), (counts_its_calls, "other values")]
)
def test_a_step_that_a_graph_would_change_runs_op_by_op(fault, cause, caplog):
    network = network_of("hermitian")
    batches = batches_for(network)
    network.branches["hermitian"].heads[0].register_forward_hook(fault)
    eager, captured = module_of(network, False), module_of(network, True)
    with pretended_graphs() as (_, replays):
        found = trained(captured, batches, DEVICE)
        if fault is reads_a_value:  # The trials have left no trace, and no capture was begun.
            torch.testing.assert_close(found, trained(eager, batches, DEVICE))
    assert len(replays) == (fault is counts_its_calls)
    assert caplog.text.count("fit.cuda_graph=false") == 1 and cause in caplog.text


def test_a_replayed_step_launches_a_handful_of_ops():
    network = network_of("hermitian")
    module, ((features, labels),) = module_of(network, True), batches_for(network, [6])
    with pretended_graphs() as (counts, _):
        batch = {"hermitian": features["hermitian"].to(DEVICE)}, labels.to(DEVICE)
        module.to(DEVICE)
        for k in range(4):
            counts.clear()
            module.zero_grad()
            module.training_step(batch, k).backward()
    assert counts.total() == counts["ops"] < 40  # views included


class Launches(TorchDispatchMode):
    """The ops that would start a kernel: not views, and not those that only allocate."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        on_device = any(getattr(x, "is_meta", False) for x in tree_leaves((args, result)))
        if on_device and not (func.is_view or "empty" in name or name == "_unsafe_view"):
            self.names.append(name)
        return result


def test_a_step_of_hermitian_has_at_most_300_ops():
    spec = {"ch_names": TEN_TWENTY, "sfreq": SFREQ, "n_times": SHAPE[-1], "classes": list("abc")}
    network = models.build(models.NetworkSpec(architecture="hermitian", **spec), calibrated=True)
    module, ((features, labels),) = module_of(network, False), batches_for(network, [64])
    module.network.by_subject = True
    batch = {"hermitian": features["hermitian"].to("meta")}, labels.to("meta")
    optimizer = torch.optim.Adam(module.to("meta").parameters(), foreach=True)
    with mock.patch.object(_dispatch, "_is_on_gpu", lambda x: x.is_meta):
        for k in range(2):
            with Launches() as launches:
                module.training_step(batch, k).backward()
                optimizer.step()
                optimizer.zero_grad()
    assert 200 < len(launches.names) <= 300
    assert launches.names.count("channel_gain") == 1 and launches.names.count("pair_means") == 2


@pytest.mark.parametrize(
    ("fit", "trainer", "cause"),
    [
        ({}, {"callbacks": [EarlyStopping("val_loss")], "precision": "bf16-mixed"}, None),
        ({"loss": torch.nn.MultiMarginLoss}, {}, "default loss"),
        ({}, {"callbacks": [LambdaCallback()]}, "trainer.callbacks"),
        ({}, {"strategy": "ddp"}, "trainer.strategy"),
        ({}, {"precision": "16-mixed"}, "16-mixed"),
    ],
)
def test_only_what_is_known_is_captured(fit, trainer, cause, caplog):
    caplog.set_level("INFO", "eegtorch")
    fitter = Fitter(Fitting(**fit), trainer, 0, None, torch.device("cuda"))
    assert capturing(fitter, network_of("hermitian")).may_capture == (cause is None)
    assert cause is None or cause in caplog.text


def test_a_network_of_the_user_is_not_captured():
    fitter, network = Fitter(Fitting(), {}, 0, None, torch.device("cuda")), network_of("hermitian")
    network.spec = mock.Mock(architecture="mine")
    assert not capturing(fitter, network).may_capture


def test_the_setting_warns_where_it_can_do_nothing(tmp_path, caplog):
    quick = {"model": "hermitian", "controls": False, "ablations": 0, "cv": {"folds": 0}}
    fit = {"epochs": 1, "cuda_graph": True}
    train(tiny.cued(2), tmp_path, pipeline=tiny.PIPELINE, fit=fit, calibrate=False, **quick)
    assert "fit.cuda_graph has no effect: it needs a CUDA GPU" in caplog.text


@pytest.mark.slow
def test_train_captures_by_default_and_gives_the_same_model(tmp_path):
    quick = {"model": "hermitian", "controls": False, "ablations": 0, "cv": {"folds": 0}}
    fit = {"epochs": 3, "validation": 0.34, "finish_epochs": 1, "batch_size": 32}
    with pretended_graphs() as (_, replays), pretended_trainer() as trainer:
        quick["trainer"] = trainer | {"gradient_clip_val": 0.1}
        tiny.run(tiny.cued(3), tmp_path / "ops", fit=fit | {"cuda_graph": False}, **quick)
        assert not replays
        tiny.run(tiny.cued(3), tmp_path / "graph", fit=fit, **quick)
    assert len(replays) > 20
    found, expected = (models.load(tmp_path / run / "model") for run in ("graph", "ops"))
    torch.testing.assert_close(found.state_dict(), expected.state_dict())
