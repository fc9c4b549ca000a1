"""Sliding windows, RICI and SSTD against the definitions and the published errors."""

import sys

import numpy as np
import pytest
import torch
from scipy import stats

from eegtorch import functional as F, nn
from eegtorch._errors import InputError, MissingExtraError
from eegtorch.data.simulators import switching_sines
from eegtorch.functional._dynamic import moving
from eegtorch.functional._dynamic.moving import MOVING_MEASURES, sliding
from eegtorch.functional._dynamic.rici import rici
from eegtorch.functional._dynamic.sstd import sstd, sstd_widths

METHODS = {
    **{
        f"sliding {name}": lambda z, name=name, **k: sliding(z, window=21, measure=name, **k)
        for name in MOVING_MEASURES
    },
    "rici im_cpcc": lambda z, **k: rici(z, min_window=16, max_window=60, **k)[0],
    "rici abs_cpcc": lambda z, **k: rici(z, min_window=16, measure="abs_cpcc", **k)[0],
    "sstd wpli": lambda z, **k: sstd(z, measure="wpli", **k)[0],
}
LAGGED = ["sliding im_cpcc", "sliding pli", "sliding soft_pli", "sliding wpli", "rici im_cpcc"]
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def noise(*shape, dtype=torch.float32):
    return F.analytic(torch.randn(*shape, dtype=dtype), 100, [(5, 25)])[..., 0, :, :]


