"""Measures across trials, against mne-connectivity, pyRiemann and spectral_connectivity."""

import mne_connectivity
import numpy as np
import pytest
import scipy.signal
import torch
from mne.time_frequency import tfr_array_morlet
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from eegtorch import functional as F, nn

LOWER = np.tril_indices(8, -1)
FREQS = np.arange(10.0, 31, 4)
MODES = {
    "fourier": ({}, {"mode": "fourier"}),
    "multitaper": ({"bandwidth": 6}, {"mt_bandwidth": 6}),
    "morlet": (
        {"freqs": FREQS, "n_cycles": FREQS / 4, "by_time": True},
        {"mode": "cwt_morlet", "cwt_freqs": FREQS, "cwt_n_cycles": FREQS / 4},
    ),
}
SAME = ["plv", "ciplv", "ppc", "pli", "dpli", "wpli", "wpli2_debiased", "imcoh"]
FROM_COHERENCY = {
    "cpcc": lambda c: c,
    "abs_cpcc": abs,
    "im_cpcc": lambda c: abs(c.imag),
    "coherence": lambda c: abs(c) ** 2,
}
ALL = {name: m for name, m in F.MEASURES.items() if m.across and m.kind == "pair"}
CASES = [
    (name, mode)
    for name, measure in ALL.items()
    for mode in MODES
    if (measure.across.needs, mode) not in [("spectrum", "morlet"), ("amplitudes", "multitaper")]
]
every_mode = pytest.mark.parametrize("mode", MODES)


@pytest.fixture(scope="module")
def trials(eeg):
    """Twelve of 1 s."""
    x = eeg[:, ::8].reshape(3, 8, 4, 160).swapaxes(1, 2).reshape(12, 8, 160)
    return x - x.mean(-1, keepdims=True)


def lower(container):
    """As ours: (frequencies, [times,] pairs)."""
    return np.moveaxis(container.get_data("dense")[LOWER], 0, -1)


@every_mode
@pytest.mark.parametrize("by", ["band", "frequency"])
@pytest.mark.parametrize("tracked", [False, True])
def test_they_equal_mne_connectivity(trials, mode, by, tracked):
    ours, theirs = MODES[mode]
    edges = {"fmin": (10, 18), "fmax": (14, 30), "faverage": by == "band", "verbose": "error"}
    *same, coherency = mne_connectivity.spectral_connectivity_epochs(
        trials, method=[*SAME, "cohy"], sfreq=160, **theirs, **edges
    )
    expected = {name: lower(found) for name, found in zip(SAME, same, strict=True)}
    if by == "frequency":
        expected |= {name: of(lower(coherency)) for name, of in FROM_COHERENCY.items()}
        hz = F.trial_frequencies(160, 160, [(10, 14), (18, 30)], mode=mode, freqs=ours.get("freqs"))
        assert hz == coherency.freqs
    x = torch.tensor(trials, requires_grad=tracked)
    for name, values in expected.items():
        found = F.across_trials(
            x, 160, [(10, 14), (18, 30)], measure=name, mode=mode, by=by, **ours
        )
        np.testing.assert_allclose(found.detach()[..., *LOWER], values, atol=1e-9, err_msg=name)


@every_mode
def test_the_phase_slope_of_one_second_trials(trials, mode):
    ours, theirs = MODES[mode]
    expected = mne_connectivity.phase_slope_index(
        trials, sfreq=160, fmin=10, fmax=30, verbose="error", **theirs
    )
    found = F.across_trials(torch.tensor(trials), 160, (10, 30), measure="psi", mode=mode, **ours)
    np.testing.assert_allclose(found[..., *LOWER], lower(expected), atol=1e-9)
    assert F.across_trials(torch.tensor(trials), 160, "default", measure="psi", mode=mode).any()


def test_envelopes_across_trials(trials):
    z = tfr_array_morlet(trials, 160, [20.0], 5, verbose="error")[:, :, 0, 80].T[None]
    given = {"mode": "morlet", "freqs": [20], "n_cycles": 5, "by_time": True, "hop": 8}
    for name, options in {
        "envelope_correlation": {"orthogonalize": False},
        "orthogonal_envelope_correlation": {},
        "signed_envelope_correlation": {"absolute": False},
        "log_envelope_correlation": {"absolute": False, "log": True},
    }.items():
        expected = mne_connectivity.envelope_correlation(z, **options).get_data("dense")[0, ..., 0]
        found = F.across_trials(torch.tensor(trials), 160, "beta", measure=name, **given)
        np.testing.assert_allclose(found[0, 10], expected, atol=1e-8)


def test_lagged_coherence(eeg):
    from pyriemann.geometry.covariance import coherence

    x = 1e6 * eeg[0, ::8]
    expected = coherence(x, 80, 0.5, 4, 40, 160, coh="lagged")[0]
    segments = torch.tensor(x).unfold(-1, 80, 40).transpose(0, 1)
    z = torch.fft.rfft(segments * torch.tensor(np.hanning(80)))[..., 2:21].permute(2, 1, 0)
    np.testing.assert_allclose(F.lagged_coherence(z)[:, *LOWER].T, expected[LOWER], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("spectral_granger", "pairwise_spectral_granger_prediction"),
        ("pdc", "partial_directed_coherence"),
        ("dtf", "directed_transfer_function"),
    ],
)
def test_directed_measures_equal_spectral_connectivity(trials, name, method):
    from spectral_connectivity import Connectivity

    # The peer's iteration starts from a transposed root, and settles only for weakly mixed signals.
    x = trials[:, 1:5] - 0.9 * np.roll(trials[:, 1:5], 1, -1)
    x = np.linalg.inv(np.linalg.cholesky(np.cov(np.hstack(list(x))))) @ x * [[1], [2], [1], [3]]
    tapers, inside = scipy.signal.windows.dpss(160, 4, 7, sym=False, return_ratios=True)
    spectra = np.fft.fft((x[:, :, None] * tapers * inside[:, None] ** 0.5), 16 * 160)
    peer = Connectivity(spectra.transpose(0, 2, 3, 1)[None])
    expected = getattr(peer, method)()[0, 16 : 16 * 80 : 16].swapaxes(1, 2)
    found = F.across_trials(torch.tensor(x), 160, (1, 79), measure=name, by="frequency")
    others = ~np.eye(4, dtype=bool)
    np.testing.assert_allclose(found[:, others], expected[:, others], atol=1e-3)


