"""Resampling, the causal filter, and the paths that only large batches take."""

import numpy as np
import pytest
import scipy.signal
import torch
from measure_cases import BANDS, LAYERS, SFREQ, every_layer, value_and_gradient

from eegtorch import functional as F
from eegtorch.functional import _chunks


@pytest.mark.parametrize(("old", "new"), [(500, 160), (160, 256), (600.614990234375, 200)])
def test_resampling_keeps_the_passband_and_the_offset(old, new):
    def wave(rate, count):
        time = torch.arange(count, dtype=torch.float64) / rate
        return (2 * torch.pi * 0.39 * min(old, new) * time).sin() + 300 + 20 * time

    result = F.resample(wave(old, 1501), old, new)
    assert len(result) == np.ceil(1501 * new / old)
    error = (result - wave(new, len(result))).abs()
    assert error[40:-60].max() < 2e-3
    assert error.max() < 2


def test_resampling_stops_aliasing():
    tones = (2 * torch.pi * torch.tensor([[80.5], [100], [240]]) * torch.arange(2000) / 500).sin()
    assert F.resample(tones, 500, 160)[:, 40:-40].abs().max() < 1e-3


def test_resampling_agrees_with_scipy(eeg):
    smooth = scipy.signal.sosfiltfilt(scipy.signal.butter(12, 25, fs=160, output="sos"), eeg).copy()
    expected = scipy.signal.resample_poly(smooth, 5, 8, -1, ("kaiser", 8), "line")
    result = F.resample(torch.tensor(smooth).float(), 160, 100)
    np.testing.assert_allclose(result[..., 40:-40], expected[..., 40:-40], atol=2e-3 * eeg.std())


