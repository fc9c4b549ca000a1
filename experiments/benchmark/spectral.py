"""Measures across trials, directed ones and phase-amplitude coupling, beside their peers."""

import logging
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import mne_connectivity
import numpy as np
import scipy.signal
import tensorpac
import torch
from harness import SFREQ, Bench, Race, agreement, run_races
from spectral_connectivity import Connectivity
from torch import Tensor

from eegtorch import compat, functional as F

EPOCHS, FREQS = 40, np.arange(8.0, 31, 4)
ACROSS, OVER_TIME = "spectral_connectivity_epochs", "spectral_connectivity_time"
HALVES = [[*range(5)], [*range(5, 10)]], [[*range(5, 10)], [*range(5)]]


def compat_races(x: Tensor) -> Iterator[Race]:
    alpha, groups = {"fmin": 8, "fmax": 13, "faverage": True}, {"indices": HALVES, "fmax": 45}
    cases: list[tuple[str, str, int, dict[str, Any]]] = [
        ("wPLI across epochs, multitaper", ACROSS, 20, {}),
        ("the same, Fourier", ACROSS, 20, {"mode": "fourier"}),
        ("the same, 6 wavelets", ACROSS, 20, {"mode": "cwt_morlet", "cwt_freqs": FREQS}),
        ("the same, multitaper, 8-13 Hz alone", ACROSS, 20, alpha),
        ("the same, Fourier, 8-13 Hz alone", ACROSS, 12, {"mode": "fourier", **alpha}),
        ("wPLI over time, 6 wavelets", OVER_TIME, 20, {"freqs": FREQS}),
        ("the same, multitaper", OVER_TIME, 20, {"freqs": FREQS, "mode": "multitaper"}),
        ("coherence across epochs, multitaper", ACROSS, 0, {"method": "coh"}),
        ("PLV across epochs, multitaper", ACROSS, 0, {"method": "plv"}),
        ("state-space Granger, 5 channels on 5", ACROSS, 10, {"method": "gc", **groups}),
        ("MIC, MIM and CaCoh, 5 with 5", ACROSS, 0, {"method": ["cacoh", "mic", "mim"], **groups}),
    ]
    epochs = x.double().cpu().numpy()
    for work, name, target, arguments in cases:
        given = {"method": "wpli", "sfreq": SFREQ, "verbose": "error", **arguments}
        some = epochs[:2] if name == OVER_TIME else epochs
        ours = partial(getattr(compat, name), device=x.device, **given)
        theirs = partial(getattr(mne_connectivity, name), some, **given)
        found = ((r[-1] if isinstance(r, list) else r).get_data() for r in (ours(some), theirs()))
        difference, share = agreement(*found, 1e-3), len(some) / len(epochs)
        yield Race(
            work, "mne-connectivity", target, partial(ours, epochs), theirs, difference, share
        )


def directed_races(x: Tensor) -> Iterator[Race]:
    """The peer is timed on the FFT's own bins, and checked on four times as many, like ours."""
    x = x[:, :19, : 2 * SFREQ].diff()  # its iteration does not settle on a steep spectrum
    trials, n = x.double().cpu().numpy(), x.shape[-1]
    tapers, inside = scipy.signal.windows.dpss(n, 4, 7, sym=False, return_ratios=True)

    def theirs(method: str, padding: int = 1) -> np.ndarray:
        centred = trials - trials.mean(-1, keepdims=True)
        spectra = np.fft.fft(centred[:, :, None] * (tapers * inside[:, None] ** 0.5), padding * n)
        found = getattr(Connectivity(spectra.transpose(0, 2, 3, 1)[None]), method)()
        return found[0, padding::padding].swapaxes(1, 2)[:, ~np.eye(19, dtype=bool)]

    for name, method in {
        "spectral_granger": "pairwise_spectral_granger_prediction",
        "pdc": "partial_directed_coherence",
        "dtf": "directed_transfer_function",
    }.items():
        ours = partial(F.across_trials, x, SFREQ, (0, 80), measure=name, by="frequency")
        difference = agreement(ours()[:, ~np.eye(19, dtype=bool)], theirs(method, 4), 5e-3)
        work = f"{F.MEASURES[name].label} across trials, 19 channels of 2 s"
        yield Race(work, "spectral_connectivity", 10, ours, partial(theirs, method), difference)


def coupling_races(x: Tensor) -> Iterator[Race]:
    """Filters differ, so the check gives both the same phase and amplitude."""
    x = x[:, :8].flatten(0, 1)
    slow, fast = [(f, f + 2) for f in range(4, 24, 2)], [(f, f + 20) for f in range(30, 58, 3)]
    rows, z = x.double().cpu().numpy(), [F.analytic(x[:1], SFREQ, b) for b in (slow[:1], fast)]
    given = z[0].angle().double().cpu().numpy(), z[1].abs().double().cpu().numpy()
    for method, number, of_analytic in [
        ("mi", 2, F.modulation_index),
        ("mvl", 1, partial(F.mean_vector_length, relative=False)),
    ]:
        peer = tensorpac.Pac((number, 0, 0), slow, fast, verbose="error")
        difference = agreement(of_analytic(*z).flatten(), peer.fit(*given, verbose="error").ravel())
        ours = partial(F.comodulogram, x, SFREQ, slow, fast, method=method)
        theirs = partial(peer.filterfit, SFREQ, rows, n_jobs=1, verbose="error")
        work = f"comodulogram of 10 x 10 bands, {method.upper()}, 8 channels"
        yield Race(work, "tensorpac", 10, ours, theirs, difference)


def compare(bench: Bench) -> None:
    x, kinds = bench.raw(EPOCHS), (compat_races, directed_races, coupling_races)
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        run_races(bench, f"{EPOCHS} epochs", (race for races in kinds for race in races(x)))
    logging.disable(logging.NOTSET)
