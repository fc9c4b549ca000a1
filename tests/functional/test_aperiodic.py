"""The aperiodic slope and the peak frequency, against planted values and FOOOF."""

import warnings

import numpy as np
import pytest
import torch
from scipy.signal import welch

import eegtorch
from eegtorch import InputError, functional as F


def planted(slope, peak, sfreq=128, seconds=120):
    hz = np.fft.rfftfreq(sfreq * seconds, 1 / sfreq).clip(0.5)
    power = hz**slope * (1 + 8 * np.exp(-0.5 * ((hz - peak) / 0.6) ** 2))
    noise = np.fft.rfft(np.random.default_rng(0).normal(size=(3, sfreq * seconds)))
    return torch.tensor(1e-5 * np.fft.irfft(noise * power**0.5), dtype=torch.float32)


@pytest.mark.parametrize(("slope", "peak"), [(-0.5, 10.2), (-1.3, 6.4), (-2, 12.8)])
def test_they_find_what_was_planted(slope, peak):
    x = planted(slope, peak)
    assert F.aperiodic_slope(x, 128).tolist() == pytest.approx([slope] * 3, abs=0.06)
    assert F.peak_frequency(x, 128).tolist() == pytest.approx([peak] * 3, abs=0.2)


def test_they_agree_with_fooof_on_patients(real_data):
    with warnings.catch_warnings(record=True):  # It always announces its successor.
        import fooof
    ours, theirs = [], []
    for path in sorted((real_data / "dementia").rglob("*.edf"))[::6]:
        recording = eegtorch.read(path)
        x = (recording.data - recording.data.mean(0))[[recording.ch_names.index("O1")]]
        model = fooof.FOOOF((1, 8), max_n_peaks=6, min_peak_height=0.1, verbose=False)
        model.fit(*welch(x[0], 95, nperseg=190), (2, 40))
        peak = fooof.analysis.get_band_peak_fm(model, (5, 14))[0]
        theirs.append([-model.aperiodic_params_[1], peak])
        ours.append([f(torch.tensor(x), 95).item() for f in (F.aperiodic_slope, F.peak_frequency)])
    assert (np.nanmedian(abs(np.subtract(ours, theirs)), 0) < [0.08, 0.2]).all()


@pytest.mark.parametrize("measure", [F.aperiodic_slope, F.peak_frequency])
def test_units_flat_channels_and_gradients(measure):
    x = planted(-1, 10, seconds=8)
    x[2] = 3e-5
    values = measure(x.requires_grad_(), 128)
    torch.testing.assert_close(values, measure(1e6 * x, 128), atol=1e-3, rtol=0)
    (gradient,) = torch.autograd.grad(values.sum(), x)
    assert values[2] == 0 and gradient.isfinite().all() and gradient[:2].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit_range": (2, 70)}, "Nyquist"),
        ({"fit_range": (0, 30)}, "above 0"),
        ({"peak_range": "alpha"}, r"\[low,high\]"),
        ({"peak_range": (10, 10.5)}, "fewer than 3"),
    ],
)
def test_bad_ranges_are_named(options, message):
    with pytest.raises(InputError, match=message):
        F.peak_frequency(torch.randn(2, 640), 128, **options)
