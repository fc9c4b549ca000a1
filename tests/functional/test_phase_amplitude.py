"""Phase-amplitude coupling against tensorpac, on planted coupling and on none."""

import numpy as np
import pytest
import torch

from eegtorch import functional as F, nn

SLOW, FAST = ["theta", "alpha", (13, 20)], [(30, 60), (45, 75)]
every_method = pytest.mark.parametrize("method", ["mi", "mvl"])


def planted(depth, seconds=20):
    beta = F.analytic(torch.randn(1, 500 * seconds), 500, (18, 22))[0]
    gamma = F.analytic(torch.randn(1, 500 * seconds), 500, (80, 100))[0].real
    return 3 * beta.real + gamma * (1 + depth * beta.sgn().real) + torch.randn_like(gamma) / 10


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_they_equal_tensorpac(eeg, dtype, tolerance):
    from tensorpac.methods import mean_vector_length, modulation_index

    x = torch.tensor(eeg[:2, ::16]).to(dtype)
    slow, fast = F.analytic(x, 160, SLOW), F.analytic(x, 160, FAST)
    ours = {
        modulation_index: F.modulation_index(slow, fast),
        mean_vector_length: F.mean_vector_length(slow, fast, relative=False),
    }
    from_raw = F.comodulogram(x, 160, SLOW, FAST)
    torch.testing.assert_close(nn.Comodulogram(160, SLOW, FAST)(x), from_raw)
    inner = F.modulation_index(slow[..., 24:-24], fast[..., 24:-24])
    assert (from_raw - inner).abs().mean() < 0.05 * inner.mean()
    for peer, found in ours.items():
        # One signal at a time: the peer pools its bins' counts over all that it is given.
        for w, p, c in np.ndindex(2, 3, 4):
            phase, size = slow[w, p, c].angle().double(), fast[w, :, c].abs().double()
            expected = peer(phase.numpy()[None, None], size.numpy()[:, None])
            np.testing.assert_allclose(found[w, p, :, c], expected.ravel(), rtol=tolerance)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_the_comodulogram_equals_tensorpac(eeg, dtype, tolerance):
    from tensorpac.methods import modulation_index

    x = torch.tensor(eeg[:2, ::16]).to(dtype)
    found = F.comodulogram(x, 160, SLOW, FAST)
    # The fast band's ends fade over 0.15 s, and those samples are left out.
    ramp = np.clip(np.minimum(np.arange(640), np.arange(640)[::-1]) / 24, 0, 1)
    fade = torch.tensor(ramp - np.sin(2 * np.pi * ramp) / (2 * np.pi)).to(dtype)
    slow = F.analytic(x, 160, SLOW)[..., 24:-24]
    fast = F.analytic((x - x.mean(-1, keepdim=True)) * fade, 160, FAST, ends="periodic")
    for w, p, c in np.ndindex(2, 3, 4):
        phase, size = slow[w, p, c].angle().double(), fast[w, :, c, 24:-24].abs().double()
        expected = modulation_index(phase.numpy()[None, None], size.numpy()[:, None])
        np.testing.assert_allclose(found[w, p, :, c], expected.ravel(), rtol=tolerance)


@every_method
def test_a_comodulogram_peaks_where_the_coupling_was_planted(method):
    slow, fast = [(f - 2, f + 2) for f in range(4, 37, 8)], [(40, 80), (65, 115), (130, 180)]
    x = planted(0.6)
    found = F.comodulogram(x, 500, slow, fast, method=method)[..., 0]
    assert np.unravel_index(found.argmax().item(), found.shape) == (2, 1)
    null = F.comodulogram_surrogates(x, 500, slow, fast, count=20, method=method)
    assert null.shape == (20, 5, 3, 1)
    assert found.max() > 3 * null.median(0).values.max()


@every_method
def test_surrogates_hold_their_level_where_phase_and_amplitude_are_unrelated(eeg, method):
    x = torch.tensor(np.hstack(list(eeg)))
    slow, fast = F.analytic(x, 160, (4, 20))[0].real, F.analytic(x, 160, (40, 78))[0].real
    unrelated = torch.stack([slow + fast.flip(-1).roll(k, -1) for k in range(0, 1900, 400)])
    found = F.comodulogram(unrelated, 160, ["theta", "alpha"], method=method)
    null = F.comodulogram_surrogates(unrelated, 160, ["theta", "alpha"], count=19, method=method)
    assert 0.01 < (found > null.amax(0)).float().mean() < 0.1


@every_method
def test_the_contract(method):
    def measure(x):
        return F.comodulogram(x, 160, SLOW, FAST, method=method)

    x = torch.randn(2, 3, 400, dtype=torch.float64)
    result = measure(x)
    assert result.shape == (2, 3, 2, 3)
    torch.testing.assert_close(result[1], measure(x[1]))
    for scale in (1e-13, 1e13):
        torch.testing.assert_close(measure((x * scale).float()), result.float(), atol=1e-4, rtol=0)
    assert torch.autograd.gradcheck(measure, x.clone().requires_grad_(), fast_mode=True)
    x[0, 0], x[0, 1, 9] = 0.3, torch.nan
    result = measure(x)
    assert not result[0, ..., 0].any()
    assert result[0, ..., 1].isnan().all()
    assert result[..., 2].isfinite().all()


@every_method
def test_the_ends_of_a_window_plant_no_coupling_in_a_weak_band(method):
    slow = F.analytic(torch.randn(8, 16000), 500, (1, 12))[0].real
    noise = torch.randn(8, 16000) / 3000
    found, chance = (
        F.comodulogram(x.unfold(-1, 2000, 2000), 500, "theta", method=method).mean()
        for x in (slow + noise, noise)
    )
    assert found < 1.5 * chance


def test_bands_that_cannot_show_coupling_are_refused():
    with pytest.raises(ValueError, match="overlap"):
        F.comodulogram(torch.randn(1, 400), 160, "beta", (25, 60))
    with pytest.raises(ValueError, match="no room for high gamma"):
        F.comodulogram(torch.randn(1, 400), 100, "beta")
