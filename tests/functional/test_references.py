"""The ops against SciPy and NumPy, on simulated and real EEG."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

from eegtorch import functional as F

PRECISIONS = [(torch.float64, 1e-10), (torch.float32, 2e-5)]


@pytest.mark.parametrize("length", [640, 639])
@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_hilbert(eeg, length, dtype, tolerance):
    x = eeg[..., :length]
    result = F.hilbert(torch.tensor(x, dtype=dtype))
    np.testing.assert_allclose(result, scipy.signal.hilbert(x), atol=tolerance * abs(x).max())


@pytest.mark.parametrize("ends", ["match", "reflect", "periodic"])
def test_analytic_agrees_with_a_long_fir_filter(eeg, ends):
    x = np.concatenate(list(eeg), -1)[:8]
    taps = scipy.signal.firwin(241, [13, 30], pass_zero=False, fs=160, window="hann")
    expected = scipy.signal.hilbert(scipy.signal.convolve(x, taps[None], "same"))[:, 320:-320]
    result = F.analytic(torch.tensor(x), 160, [(13, 30)], ends=ends)[0, :, 320:-320].numpy()
    assert np.linalg.norm(result - expected) < 0.02 * np.linalg.norm(expected)


def test_matched_ends_keep_a_drift_out_of_the_band():
    drift = torch.linspace(0, 1000, 640, dtype=torch.float64)[None]
    leak = {e: F.analytic(drift, 160, "beta", ends=e).abs().max() for e in ("match", "periodic")}
    assert leak["match"] < 0.01 * leak["periodic"]


def definitions(z):
    s = z[:, :, None] * z[:, None].conj()
    power = (abs(z) ** 2).sum(-1)
    cpcc = s.sum(-1) / np.sqrt(power[:, :, None] * power[:, None])
    others = 1 - np.eye(z.shape[1])
    sine = np.sin(np.angle(s))
    return {
        "cpcc": cpcc,
        "abs_cpcc": abs(cpcc),
        "im_cpcc": abs(cpcc.imag),
        "plv": abs(np.exp(1j * np.angle(s)).mean(-1)),
        "pli": abs(np.sign(s.imag).mean(-1)) * others,
        "soft_pli": abs((1.1 * sine / (0.1 + abs(sine))).mean(-1)) * others,
        "wpli": abs(s.imag.sum(-1)) / (abs(s.imag).sum(-1) + 1 - others) * others,
    }


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_pairwise_measures(eeg, dtype, tolerance):
    sections = scipy.signal.butter(4, [8, 30], "bandpass", fs=160, output="sos")
    z = scipy.signal.hilbert(scipy.signal.sosfiltfilt(sections, eeg[:, ::3]))
    for name, expected in definitions(z).items():
        result = getattr(F, name)(torch.tensor(z).to(dtype.to_complex()))
        np.testing.assert_allclose(result, expected, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("ends", ["match", "reflect"])
def test_the_parseval_route_equals_the_time_domain(eeg, ends):
    x, bands = torch.tensor(eeg[:, :9]), ["delta", "alpha", (10, 10.2), (60, 80)]
    z = F.analytic(x, 160, bands, ends=ends)
    torch.testing.assert_close(F.connectivity(x, 160, bands, measure="cpcc", ends=ends), F.cpcc(z))
    product = z @ z.mH / 640
    torch.testing.assert_close(F.cross_spectra(x, 160, bands, ends=ends) * 1e12, product * 1e12)


@pytest.mark.parametrize(
    ("n", "window", "detrend"),
    [(None, "hamming", "constant"), (161, "hann", "linear"), (128, ("tukey", 0.3), False)],
)
@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_band_power(eeg, n, window, detrend, dtype, tolerance):
    f, density = scipy.signal.welch(eeg, 160, window, n or 320, detrend=detrend)
    bands = [(0.5, 4), (8, 13), (30, 80)]
    expected = np.stack([density[..., (f >= a) & (f < b)].sum(-1) * f[1] for a, b in bands], -2)
    x, options = torch.tensor(eeg, dtype=dtype), {"window": window, "detrend": detrend}
    result = F.band_power(x, 160, bands, n_per_seg=n, **options)
    np.testing.assert_allclose(result, expected, rtol=tolerance)
    relative = F.band_power(x, 160, bands, n_per_seg=n, relative=True, **options)
    np.testing.assert_allclose(relative, expected / density.sum(-1)[:, None] / f[1], rtol=tolerance)


def test_outward_edges_take_the_enclosing_bins(eeg):
    window = scipy.signal.windows.hamming(256)
    f, density = scipy.signal.welch(eeg, 160, window)
    x, taper = torch.tensor(eeg), torch.tensor(window)
    result = F.band_power(x, 160, [(8, 15)], window=taper, edges="outward")
    np.testing.assert_allclose(result[:, 0], density[..., (f >= 7.5) & (f <= 15)].sum(-1) * f[1])


def test_matrix_functions(eeg):
    matrix = F.cross_spectra(torch.tensor(eeg[0, ::8]), 160, "beta")[0] * 1e10
    np.testing.assert_allclose(F.matrix_log(matrix), scipy.linalg.logm(matrix.numpy()), atol=1e-9)
    np.testing.assert_allclose(F.matrix_power(matrix, 0.5), scipy.linalg.sqrtm(matrix.numpy()))


@pytest.mark.parametrize("spread", [0, 1])
def test_tangent_gradient_survives_equal_eigenvalues(spread):
    root = torch.eye(3) + 0.3 * spread * torch.randn(2, 3, 3, dtype=torch.complex128)

    def features(root):
        matrices = root @ root.mH
        return F.tangent_space(matrices[0], matrices[1])

    assert torch.autograd.gradcheck(features, root.requires_grad_())


@pytest.mark.parametrize("order", [3, 10])
def test_spectral_granger_equals_geweke_s_formula_on_statsmodels(eeg, order):
    from statsmodels.tsa.api import VAR

    x = 1e5 * np.hstack(list(eeg))[[3, 20, 50]]
    found = F.spectral_granger(torch.tensor(x), 160, [(8, 13), (30, 45)], order=order)
    for source, target in [(0, 1), (1, 0), (2, 1)]:
        pair = x[[target, source]]
        fit = VAR((pair - pair.mean(1, keepdims=True)).T).fit(order, trend="n")
        for k, (low, high) in enumerate([(8, 13), (30, 45)]):
            turns = np.outer(np.linspace(low, high, 2001) / 160, np.arange(1, order + 1))
            transfer = np.linalg.inv(
                np.eye(2) - np.tensordot(np.exp(-2j * np.pi * turns), fit.coefs, 1)
            )
            noise = fit.sigma_u
            power = (transfer @ noise @ transfer.conj().swapaxes(1, 2))[:, 0, 0].real
            driven = (noise[1, 1] - noise[0, 1] ** 2 / noise[0, 0]) * abs(transfer[:, 0, 1]) ** 2
            expected = np.log(power / (power - driven)).mean()
            assert found[k, source, target] == pytest.approx(expected, rel=2e-3)


def test_shifted_surrogates_are_rotations_by_any_amount():
    x = torch.arange(6.0).expand(600, 2, 6)
    moved = F.surrogate(x, method="shift")
    assert torch.equal(moved, (moved[..., :1] + x) % 6)
    assert ((moved[:, 0, 0] - moved[:, 1, 0]) % 6).long().bincount().min() > 70
