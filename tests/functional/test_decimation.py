"""Bands at a rate of their own: the errors that the manual states, and gradients."""

import numpy as np
import pytest
import scipy.signal
import torch

from eegtorch import functional as F, nn
from eegtorch.models import NetworkSpec, build

MEAN_ERRORS = {
    "wpli": 1e-3,
    "envelope_correlation": 1e-3,
    "plv": 5e-3,
    "ciplv": 1e-2,
    "soft_pli": 1e-2,
    "dpli": 1e-2,
    "orthogonal_envelope_correlation": 1e-2,
    "pli": 2e-2,
}


@pytest.fixture
def fast_eeg(eeg):
    return torch.tensor(scipy.signal.resample(eeg[:, ::3], 2001, axis=-1), dtype=torch.float32)


def test_every_measure_with_the_option_has_a_stated_error():
    assert {name for name, m in F.MEASURES.items() if "decimate" in m.options} == set(MEAN_ERRORS)


@pytest.mark.parametrize("ends", F.ENDS)
@pytest.mark.parametrize("measure", MEAN_ERRORS)
def test_the_stated_errors_hold(fast_eeg, measure, ends):
    exact, fast = (
        F.connectivity(fast_eeg, 500, "default", measure=measure, ends=ends, decimate=on)
        for on in (False, True)
    )
    assert 0 < (exact - fast).abs().mean() < MEAN_ERRORS[measure]


@pytest.mark.parametrize("ends", ["periodic", "reflect"])
def test_each_sample_has_the_envelope_of_the_middle_of_its_span(ends):
    def envelope(samples):
        return 2 + np.cos(2 * np.pi * samples / 1000)

    t = np.arange(2000 + (ends == "reflect"))
    x = torch.tensor(envelope(t) * np.cos(2 * np.pi * t / 25))[None]
    (z,) = F.BandSignals(x, 500, (15, 25), ends=ends).decimated(7)
    span = 2000 if ends == "periodic" else 2000.5  # half of the 4,001 with both reflections
    middles = (np.arange(z.shape[-1]) + 0.5) * span / z.shape[-1] - 0.5
    assert z.shape[-1] % 7 == 0 and z.shape[-1] < 300
    errors = abs(z[0].abs().numpy() - envelope(middles))
    assert errors.max() < 1e-9 if ends == "periodic" else np.median(errors) < 1e-3


def test_what_would_not_get_shorter_is_exact():
    x = torch.randn(2, 4, 321)
    for bands, learn in ((1, 45), False), ("alpha", True):
        exact, fast = (
            nn.Connectivity("wpli", 160, bands, learn_bands=learn, ends="reflect", decimate=on)(x)
            for on in (False, True)
        )
        torch.testing.assert_close(fast, exact)


def test_gradients_flat_channels_and_nan():
    layer = nn.Connectivity("plv", 250, ["alpha", "beta"], decimate=True)
    x = torch.randn(3, 251, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(layer, x, fast_mode=True)
    x = torch.randn(4, 501)
    x[0], x[3, 7] = 2.5, torch.nan
    found = layer(x)
    assert not found[:, 0, 1:3].any() and found[:, 3].isnan().all() and found[:, 1, 2].all()


def test_the_tangent_features_of_segments_hardly_change(fast_eeg):
    names, found = [f"E{k}" for k in range(fast_eeg.shape[1])], []
    for on in (False, True):
        windows = {"ch_names": names, "sfreq": 500, "n_times": 2001, "classes": "ab"}
        spec = NetworkSpec(
            architecture="tangent", options={"segments": 4, "decimate": on}, **windows
        )
        found.append(build(spec).summarize(fast_eeg)["tangent"])
    errors = torch.linalg.matrix_norm(found[1] - found[0]) / torch.linalg.matrix_norm(found[0])
    assert 0 < errors.mean() < 0.005
