"""Connectivity across epochs, with mne-connectivity's arguments and containers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import check_choice, check_count
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._wide import wide_device
from eegtorch.compat._arguments import (
    OF_GROUPS,
    Trials,
    band_edges,
    containers,
    cycles_of,
    kept_frequencies,
    method_names,
    on_device,
    running,
    trials_of,
    wavelet_frequencies,
)
from eegtorch.compat._groups import Groups
from eegtorch.compat._pairs import OVER_EPOCHS, Pairs
from eegtorch.functional import convolved, morlet, tapered_bins, tapers_of

_FEWEST_CYCLES, _FEWEST_IN_FLOAT32 = 5, 6


def _cropped(trials: Trials, tmin: float | None, tmax: float | None) -> Trials:
    """Both ends go to the nearest sample."""
    times, sfreq = trials.times, trials.sfreq
    low = -np.inf if tmin is None else (round(tmin * sfreq) - 0.5) / sfreq
    high = np.inf if tmax is None else (round(tmax * sfreq) + 0.5) / sfreq
    span = slice(np.searchsorted(times, low), np.searchsorted(times, high, "right"))
    if len(times[span]) < 2:
        raise InputError(
            f"tmin={tmin} and tmax={tmax} leave too little of {times[0]:g} to {times[-1]:g} s."
        )
    return trials._replace(data=trials.data[..., span], times=times[span])


def _edges(fmin: Any, fmax: Any, trials: Trials) -> np.ndarray:
    from mne.utils import warn

    lowest = _FEWEST_CYCLES / (len(trials.times) / trials.sfreq)
    edges = band_edges(lowest if fmin is None else fmin, fmax)
    if edges[:, 0].min() < lowest:
        warn(
            f"fmin={edges[:, 0].min():.3f} Hz has < 5 cycles in an epoch, which is unreliable; "
            f"use longer epochs or fmin={lowest:.3f}."
        )
    return edges


def _tapered(x: Tensor, tapers: Tensor, bins: np.ndarray) -> Tensor:
    z = tapered_bins(x, tapers, bins.tolist())
    for k in np.flatnonzero((bins == 0) | (2 * bins == x.shape[-1])):
        z[k] *= 0.5**0.5  # these stand for no negative frequency
    return z[None]


def _with_wavelets(
    x: Tensor, sfreq: float, freqs: np.ndarray, cycles: np.ndarray
) -> Iterator[Tensor]:
    wavelets = [morlet(hz, own, sfreq, x) for hz, own in zip(freqs, cycles, strict=True)]
    for z in convolved(x, wavelets):
        yield z.permute(3, 1, 0, 2)[:, None]


def spectral_connectivity_epochs(
    data: Any,
    names: Any = None,
    method: Any = "coh",
    indices: Any = None,
    sfreq: float | None = None,
    *,
    mode: str = "multitaper",
    fmin: Any = None,
    fmax: Any = np.inf,
    fdecim: int = 1,
    faverage: bool = False,
    tmin: float | None = None,
    tmax: float | None = None,
    mt_bandwidth: float | None = None,
    mt_adaptive: bool = False,
    mt_low_bias: bool = True,
    cwt_freqs: Any = None,
    cwt_n_cycles: Any = 7,
    gc_n_lags: int = 40,
    rank: Any = None,
    n_components: int | None = 1,
    block_size: int = 1000,
    n_jobs: int | None = 1,
    verbose: Any = None,
    device: str | torch.device = "cpu",
) -> Any:
    """``mne_connectivity.spectral_connectivity_epochs``, computed on ``device``.

    It measures across epochs, takes the same arguments and returns the same containers, for which
    it needs the ``connectivity`` extra. For gradients, use
    :func:`eegtorch.functional.across_trials`.

    Parameters
    ----------
    data, names, sfreq
        Epochs, or real ``(epochs, signals, times)`` with the signals' names and the rate in Hz.
        Spectra and TFRs are refused.
    method, indices
        One name or a list, such as ``"coh"``, ``"wpli"`` or ``"mic"``, and the connections as
        ``(seeds, targets)``. A class as ``method`` is refused.
    mode : {"multitaper", "fourier", "cwt_morlet"}
        How the spectra are estimated.
    fmin, fmax, fdecim, faverage
        The bands' edges in Hz, the step between the frequencies kept, and whether to average each
        band.
    tmin, tmax : float, optional
        The part of each epoch to use, in seconds.
    mt_bandwidth, mt_adaptive, mt_low_bias
        For the tapers, whose bandwidth is in Hz. ``mt_adaptive=True`` is refused.
    cwt_freqs, cwt_n_cycles
        The wavelets' frequencies in Hz, and their cycles.
    gc_n_lags, rank, n_components
        For the multivariate methods.
    block_size, n_jobs, verbose
        The connections taken at once, torch's threads for the call (1 or None leaves them as they
        are), and MNE's log level.
    device : str or torch.device
        Where to compute, such as ``"cuda"``.

    Returns
    -------
    SpectralConnectivity or SpectroTemporalConnectivity
        The latter for ``"cwt_morlet"``. Several methods give a list.

    Notes
    -----
    A flat channel gives 0, not NaN. ``"coh"`` is the coherency's size, whereas
    :func:`eegtorch.functional.coherence` is its square.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.compat import spectral_connectivity_epochs
    >>> source = np.random.default_rng(0).normal(size=(20, 320))
    >>> epochs = np.stack([source, np.roll(source, 4, -1)], 1)
    >>> found = spectral_connectivity_epochs(
    ...     epochs, method="wpli", sfreq=160, fmin=8, fmax=13, faverage=True
    ... )
    >>> found.get_data("dense")[..., 0].round(2)
    array([[0., 0.],
           [1., 0.]])
    """
    kinds, device = containers(), wide_device(usable_device(device))
    check_choice("mode", mode, ["multitaper", "fourier", "cwt_morlet"])
    check_count("block_size", block_size, 1)
    if mt_adaptive and mode == "multitaper":
        raise InputError(
            "mt_adaptive=True is not supported; leave it out, or use mne-connectivity."
        )
    with running(n_jobs, verbose):
        whole = trials_of(data, sfreq, names)
        trials, by_time = _cropped(whole, tmin, tmax), mode == "cwt_morlet"
        edges, sfreq = _edges(fmin, fmax, trials), trials.sfreq
        methods = method_names(method, OVER_EPOCHS, len(edges))
        links: Pairs | Groups = (
            Groups(methods, indices, whole, rank, n_components, gc_n_lags)
            if methods[0] in OF_GROUPS
            else Pairs(methods, indices, whole, block_size)
        )
        freqs = np.fft.rfftfreq(len(trials.times), 1 / sfreq)
        freqs = wavelet_frequencies("cwt_freqs", cwt_freqs, sfreq) if by_time else freqs
        kept = kept_frequencies(freqs, edges, fdecim)
        # Among few epochs, all of a pair's lags can be within float32's rounding by chance.
        is_steady = links.is_steady and len(trials.data) >= _FEWEST_IN_FLOAT32
        x = on_device(trials, links.signals, device, freqs[kept] if is_steady else None, by_time)
        if by_time:
            cycles = cycles_of("cwt_n_cycles", cwt_n_cycles, len(freqs))[kept]
            blocks = _with_wavelets(x, sfreq, freqs[kept], cycles)
        else:
            tapers = tapers_of(mode, x, sfreq, mt_bandwidth, mt_low_bias)
            blocks = iter([_tapered(x, tapers, kept)])
        # For each method the blocks of frequencies, in which tapers give one time.
        reduced = list(zip(*map(links.reduced, blocks), strict=True))
        freqs = freqs[kept]
        bands = [(freqs >= low) & (freqs <= high) for low, high in edges]

        def arranged(values: np.ndarray) -> np.ndarray:
            if faverage:
                values = np.stack([values[..., own].mean(-1) for own in bands], -1)
            return values.swapaxes(-2, -1) if by_time else values[..., 0, :]

        about = trials.about | {"spec_method": mode, "indices": links.indices, "n_tapers": None}
        about |= {"n_nodes": whole.data.shape[1], "n_epochs_used": len(x), "rank": None}
        about |= {"times_used": trials.times, "n_lags": None}
        about |= {"times": trials.times} if by_time else {}
        about["freqs"] = [freqs[own].mean() for own in bands] if faverage else freqs
        about["freqs_used"] = [[min(freqs[b]), max(freqs[b])] for b in bands] if faverage else freqs
        kind = kinds.SpectroTemporalConnectivity if by_time else kinds.SpectralConnectivity
        results = []
        for k, name in enumerate(methods):
            own: dict[str, Any] = {"method": name, "patterns": None}
            if isinstance(links, Pairs):
                joined = np.concatenate([part.mT.cpu().numpy() for part in reduced[k]], 1)
                values = links.laid_out(arranged(joined.swapaxes(1, 2)), 0)
            else:
                scores, patterns = links.found(name, torch.cat(reduced[0], 1), apart=False)
                values, own = arranged(scores), own | links.about(name)
                own["patterns"] = None if patterns is None else arranged(patterns)
            results.append(kind(data=values, **about | own))
    return results[0] if len(results) == 1 else results
