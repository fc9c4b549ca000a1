"""eegtorch beside its peers. A slow peer runs on a sample, and its time is scaled to the whole.

Every row checks that the results agree. Where the filters differ, the check gives both sides the
peer's analytic signal. NumPy-based peers run on the CPU whatever the device.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.signal
import torch
from braindecode.functional import plv_time
from harness import CHANNELS, SFREQ, TIMES, Bench, Race, agreement, run_races, with_backward
from mne.time_frequency import tfr_array_morlet
from mne_connectivity import spectral_connectivity_epochs, spectral_connectivity_time
from pyriemann.geometry.covariance import coherence as pyriemann_coherence
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.tsatools import lagmat
from torch import Tensor

from eegtorch import functional as F, nn

BANDS = [band[1:] for band in F.resolve_bands("default", SFREQ)]
LOWER = np.tril_indices(CHANNELS, -1)
SEGMENT, ORDER, GRANGER_SOURCES = 2 * SFREQ, 5, 4


def numpy_wpli(z: np.ndarray) -> np.ndarray:
    result = np.zeros((len(z), CHANNELS, CHANNELS), np.float32)
    for i in range(CHANNELS - 1):
        lag = (z[:, i, None] * z[:, i + 1 :].conj()).imag
        result[:, i, i + 1 :] = abs(lag.sum(-1)) / abs(lag).sum(-1)
    return result + result.swapaxes(1, 2)


def broadcast_wpli(parts: Tensor) -> Tensor:
    """In real arithmetic, which torch.compile can fuse."""
    real, imag = parts.unbind(-1)
    lag = imag[:, :, None] * real[:, None] - real[:, :, None] * imag[:, None]
    identity = torch.eye(CHANNELS, device=parts.device)
    return lag.sum(-1).abs() / (lag.abs().sum(-1) + identity) * (1 - identity)


def wpli_races(x: Tensor) -> Iterator[Race]:
    z = F.hilbert(x)
    array, expected = z.cpu().numpy(), F.wpli(z)
    calls = lambda: F.wpli(z), lambda: numpy_wpli(array)
    yield Race(
        "wPLI from analytic signals",
        "NumPy, row by row",
        35,
        *calls,
        agreement(expected, calls[1]()),
    )
    parts, ours = torch.view_as_real(z), with_backward(F.wpli, z)
    for name, target, function, sample in [
        ("broadcast PyTorch", 250, broadcast_wpli, parts if x.is_cuda else parts[:8]),
        ("the same under torch.compile", 10, torch.compile(broadcast_wpli), parts),
    ]:
        theirs, count = with_backward(function, sample), len(sample)
        # A lag within rounding of 0 sits on the kink of abs, so a few samples' gradients differ.
        error = (torch.view_as_real(ours())[:count] - theirs()).abs().mean()
        agreement(error / ours().abs().mean(), 0.0)
        difference = agreement(expected[:count], function(sample.detach().requires_grad_()))
        yield Race("the same with backward", name, target, ours, theirs, difference, count / len(x))


def raw_wpli_races(x: Tensor) -> Iterator[Race]:
    sample, layer = x[:4].cpu().numpy(), nn.Connectivity("wpli", SFREQ, "alpha")

    def theirs() -> Any:
        options = {"sfreq": SFREQ, "n_jobs": 1, "verbose": "error"}
        return spectral_connectivity_time(sample, [10.0], "wpli", **options)

    morlet = tfr_array_morlet(sample, SFREQ, [10.0], zero_mean=False, verbose="error")[:, :, 0]
    ours = F.wpli(torch.tensor(morlet).to(x.device, torch.complex64))
    difference = agreement(ours[:, *LOWER], theirs().get_data("dense")[:, *LOWER, 0])
    peer = "mne-connectivity, one frequency"
    yield Race(
        "raw to wPLI, one band",
        peer,
        200,
        lambda: layer(x),
        theirs,
        difference,
        len(sample) / len(x),
    )


def plv_races(x: Tensor) -> Iterator[Race]:
    def ours(x: Tensor) -> Tensor:
        return F.plv(F.hilbert(x))

    # plv_time adds 1e-6 under its square roots.
    difference = agreement(ours(x), plv_time(x), 2e-3)
    calls = with_backward(ours, x), with_backward(plv_time, x)
    yield Race("raw to PLV, with backward", "braindecode plv_time", 3, *calls, difference)


def cpcc_races(x: Tensor) -> Iterator[Race]:
    array, layer = x.cpu().numpy(), nn.Connectivity("cpcc", SFREQ, BANDS)
    filters = [scipy.signal.butter(4, band, "bandpass", fs=SFREQ, output="sos") for band in BANDS]

    def one_band(sections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = scipy.signal.hilbert(scipy.signal.sosfiltfilt(sections.astype(np.float32), array))
        product = z @ z.conj().swapaxes(1, 2)
        norm = np.sqrt(np.einsum("wcc->wc", product).real)
        return z, product / (norm[:, :, None] * norm[:, None])

    def theirs() -> np.ndarray:
        return np.stack([one_band(sections)[1] for sections in filters], 1)

    z, expected = one_band(filters[2])
    difference = agreement(F.cpcc(torch.tensor(z, device=x.device)), expected)
    peer = "SciPy filter + Hilbert + NumPy product"
    yield Race("raw to CPCC, five bands", peer, 30, lambda: layer(x), theirs, difference)


def coherence_races(x: Tensor) -> Iterator[Race]:
    array, taper = x.cpu().numpy(), np.hanning(SEGMENT)
    window = torch.tensor(taper).to(x)
    frequencies = np.fft.rfftfreq(SEGMENT, 1 / SFREQ)

    def band_means(values: np.ndarray, f: Any) -> np.ndarray:
        f = np.asarray(f)
        return np.stack([values[..., (f >= a) & (f < b)].mean(-1) for a, b in BANDS], -3)

    def with_scipy() -> np.ndarray:
        pairs = array[0, :, None], array[0, None]
        values = scipy.signal.coherence(*pairs, SFREQ, taper.astype(np.float32))[1]
        return band_means(values, frequencies)[None]

    def with_pyriemann() -> np.ndarray:
        each = (pyriemann_coherence(one, SEGMENT, 0.5, 0.5, 45, SFREQ) for one in array)
        return np.stack([band_means(*result) for result in each])

    def with_mne() -> np.ndarray:
        segments = np.stack([array[0, :, t : t + SEGMENT] for t in range(0, TIMES - SFREQ, SFREQ)])
        options = {"sfreq": SFREQ, "mode": "fourier", "fmin": 0.5, "fmax": 45, "verbose": "error"}
        result = spectral_connectivity_epochs(segments, method="coh", **options)
        return band_means(result.get_data("dense") ** 2, result.freqs)[None]

    for name, theirs, detrend in [
        ("SciPy", with_scipy, "constant"),
        ("pyRiemann", with_pyriemann, False),
        ("mne-connectivity", with_mne, "constant"),
    ]:

        def ours(detrend: str | bool = detrend) -> Tensor:
            return F.coherence(x, SFREQ, BANDS, window=window, detrend=detrend)

        expected = theirs()
        difference = agreement(ours()[: len(expected), :, *LOWER], expected[:, :, *LOWER])
        yield Race(
            "coherence, all pairs, five bands",
            name,
            10,
            ours,
            theirs,
            difference,
            len(expected) / len(x),
        )


def granger_races(x: Tensor) -> Iterator[Race]:
    window = x[0].double().cpu().numpy()
    window = window - window.mean(-1, keepdims=True)
    pairs = [(i, j) for i in range(GRANGER_SOURCES) for j in range(CHANNELS) if i != j]

    def theirs() -> list[float]:
        lags, indices = [lagmat(channel, ORDER, trim="both") for channel in window], []
        for source, target in pairs:
            own = OLS(window[target, ORDER:], lags[target]).fit()
            both = OLS(window[target, ORDER:], np.hstack([lags[target], lags[source]])).fit()
            indices.append(np.log(own.ssr / both.ssr))
        return indices

    difference = agreement(F.granger(x[0], ORDER)[*np.transpose(pairs)], theirs())
    calls, share = (lambda: F.granger(x, ORDER), theirs), GRANGER_SOURCES / CHANNELS / len(x)
    yield Race(
        "Granger, order 5, all pairs",
        "statsmodels OLS, pair by pair",
        200,
        *calls,
        difference,
        share,
    )


def compare(bench: Bench) -> None:
    kinds = wpli_races, raw_wpli_races, plv_races, cpcc_races, coherence_races, granger_races
    run_races(bench, "Beside the peers", (race for races in kinds for race in races(bench.raw())))
