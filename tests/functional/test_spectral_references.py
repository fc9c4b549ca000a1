"""Welch measures, Granger causality and the causal filter against their peers."""

import itertools

import numpy as np
import pytest
import scipy.signal
import torch

from eegtorch import functional as F

BANDS = [(0.5, 4), (8, 13), (30, 45)]
every_precision = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-5)]
)


@pytest.fixture
def referenced(eeg):
    """Eight average-referenced, hence rank-deficient, channels."""
    return eeg[:, ::8] - eeg[:, ::8].mean(1, keepdims=True)


def band_means(f, values):
    return np.stack([values[..., (f >= a) & (f < b)].mean(-1) for a, b in BANDS], 1)


@every_precision
@pytest.mark.parametrize(
    ("n", "window", "detrend"), [(None, "hamming", "constant"), (75, "hann", "linear")]
)
def test_coherence(referenced, n, window, detrend, dtype, tolerance):
    pairs = referenced[:, :, None], referenced[:, None]
    expected = band_means(*scipy.signal.coherence(*pairs, 160, window, n or 320, detrend=detrend))
    x = torch.tensor(referenced, dtype=dtype)
    result = F.coherence(x, 160, BANDS, n_per_seg=n, window=window, detrend=detrend)
    np.testing.assert_allclose(result, expected, atol=tolerance)


@every_precision
def test_gfs(eeg, dtype, tolerance):
    f, _, spectra = scipy.signal.spectrogram(eeg, 160, "boxcar", 320, 160, mode="complex")
    by_bin = np.zeros((3, len(f), 3))
    for window, k, segment in np.ndindex(by_bin.shape):
        points = spectra[window, :, k, segment]
        small, large = np.linalg.eigvalsh(np.cov(points.real, points.imag))
        by_bin[window, k, segment] = (large - small) / (large + small) if k else 1
    result = F.gfs(torch.tensor(eeg, dtype=dtype), 160, BANDS)
    np.testing.assert_allclose(result, band_means(f, by_bin.mean(-1)), atol=tolerance)


def test_spectrogram_and_ratios(referenced):
    x = torch.tensor(referenced)
    f, _, density = scipy.signal.spectrogram(referenced, 160, "hamming", 161, 80)
    np.testing.assert_allclose(F.spectrogram(x, 160, n_per_seg=161), density, rtol=1e-7)
    power = [density.mean(-1)[..., (f >= a) & (f < b)].sum(-1) for a, b in BANDS]
    ratios = F.power_ratio(x * 1e-13, 160, BANDS[:2], BANDS[2], n_per_seg=161)
    np.testing.assert_allclose(ratios, np.stack(power[:2], 1) / power[2][:, None])


def statsmodels_granger(x, order):
    from statsmodels.regression.linear_model import OLS
    from statsmodels.tsa.tsatools import lagmat

    x = x - x.mean(-1, keepdims=True)
    x = x / x.std(-1, keepdims=True)
    lags = [lagmat(channel, order, trim="both") for channel in x]
    index = np.zeros((len(x), len(x)))
    for source, target in itertools.permutations(range(len(x)), 2):
        own = OLS(x[target, order:], lags[target]).fit().ssr
        both = OLS(x[target, order:], np.hstack([lags[target], lags[source]])).fit().ssr
        index[source, target] = np.log(own / both)
    return index


@every_precision
@pytest.mark.parametrize("order", [1, 5])
def test_granger(referenced, order, dtype, tolerance):
    result = F.granger(torch.tensor(referenced[0], dtype=dtype), order)
    np.testing.assert_allclose(result, statsmodels_granger(referenced[0], order), atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("band", BANDS)
def test_granger_of_narrow_band_signals(referenced, band, dtype):
    sections = scipy.signal.butter(4, band, "bandpass", fs=160, output="sos")
    x = torch.tensor(scipy.signal.sosfiltfilt(sections, referenced[0, :4]).copy(), dtype=dtype)
    expected = statsmodels_granger(x.double().numpy(), 5)
    np.testing.assert_allclose(F.granger(x, 5), expected, atol=1e-3)


@pytest.mark.parametrize("sfreq", [160, 1000])
def test_granger_by_band_does_not_depend_on_precision(referenced, sfreq):
    x = torch.tensor(referenced)
    exact = F.connectivity(x, sfreq, BANDS, measure="granger")
    single = F.connectivity(x.float(), sfreq, BANDS, measure="granger")
    torch.testing.assert_close(single.double(), exact, atol=1e-3, rtol=0)
    passed = F.analytic(x, sfreq, BANDS).real
    torch.testing.assert_close(exact, F.granger(passed, 5, ridge=1e-8))


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_granger_order(referenced, criterion):
    from statsmodels.tsa.api import VAR

    x = referenced[0, :4] - referenced[0, :4].mean(-1, keepdims=True)
    orders = F.granger_order(torch.tensor(x), max_order=12, criterion=criterion)
    result = F.granger(torch.tensor(x), criterion, max_order=12)
    for i, j in itertools.permutations(range(4), 2):
        best = VAR(x[[i, j]].T * 1e5).select_order(12, trend="n").selected_orders[criterion]
        assert orders[i, j] == best
        assert result[i, j].item() == pytest.approx(statsmodels_granger(x[[i, j]], best)[0, 1])


@every_precision
@pytest.mark.parametrize("cuts", [[], [1, 2, 2, 4, 7, 300]])
def test_any_chunking_gives_sosfilt(referenced, cuts, dtype, tolerance):
    designs = [((0.5, 4), "bandpass"), (40, "lowpass"), (1, "highpass")]
    sections = [scipy.signal.butter(4, *design, fs=1000, output="sos") for design in designs]
    expected = np.stack([scipy.signal.sosfilt(sos, referenced) for sos in sections], 1)
    state, parts = None, []
    for chunk in torch.tensor(referenced, dtype=dtype).tensor_split(cuts, -1):
        part, state = F.butterworth(chunk, 1000, [(0.5, 4), (0, 40), (1, 500)], state=state)
        parts.append(part)
    assert parts[0].dtype == dtype
    np.testing.assert_allclose(torch.cat(parts, -1), expected, atol=tolerance * expected.std())
