import pytest
import torch

from eegtorch import functional as F, nn


def test_band_edges_move_towards_a_planted_band():
    shared = F.analytic(torch.randn(32, 1, 512), 128, [(18, 23)])[:, 0].real
    x = torch.randn(32, 2, 512) + 3 * shared
    layer = nn.Connectivity("abs_cpcc", 128, [(11, 19)], learn_bands=True)
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(120):
        optimizer.zero_grad()
        (-layer(x)[:, 0, 0, 1].mean()).backward()
        optimizer.step()
    (band,) = layer.current_bands()
    assert 17 < band.fmin < band.fmax < 24


@pytest.mark.parametrize("make", [lambda *a, **k: nn.Connectivity("wpli", *a, **k), nn.BandPower])
def test_learnable_layers_start_as_fixed_ones_and_get_gradients(make):
    x = torch.randn(3, 4, 640)
    layer = make(160, ["alpha", "beta"], learn_bands=True, n_channels=4, n_filters=4)
    result = layer(x)
    torch.testing.assert_close(result, make(160, ["alpha", "beta"])(x), atol=1e-4, rtol=1e-4)
    result.square().sum().backward()
    assert all(part.grad.isfinite().all() and part.grad.any() for part in layer.parameters())


@pytest.mark.parametrize("extreme", [-100, 100])
def test_learned_edges_stay_in_range(extreme):
    layer = nn.Connectivity("plv", 100, [(0, 50), "alpha"], learn_bands=True)
    for part in layer.parameters():
        torch.nn.init.constant_(part, extreme)
    assert all(0 <= band.fmin < band.fmax <= 50 for band in layer.current_bands())
    assert layer(torch.randn(3, 200)).isfinite().all()


def test_several_measures_equal_single_ones():
    x, names = torch.randn(2, 4, 320), ["im_cpcc", "wpli"]
    expected = torch.stack([nn.Connectivity(name, 160, "default")(x) for name in names], 1)
    torch.testing.assert_close(nn.MultiConnectivity(names, 160, "default")(x), expected)
