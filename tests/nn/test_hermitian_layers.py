"""The layers of the end-to-end model, against SciPy, pyRiemann and the fused measures."""

import threading

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import func

from eegtorch import InputError, functional as F, nn

BANDS = ["alpha", "beta"]


def stack(channels=6, filters=3):
    return torch.nn.Sequential(
        nn.ShapedBands(160, BANDS, time_knots=3),
        nn.CrossSpectra(),
        nn.HermitianProjection(channels, filters, 2),
        nn.Recentre(filters, 2),
        nn.MatrixLog(),
        nn.UpperTriangle(),
        nn.SubjectNorm((2, filters**2)),
    )


def nudged(module):
    for part in module.parameters():
        part.data += 0.3 * torch.randn_like(part)
    return module


def test_untrained_bands_give_the_measures_of_the_full_signal(eeg):
    x = torch.tensor(eeg[:, :12])
    z, full = nn.ShapedBands(160, BANDS, oversampling=1)(x), F.analytic(x, 160, BANDS)
    expected = (full @ full.mH / 640).numpy()
    np.testing.assert_allclose(
        nn.CrossSpectra()(z).detach(), expected, atol=1e-9 * abs(expected).max()
    )
    dense = nn.ShapedBands(160, BANDS, oversampling=4)(x)
    assert (F.wpli(dense) - F.wpli(full)).abs().max() < 0.02


def test_the_gain_and_the_weight_are_what_the_layer_applies():
    layer, time = nudged(nn.ShapedBands(160, "beta", time_knots=4)), torch.arange(640) / 160
    layer.log_weight.data = torch.tensor([[0.4, -0.3, 0.0, 0.3]])
    x = torch.sin(2 * torch.pi * 20 * time + 1.5)[None]
    envelope = layer(x)[0, 0].abs()
    weights = layer.weights(torch.arange(len(envelope)) / len(envelope))[0]
    expected = layer.gain(0, torch.tensor([20.0])) * weights
    torch.testing.assert_close(envelope[20:-20], expected[20:-20], atol=0.02, rtol=0)
    assert weights.std() > 0.05


@pytest.mark.parametrize("n_bands", [None, 2])
@pytest.mark.parametrize("phases", [True, False])
def test_projecting_matrices_is_filtering_signals(n_bands, phases):
    layer = nudged(nn.HermitianProjection(6, 3, n_bands, phases=phases)).double()
    z = torch.randn(5, 2, 6, 40, dtype=torch.complex128)
    w = (layer.real + 1j * (layer.imag if phases else 0)).detach().numpy()
    sources = w @ z.numpy()
    np.testing.assert_allclose(layer.signals(z).detach(), sources)
    np.testing.assert_allclose(layer(z @ z.mH).detach(), sources @ sources.conj().swapaxes(-1, -2))


def test_the_tangent_layers_equal_scipy_and_pyriemann(eeg):
    from pyriemann.geometry.tangentspace import tangent_space

    x = torch.tensor(eeg[:, :5]).unflatten(-1, (4, 160)).movedim(2, 1).flatten(0, 1)
    complex_ones = F.cross_spectra(x, 160, "beta")[:, 0]
    expected = np.stack([scipy.linalg.logm(matrix) for matrix in complex_ones.numpy()])
    np.testing.assert_allclose(nn.MatrixLog(0)(complex_ones), expected, atol=1e-8)

    real = complex_ones.real
    traces = np.trace(real.numpy(), axis1=1, axis2=2)
    reference = (real.numpy() / traces[:, None, None]).mean(0) * np.sort(traces)[6]
    layers = torch.nn.Sequential(nn.Recentre(5, shrinkage=0), nn.MatrixLog(0), nn.UpperTriangle())
    np.testing.assert_allclose(layers(real), tangent_space(real.numpy(), reference), atol=1e-8)