def rici_as_stated(a, b, t, least, absolute, reach):
    """Every window from scratch, with SciPy's circular variance."""

    def estimate(window):
        r = np.vdot(b[window], a[window]) / np.linalg.norm(a[window]) / np.linalg.norm(b[window])
        return abs(r if absolute else r.imag)

    def last_accepted(windows):
        uppers, lowers = [], []
        for k, window in enumerate(windows):
            differences = np.angle(a[window]) - np.angle(b[window])
            half = 1.96 * np.sqrt(2 * stats.circvar(differences) / len(differences))
            uppers.append(estimate(window) + half)
            lowers.append(estimate(window) - half)
            if (min(uppers) - max(lowers)) / (2 * half) < 0.8:
                return windows[k - 1]
        return windows[-1]

    start = int(np.clip(t - least // 2, 0, len(a) - least))
    stop = start + least
    forward = last_accepted([slice(start, k) for k in range(stop, len(a) + 1)][: reach + 1])
    backward = last_accepted([slice(k, stop) for k in range(start, -1, -1)][: reach + 1])
    return estimate(slice(backward.start, forward.stop)), forward.stop - backward.start


@pytest.mark.parametrize(("measure", "most"), [("im_cpcc", None), ("abs_cpcc", 40)])
def test_rici_follows_its_definition(eeg, measure, most):
    z = F.analytic(torch.from_numpy(eeg[0]), 160, [(8, 30)])[0]
    pairs = [(8, 12), (60, 3)]
    value, width = rici(z, min_window=20, max_window=most, measure=measure, pairs=pairs, hop=19)
    reach, rows = 10 if most else 640, z.numpy()
    expected = [
        [
            rici_as_stated(rows[i], rows[j], t, 20, measure == "abs_cpcc", reach)
            for t in range(0, 640, 19)
        ]
        for i, j in pairs
    ]
    np.testing.assert_allclose(torch.stack([value, width], -1), expected, atol=1e-10)
    assert len(width.unique()) > 10


@pytest.mark.parametrize("measure", MOVING_MEASURES)
@pytest.mark.parametrize("window", [20, 33, 640])
def test_sliding_equals_the_static_measure_of_each_window(eeg, measure, window):
    z = F.analytic(torch.from_numpy(eeg[:2, :5]), 160, ["beta"])
    starts = np.clip(np.arange(0, 640, 37) - window // 2, 0, 640 - window)
    matrices = torch.stack([getattr(F, measure)(z[..., k : k + window]) for k in starts], -1)
    rows, columns = np.triu_indices(5, 1)
    value = sliding(z, window=window, hop=37, measure=measure)
    torch.testing.assert_close(value, matrices[..., rows, columns, :])


def test_published_errors(monkeypatch):
    made = [switching_sines(seed=seed) for seed in range(20)]
    z = F.hilbert(torch.tensor(np.array([one.recording.data for one in made])))

    def error(value):
        return float(((value[:, 0].numpy() - made[0].truth["im_cpcc"]) ** 2).sum(1).mean())

    assert 0.93 * 25.95 < error(rici(z, min_window=32)[0]) <= 25.95
    assert error(sliding(z, window=10)) == pytest.approx(35.09, rel=0.05)
    assert error(sliding(z, window=500)) == pytest.approx(103.09, rel=0.05)
    assert error(sliding(z, window=10, measure="wpli")) == pytest.approx(250.93, rel=0.05)
    assert error(sliding(z, window=500, measure="wpli")) == pytest.approx(176.74, rel=0.05)
    widths = sstd_widths(z.real)  # once for both measures, as the decomposition takes seconds
    monkeypatch.setattr(sys.modules[sstd.__module__], "sstd_widths", lambda _: widths)
    assert error(sstd(z)[0]) == pytest.approx(28.93, rel=0.05)
    assert error(sstd(z, measure="wpli")[0]) == pytest.approx(116.35, rel=0.05)


@pytest.mark.parametrize(("carrier", "band"), [(6, (4, 8)), (15, (13, 18)), (40, (35, 45))])
def test_effective_samples_win_in_narrow_band_noise(carrier, band):
    made = [switching_sines(frequency=carrier, noise_band=band, seed=seed) for seed in range(4)]
    z, spacing = (
        F.hilbert(torch.tensor(np.array([m.recording.data for m in made]))),
        256 / np.ptp(band),
    )

    def error(value):
        return ((value[:, 0].numpy() - made[0].truth["im_cpcc"]) ** 2).sum()

    others = [sliding(z, window=10), sliding(z, window=500), rici(z, min_window=256 // band[0])[0]]
    found = rici(z, min_window=round(2 * spacing), spacing=spacing)[0]
    assert error(found) < 0.9 * min(map(error, others))


def test_the_layer_counts_effective_samples_by_each_bands_width():
    x, bands = torch.randn(3, 2000), [(0, 4), (10, 30)]
    layer = nn.DynamicConnectivity("im_cpcc", 200, bands, effective_samples=True, hop=0.1)
    z, widths = F.analytic(x, 200, bands, ends="reflect"), layer.with_widths(x)[1]
    for k, spacing in enumerate((50, 10)):
        rule = {"min_window": 2 * spacing, "max_window": 400, "gamma": 1.96 * spacing**0.5}
        torch.testing.assert_close(widths[k], rici(z[k], hop=20, **rule)[1] / 200)
    with pytest.raises(InputError, match="spacing"):
        rici(z, min_window=20, spacing=0.5)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("lag", [0, 0.7, np.pi / 2, np.pi, -np.pi])
def test_without_noise_the_window_grows_to_its_bound(lag, dtype):
    phase = 0.3 * np.arange(600)
    z = torch.tensor(np.exp(1j * np.array([phase, phase + lag]))).to(dtype)
    value, width = rici(z, min_window=20, max_window=101)
    np.testing.assert_allclose(value, abs(np.sin(lag)), atol=1e-6)
    assert (width[0, 60:-60] == 101).all()
    assert (rici(z, min_window=20)[1] == 600).all()


def test_phase_differences_around_pi_are_not_torn_apart():
    z = F.hilbert(torch.tensor(switching_sines(leads=[0], seconds=4).recording.data))
    opposed = z * torch.tensor([[1], [-1]])
    for near_zero, near_pi in zip(
        rici(z, min_window=32), rici(opposed, min_window=32), strict=True
    ):
        torch.testing.assert_close(near_pi, near_zero)


@every_method
def test_batch_hop_pairs_and_pieces_change_nothing(method, monkeypatch):
    z = noise(2, 2, 3, 120)
    z[0, 1] *= 2.0**40
    whole = method(z)
    assert whole.shape == (2, 2, 3, 120)
    assert whole.real.dtype == torch.float32
    torch.testing.assert_close(method(z[1, 0], hop=7, pairs=[(1, 2)]), whole[1, 0, 2:, ::7])
    monkeypatch.setattr(moving, "_CHUNK_ELEMENTS", 240)
    torch.testing.assert_close(method(z), whole)


@every_method
@pytest.mark.parametrize("scale", [2.0**-43, 2.0**20])
def test_scale_and_autocast_do_not_matter(method, scale):
    z = noise(3, 150)
    with torch.autocast("cpu"):
        scaled = method(z * scale)
    torch.testing.assert_close(scaled, method(z))


@pytest.mark.parametrize("name", METHODS)
def test_flat_proportional_and_nan_channels(name):
    x = torch.randn(4, 150)
    x[1], x[2] = 5.0, -3.3 * x[0]
    x.requires_grad_()
    value = METHODS[name](F.hilbert(x), pairs=[(0, 1), (0, 2), (0, 3)]).abs()
    value.sum().backward()
    assert x.grad.isfinite().all()
    assert (value[0] == 0).all()
    lagged = name in LAGGED or name == "sstd wpli"
    torch.testing.assert_close(
        value[1], torch.full((150,), 1.0 - lagged), atol=1e-5 * (not lagged), rtol=0
    )
    z = F.hilbert(x.detach())
    z[3, 70] = torch.nan
    spoiled = METHODS[name](z, pairs=[(0, 2), (0, 3), (1, 3)])
    assert spoiled[0].isfinite().all()
    assert spoiled[1:].isnan().all()


@pytest.mark.parametrize("name", [name for name in METHODS if "sstd" not in name])
def test_a_silent_stretch_is_zero(name):
    z = noise(2, 300)
    z[1, 50:250] = 0
    z.requires_grad_()
    value = METHODS[name](z).abs()
    value.sum().backward()
    assert (value[0, 140:160] == 0).all()
    assert z.grad.isfinite().all()


def test_late_windows_keep_their_precision_after_an_artefact():
    z = noise(2, 100_000)
    z[:, 100:200] *= 1e3
    late = sliding(z, window=10, measure="cpcc")[0, -1]
    torch.testing.assert_close(late, F.cpcc(z[:, -10:])[0, 1], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "sliding pli"])
def test_gradients(name):
    z = noise(2, 64, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda z: METHODS[name](z, hop=5), z, fast_mode=True)


def test_rici_traces_as_one_graph():
    z, method = noise(3, 100).requires_grad_(), METHODS["rici im_cpcc"]
    compiled = torch.compile(method, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(z), method(z))


def test_sstd_widths_are_the_period_and_a_pair_takes_the_larger():
    t = torch.arange(800)
    x = torch.stack([torch.sin(2 * torch.pi * t / 16 + 1), torch.sin(2 * torch.pi * t / 40)])
    np.testing.assert_allclose(sstd_widths(1e-6 * x)[:, 100:-100].T, [[16, 40]] * 600, rtol=0.03)
    assert sstd(F.hilbert(x))[1][0, 100:-100].unique().tolist() == [40]
    assert sstd(F.hilbert(x), max_window=25)[1].max() == 25
    # Energies of 4 and 1: (4 * 16 + 100) / 5.
    mixed = 2 * x[0] + torch.sin(2 * torch.pi * t / 100)
    assert float(sstd_widths(mixed)[200:-200].mean()) == pytest.approx(32.8, rel=0.1)


def test_sstd_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "PyEMD", None)
    with pytest.raises(MissingExtraError, match=r"\[emd\]"):
        sstd(noise(2, 100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_window": 101}, "only 100"),
        ({"min_window": 1}, "at least 2"),
        ({"min_window": 0.5}, "whole number of samples"),
        ({"max_window": 9}, "max_window must be at least 10"),
        ({"hop": 0}, "hop"),
        ({"pairs": [(0, 3)]}, "below 3"),
        ({"pairs": (0, 1)}, "such as"),
        ({"pairs": []}, "pairs"),
        ({"measure": "wpli"}, "im_cpcc, abs_cpcc"),
        ({"rc": 1.5}, "between 0 and 1"),
        ({"gamma": 0}, "above 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        rici(noise(3, 100), **{"min_window": 10, **options})


def test_numpy_integers_and_empty_batches():
    z = noise(3, 100)
    given = rici(z, min_window=np.int64(10), max_window=np.int64(50), pairs=np.array([[2, 0]]))
    torch.testing.assert_close(given[0], rici(z, min_window=10, max_window=50)[0][1:2])
    assert rici(z[None][:0], min_window=10)[0].shape == (0, 3, 100)
