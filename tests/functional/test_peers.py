"""The measures against mne-connectivity and pyRiemann, on simulated and real EEG."""

import mne_connectivity
import numpy as np
import pytest
import scipy.signal
import torch
from mne.time_frequency import tfr_array_morlet

from eegtorch import functional as F

LOWER = np.tril_indices(8, -1)
every_precision = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 5e-5)]
)


@pytest.fixture(scope="module")
def windows(eeg):
    return eeg[:, ::8] - eeg[:, ::8].mean(1, keepdims=True)


def segments(window, n):
    return np.stack([window[:, t : t + n] for t in range(0, window.shape[-1] - n + 1, n // 2)])


@every_precision
def test_measures_over_time(windows, dtype, tolerance):
    names = ["plv", "ciplv", "pli", "wpli"]
    expected = mne_connectivity.spectral_connectivity_time(
        windows, [10.0], names, sfreq=160, verbose="error"
    )
    z = tfr_array_morlet(windows, 160, [10.0], zero_mean=False, verbose="error")[:, :, 0]
    for name, theirs in zip(names, expected, strict=True):
        ours = getattr(F, name)(torch.tensor(z).to(dtype.to_complex()))[:, *LOWER]
        np.testing.assert_allclose(ours, theirs.get_data("dense")[:, *LOWER, 0], atol=tolerance)


@every_precision
def test_with_trials_as_the_last_axis_they_are_the_measures_across_trials(
    windows, dtype, tolerance
):
    trials, names = segments(windows[0], 40), ["ciplv", "ppc", "dpli", "wpli2_debiased"]
    options = {"sfreq": 160, "mode": "fourier", "fmin": 20, "fmax": 40, "verbose": "error"}
    expected = mne_connectivity.spectral_connectivity_epochs(trials, method=names, **options)
    spectra = np.fft.rfft((trials - trials.mean(-1, keepdims=True)) * np.hanning(40))
    z = torch.tensor(spectra[..., 5:11].T).to(dtype.to_complex())
    for name, theirs in zip(names, expected, strict=True):
        ours = getattr(F, name)(z)[:, *LOWER].T
        np.testing.assert_allclose(ours, theirs.get_data("dense")[LOWER], atol=tolerance)


@every_precision
@pytest.mark.parametrize("n", [320, 80])
def test_imaginary_coherence_and_phase_slope(windows, n, dtype, tolerance):
    # The edges lie between bins, where all conventions agree.
    trials, band = segments(windows[0], n), (13.2, 29.7)
    options = {
        "sfreq": 160,
        "mode": "fourier",
        "fmin": band[0],
        "fmax": band[1],
        "verbose": "error",
    }
    expected = {
        F.imcoh: mne_connectivity.spectral_connectivity_epochs(
            trials, method="imcoh", faverage=True, **options
        ),
        F.psi: mne_connectivity.phase_slope_index(trials, **options),
    }
    x, window = torch.tensor(windows[0], dtype=dtype), torch.tensor(np.hanning(n))
    for op, theirs in expected.items():
        ours = op(x, 160, [band], window=window)[0]
        np.testing.assert_allclose(ours[LOWER], theirs.get_data("dense")[*LOWER, 0], atol=tolerance)
        assert torch.equal(ours, -ours.T)


@every_precision
def test_envelope_correlations(windows, dtype, tolerance):
    sections = scipy.signal.butter(4, [8, 13], "bandpass", fs=160, output="sos")
    z = scipy.signal.hilbert(scipy.signal.sosfiltfilt(sections, windows))
    for op, how in (F.envelope_correlation, False), (F.orthogonal_envelope_correlation, "pairwise"):
        theirs = mne_connectivity.envelope_correlation(z, orthogonalize=how).get_data("dense")
        ours = op(torch.tensor(z).to(dtype.to_complex()))
        np.testing.assert_allclose(ours, theirs[..., 0], atol=tolerance)


def test_tangent_space(eeg):
    from pyriemann.geometry.tangentspace import tangent_space

    spectra = F.cross_spectra(torch.tensor(eeg[:, ::8]), 160, "beta")[:, 0]
    real, rows = spectra.real * 1e10, np.triu_indices(8)
    expected = tangent_space(real.numpy(), real.mean(0).numpy())
    np.testing.assert_allclose(
        F.tangent_space(real, real.mean(0), shrinkage=0), expected, atol=1e-9
    )
    expected = tangent_space(spectra.numpy() * 1e10, spectra.mean(0).numpy() * 1e10)
    expected = np.hstack([expected.real, expected.imag[:, rows[0] != rows[1]]])
    ours = F.tangent_space(spectra, spectra.mean(0), shrinkage=0)
    np.testing.assert_allclose(ours, expected, atol=1e-9)