def test_pair_measures_list_each_pair_once():
    z = torch.randn(3, 2, 4, 50, dtype=torch.complex64)
    found = nn.PairMeasures(["wpli", "abs_cpcc", "im_cpcc"])(z)
    torch.testing.assert_close(found[..., 0, 3], F.wpli(z)[..., 1, 2])
    torch.testing.assert_close(found[..., 1, 2], F.abs_cpcc(z)[..., 0, 3])
    torch.testing.assert_close(found[..., 2, 5], F.im_cpcc(z)[..., 2, 3])


def test_calibration_is_training_on_that_subject_without_the_batch():
    network, x = nudged(stack()), 1e-5 * torch.randn(6, 6) @ torch.randn(30, 6, 320)
    expected = network.train()(x)
    assert expected.mean(0).abs().max() < 1e-4
    assert 0.9 < expected.std() < 1.05
    network(1e-4 * torch.randn(30, 6, 320))  # another subject
    assert nn.calibrate(network, x) is network
    torch.testing.assert_close(network(x[:1]), expected[:1], atol=1e-3, rtol=0)
    copy = stack().eval()
    copy.load_state_dict(network.state_dict())
    torch.testing.assert_close(copy.half().float()(x), expected, atol=0.1, rtol=0)
    torch.testing.assert_close(nn.calibrate(network, 1e6 * x)(1e6 * x), expected, atol=2e-3, rtol=0)


def test_calibrate_reaches_the_tangent_space_layer():
    x = torch.randn(6, 6) @ torch.randn(12, 6, 320)
    found = nn.calibrate(torch.nn.Sequential(nn.TangentSpace(160, BANDS, 6)), x)(x)
    torch.testing.assert_close(found, nn.TangentSpace(160, BANDS, 6).calibrate(x)(x))


def test_stored_statistics_follow_the_training_batches():
    layer, x = nn.SubjectNorm(3).eval(), 5 + 2 * torch.randn(4000, 3)
    assert torch.equal(layer(x), x)
    layer.train()(x)
    layer(x + 10)
    torch.testing.assert_close(layer.eval()(x + 1).mean(0), torch.zeros(3), atol=1e-3, rtol=0)


def test_one_threads_statistics_do_not_reach_another():
    layer, x, found = nn.SubjectNorm(3).eval(), 5 + torch.randn(20, 3), []
    with nn.subject_statistics({}):
        thread = threading.Thread(target=lambda: found.append(layer(x)))
        thread.start()
        thread.join()
        assert layer(x).mean().abs() < 1e-4
    assert torch.equal(found[0], x)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_the_stack_has_right_derivatives():
    network, (x, v) = nudged(stack(4, 2)).double(), torch.randn(2, 6, 4, 160, dtype=torch.float64)

    def loss(x):
        with nn.subject_statistics({}):
            return network(x).sin().flatten() @ torch.arange(48).double().cos()

    slope = (loss(x + 1e-6 * v) - loss(x - 1e-6 * v)) / 2e-6
    torch.testing.assert_close(func.jvp(loss, (x,), (v,))[1], slope, rtol=1e-4, atol=0)
    loss(x.requires_grad_()).backward()
    torch.testing.assert_close((x.grad * v).sum(), slope, rtol=1e-4, atol=0)
    assert all(part.grad.abs().max() > 0 for part in network.parameters())


@pytest.mark.parametrize("unit", [1e-13, 1e-5])
def test_a_flat_window_or_channel_leaves_the_gradients_finite(unit):
    network, x = nudged(stack()), unit * torch.randn(12, 6, 320)
    x[0], x[:, 1] = 0, 0
    with torch.autocast("cpu", torch.bfloat16):
        features = network(x)
    features.sin().sum().backward()
    assert features.dtype == torch.float32
    assert all(part.grad.isfinite().all() for part in network.parameters())


def test_wrong_input_is_named():
    with pytest.raises(InputError, match="two or more windows"):
        nn.SubjectNorm(3)(torch.randn(1, 3))
    with pytest.raises(InputError, match=r"takes \(windows, 2, 3, 3\)"):
        nn.Recentre(3, 2)(torch.randn(4, 3, 3))
    with pytest.raises(InputError, match="bands and channels"):
        nn.HermitianProjection(6, 3, 2)(torch.randn(4, 3, 6, 6))
