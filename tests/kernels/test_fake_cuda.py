"""Fake CUDA tensors refuse a stray CPU tensor and any read of a value by the host."""

import pytest
import torch
from measure_cases import (
    BANDS,
    LAYERS,
    SFREQ,
    SHAPE,
    every_layer,
    needs_fake_cuda,
    network_of,
    value_and_gradient,
)
from torch._subclasses import FakeTensorMode

from eegtorch import functional as F
from eegtorch.models._architectures import ARCHITECTURES

pytestmark = needs_fake_cuda


def on_fake_cuda(module, shape=SHAPE):
    state = dict([*module.named_parameters(), *module.named_buffers()])
    with FakeTensorMode():
        fakes = {k: torch.empty(v.shape, dtype=v.dtype, device="cuda") for k, v in state.items()}
        return torch.func.functional_call(module, fakes, torch.empty(shape, device="cuda"))


def test_the_mode_catches_both_faults():
    with FakeTensorMode():
        x = torch.empty(3, device="cuda")
        with pytest.raises(RuntimeError, match="device"):
            x + torch.ones(3)
        with pytest.raises(RuntimeError, match="_local_scalar_dense"):
            bool(x.sum() > 0)


@every_layer
def test_layers(name):
    layer = LAYERS[name]()
    result, expected = on_fake_cuda(layer), layer(torch.randn(SHAPE))
    assert (result.is_cuda, result.shape, result.dtype) == (True, expected.shape, expected.dtype)


@pytest.mark.parametrize(
    "op",
    [
        lambda x: F.wpli(F.hilbert(x)),
        lambda x: F.orthogonal_envelope_correlation(F.hilbert(x)),
        lambda x: F.granger_order(x, max_order=2),
        lambda x: F.psi(x, SFREQ, BANDS, n_per_seg=40, detrend="linear", window="hann"),
        lambda x: F.coherence(x, SFREQ, BANDS, n_per_seg=40, window="boxcar"),
        lambda x: F.power_ratio(x, SFREQ, "theta", "beta"),
        lambda x: F.tangent_space(F.cross_spectra(x, SFREQ, BANDS)),
    ],
)
def test_ops_that_no_layer_reaches(op):
    with FakeTensorMode():
        assert op(torch.empty(SHAPE, device="cuda")).is_cuda


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("training", [True, False])
def test_models(architecture, training):
    logits = on_fake_cuda(network_of(architecture).train(training))
    assert (logits.is_cuda, logits.shape) == (True, (SHAPE[0], 3))


@every_layer
def test_backward_reads_no_value(name):
    """On the meta device, because autograd needs a real driver to run for CUDA tensors."""
    x = torch.empty(SHAPE, device="meta")
    assert value_and_gradient(LAYERS[name]().to("meta"), x)[1].shape == SHAPE
