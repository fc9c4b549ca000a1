"""The lane FFT against NumPy and SciPy in float64."""

import numpy as np
import pytest
import scipy.signal
import torch

from eegtorch.kernels._cpu.batch_fft import padded_transform, segment_bins


def assert_near(result, expected):
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("n", [16, 45, 77, 125, 512, 640, 641, 750, 769, 1001, 2001, 6400])
@pytest.mark.parametrize("inverse", [True, False])
def test_padded_transforms(n, inverse):
    for length, keep in (n, n), (9, n), (n, 11):
        values = torch.randn(3, 7, length, dtype=torch.complex64)
        transform, norm = (np.fft.ifft, "backward") if inverse else (np.fft.fft, "forward")
        expected = transform(values.cdouble().numpy(), n, norm=norm)[..., :keep]
        assert_near(padded_transform(values, n, keep, inverse), expected)


@pytest.mark.parametrize(("n", "stop"), [(16, 9), (90, 46), (154, 78), (320, 8), (500, 77)])
@pytest.mark.parametrize("trend", ["none", "constant"])
def test_segments(n, stop, trend):
    x, window = torch.randn(19, 1003) + 1, torch.hamming_window(n)
    options = {"detrend": trend != "none" and trend, "mode": "complex", "scaling": "spectrum"}
    taper = window.double().numpy()
    spectra = scipy.signal.spectrogram(x.double().numpy(), 1, taper, n, n // 2, **options)[2]
    assert_near(segment_bins(x, window, trend, stop), spectra[:, :stop].mT * taper.sum())


@pytest.mark.parametrize("n", [640, 641, 375, 1001])
def test_matched_ends_flat_rows_and_nan(n):
    x = torch.randn(17, n).cumsum(-1)
    exact = (x.double() - x[:, :1]).numpy()
    expected = np.fft.rfft(exact - exact[:, -1:] * np.arange(n) / n)
    x[0], x[1, 5] = 3.7, torch.nan
    result = segment_bins(x, torch.ones(n), "match", n // 2 + 1)[:, 0]
    assert_near(result[2:], expected[2:])
    assert not result[0].any()
    assert result[1].isnan().all()


@pytest.mark.parametrize(("rows", "length", "n"), [(15, 64, 64), (16, 7, 64), (16, 64, 8200)])
def test_sizes_that_do_not_fit_are_refused(rows, length, n):
    with pytest.raises(ValueError, match="sizes"):
        padded_transform(torch.zeros(rows, length, dtype=torch.complex64), n, n, True)
    with pytest.raises(ValueError, match="sizes"):
        segment_bins(torch.zeros(rows, n), torch.ones(n), "none", min(length, 33))