@pytest.mark.parametrize(("name", "mode"), CASES)
def test_the_contract(name, mode):
    def measure(x, **given):
        hop = {"hop": 10} if mode == "morlet" else {}
        return F.across_trials(x, 100, (10, 20), measure=name, mode=mode, **hop, **given)

    x, traits = torch.randn(2, 12, 4, 50, dtype=torch.float64), ALL[name]
    result = measure(x)
    assert result.shape == (2, 1, 4, 4)
    torch.testing.assert_close(result[1], measure(x[1]))
    diagonal = result.diagonal(0, -2, -1)
    torch.testing.assert_close(diagonal, 0 * diagonal + traits.diagonal)
    for scale in (1e-13, 1e13):
        found = measure((x * scale).float())
        torch.testing.assert_close(found, result, atol=2e-3, rtol=0, check_dtype=False)
    torch.testing.assert_close(measure(x, pairs=[(3, 1), (0, 1)]), result[..., [3, 0], [1, 1]])
    torch.testing.assert_close(measure(x, seed=2), result[..., 2, :])
    assert torch.autograd.gradcheck(
        measure, x[0].clone().requires_grad_(), fast_mode=True, atol=1e-4
    )

    x[0, :, 1], x[0, :, 3], x[1, 5, 0, 25] = -3.7 * x[0, :, 0], 0.3, torch.nan
    for tracked in (False, True):
        result = measure(odd := x.float().requires_grad_(tracked))[:, 0]
        torch.testing.assert_close(result[0, 3, :3], 0 * result[0, 3, :3] + traits.neutral)
        if traits.lagged_only:
            assert abs(result[0, 0, 1] - traits.neutral) < 1e-6
        assert result[1, 0].isnan().all()
        assert result[1, 1:, 1:].isfinite().all()
    assert torch.autograd.grad(result[0].abs().sum(), odd)[0][0].isfinite().all()


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        sizes = (x.untyped_storage().nbytes() for x in tree_leaves(result) if torch.is_tensor(x))
        self.size = max([self.size, *sizes])
        return result


@pytest.mark.parametrize("name", ["wpli", "plv", "coherence"])
@every_mode
def test_memory_follows_the_pairs(name, mode):
    x = torch.randn(4, 3000, 32)
    with Largest() as largest:
        found = F.across_trials(x, 64, (10, 12), measure=name, mode=mode, seed=7)
    assert largest.size < 4 * 3000**2 / 2
    few = F.across_trials(x[:, :8], 64, (10, 12), measure=name, mode=mode)
    torch.testing.assert_close(found[:, :8], few[:, 7], atol=1e-4, rtol=0)


def test_a_layer_learns_which_mix_is_coupled():
    time, phase = torch.arange(100) / 100, 7 * torch.rand(30, 1, 1)
    x = torch.randn(30, 4, 100)
    x[:, :2] += torch.sin(20 * torch.pi * time + phase + torch.tensor([[0], [1.5]])) / 2
    mix = nn.SpatialFilter(4, 2)
    layer = torch.nn.Sequential(mix, nn.TrialConnectivity("im_cpcc", 100, (9, 11), bandwidth=3))
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(40):
        optimiser.zero_grad()
        (-layer(x)[0, 0, 1]).backward()
        optimiser.step()
    assert mix.weight[:, :2].norm() > 4 * mix.weight[:, 2:].norm()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"measure": "granger"}, "cannot be taken across trials"),
        ({"measure": "pdc", "mode": "morlet"}, "multitaper or fourier"),
        ({"measure": "envelope_correlation"}, "fourier or morlet"),
        ({"measure": "psi", "by": "frequency"}, "slope"),
        ({"by_time": True}, "morlet"),
        ({"freqs": [10]}, "morlet"),
        ({"mode": "morlet", "freqs": [20]}, "no frequency"),
        ({"mode": "morlet", "freqs": [10, 11], "n_cycles": [1, 2, 3]}, "n_cycles"),
        ({"bandwidth": 0.1}, "bandwidth"),
        ({"pairs": [(0, 1)], "seed": 0}, "not both"),
        ({"seed": 3}, "seed"),
        ({"decimate": True}, "no option 'decimate'"),
    ],
)
def test_bad_settings_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        F.across_trials(torch.randn(5, 3, 100), 100, "alpha", **given)


@pytest.mark.parametrize("measure", ["wpli", "spectral_granger", "pdc", "dtf"])
def test_an_empty_batch_gives_an_empty_result(measure):
    found = F.across_trials(torch.zeros(0, 10, 3, 160), 160, "alpha", measure=measure)
    assert found.shape == (0, 1, 3, 3)


def test_a_hop_beyond_the_trial_keeps_its_first_time():
    x, how = torch.randn(6, 3, 160), {"mode": "morlet", "by_time": True}
    expected = F.across_trials(x, 160, "alpha", **how)[:, :1]
    found = F.across_trials(x, 160, "alpha", hop=10**12, **how)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