def test_a_long_slow_band_stays_stable_in_float32():
    x = torch.randn(1, 120_000) + 100
    sections = scipy.signal.butter(4, [0.5, 4], "bandpass", fs=1000, output="sos")
    expected, final = scipy.signal.sosfilt(sections, x.double(), zi=np.zeros((4, 1, 2)))
    result, state = F.butterworth(x, 1000, "delta")
    np.testing.assert_allclose(result[0], expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(state[0].transpose(0, 1), final, atol=1e-6)


def two_chunks(x):
    first, state = F.butterworth(x[..., :7], 20, [(2, 7)], order=2)
    return torch.cat([first, F.butterworth(x[..., 7:], 20, [(2, 7)], order=2, state=state)[0]], -1)


@pytest.mark.parametrize(
    "op",
    [
        two_chunks,
        lambda x: F.resample(x, 20, 15),
        lambda x: F.gfs(x, 8, [(1, 3)]),
        lambda x: F.spectrogram(x, 8, detrend="linear"),
        lambda x: F.power_ratio(x, 8, [(1, 2)], [(2, 4)]),
        lambda x: F.granger(x, "aic", max_order=2),
        lambda x: F.coherence(x, 8, [(1, 4)], n_per_seg=6),
        lambda x: F.psi(x, 8, [(1, 4)], n_per_seg=6),
    ],
)
def test_gradcheck(op):
    x = torch.randn(3, 41, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(op, x, fast_mode=True)


@every_layer
def test_working_in_pieces_changes_nothing(name, monkeypatch):
    layer, x = LAYERS[name]().double(), torch.randn(3, 4, 401, dtype=torch.float64)
    expected = value_and_gradient(layer, x)
    monkeypatch.setattr(_chunks, "_CPU_ELEMENTS", 4100 // torch.get_num_threads())
    torch.testing.assert_close(value_and_gradient(layer, x), expected, atol=1e-6, rtol=1e-6)
    monkeypatch.setattr(_chunks, "_CPU_ELEMENTS", 1)
    torch.testing.assert_close(layer(x), expected[0], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("times", [400, 401])
def test_large_transforms_work_with_torch_func(times, monkeypatch):
    def envelope(x):
        return (F.hilbert(x).abs() + F.analytic(x, SFREQ, BANDS).abs().sum(-3)).sum()

    def results():
        x = torch.linspace(0, 99, 6 * times, dtype=torch.float64).square().sin().view(2, 3, times)
        hessian_product = torch.func.jvp(torch.func.grad(envelope), (x,), (x.flip(0),))
        return torch.func.vmap(torch.func.grad(envelope))(x), hessian_product

    expected = results()
    monkeypatch.setattr(_chunks, "_CPU_ELEMENTS", 1)
    torch.testing.assert_close(results(), expected)


@pytest.mark.parametrize(
    "op",
    [
        F.hilbert,
        lambda x: F.analytic(x, SFREQ, BANDS),
        lambda x: F.analytic(x, SFREQ, BANDS, ends="periodic"),
        lambda x: F.analytic(x, SFREQ, BANDS, ends="reflect"),
        lambda x: F.spectrogram(x, SFREQ, n_per_seg=90),
        lambda x: F.spectrogram(x, SFREQ, n_per_seg=400, detrend=False),
        lambda x: F.coherence(x, SFREQ, BANDS, n_per_seg=160),
        lambda x: F.gfs(x, SFREQ, BANDS),
    ],
)
def test_the_lane_fft_gives_what_torch_gives_in_float64(op, monkeypatch):
    x = torch.randn(3, 7, 400) + torch.linspace(1, 3, 400)
    expected = value_and_gradient(op, x.double())
    monkeypatch.setattr(_chunks, "_CPU_ELEMENTS", 1)
    for result, exact in zip(value_and_gradient(op, x), expected, strict=True):
        np.testing.assert_allclose(result, exact, rtol=0, atol=2e-5 * exact.abs().max().item())


@pytest.mark.parametrize("times", [307_413, 307_201, 1_000_003])
@pytest.mark.parametrize(("old", "new"), [(512, 250), (160, 256)])
def test_long_signals_are_resampled_to_the_stated_length(times, old, new):
    assert len(F.resample(torch.zeros(times), old, new)) == -(-times * new // old)


@pytest.mark.parametrize("kind", [np.array, np.float32, torch.tensor])
def test_band_edges_may_be_scalars_of_numpy_or_torch(kind):
    edges = kind([4, 8, 12])
    assert F.resolve_bands([(edges[0], edges[1]), edges[1:]], 100) == F.resolve_bands(
        [(4, 8), (8, 12)], 100
    )


@pytest.mark.parametrize("kind", [np.asarray, list, np.flip])
def test_a_window_may_be_an_array_or_a_list(kind):
    x, window = torch.randn(3, 640).double(), np.hanning(160)
    density = scipy.signal.spectrogram(x, 160, window, noverlap=80)[2]
    np.testing.assert_allclose(F.spectrogram(x, 160, window=kind(window)), density)
    f, expected = scipy.signal.coherence(x[0], x[1], 160, window)
    found = F.coherence(x, 160, "alpha", window=kind(window))[0, 0, 1]
    assert found == pytest.approx(expected[(f >= 8) & (f < 13)].mean())


@pytest.mark.parametrize("op", [F.plv, F.wpli, F.abs_cpcc, F.pli, F.im_cpcc, F.ppc])
def test_coefficients_that_repeat_across_trials_are_locked(op):
    z = torch.tensor([[2 + 0j], [3j], [0]]).repeat(1, 30)
    for found in (op(z), torch.func.vmap(op)(z[None])[0]):
        assert found[0, 1:].tolist() == pytest.approx([1, 0], abs=1e-6)
    offsets = torch.tensor([[0.37], [-5.0]]).repeat(1, 30)
    assert op(torch.tensor(scipy.signal.hilbert(offsets.double())))[0, 1] == 0


def test_long_float64_signals_have_no_granger_causality_with_their_copies():
    x = torch.randn(6, 60_000, dtype=torch.float64)
    x[1] = -3.7 * x[0]
    found = F.connectivity(x, 500, "default", measure="granger")
    assert not found.diagonal(dim1=-2, dim2=-1).any()
    assert not found[:, :2, :2].any()
