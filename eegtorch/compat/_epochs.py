"""Connectivity across epochs, with mne-connectivity's arguments and containers."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import as_list, check_choice, positive
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._settings import tracked, unused
from eegtorch._wide import wide_device
from eegtorch.compat._adaptive import adaptively_weighted
from eegtorch.compat._arguments import (
    OF_GROUPS,
    band_edges,
    check_whole,
    cycles_of,
    kept_frequencies,
    method_names,
    running,
    warn_of_times_outside,
    wavelet_frequencies,
)
from eegtorch.compat._data import Trials, on_device
from eegtorch.compat._groups import Groups
from eegtorch.compat._pairs import OVER_EPOCHS, Pairs
from eegtorch.compat._peer import peer
from eegtorch.compat._spectra import Spectra, trials_or_spectra
from eegtorch.functional import concentrations, convolved, morlet, tapered_bins, tapers_of

_FEWEST_CYCLES, _FEWEST_IN_FLOAT32, _FEWEST_ADAPTIVE = 5, 6, 3
_OF_TAPERS = ("mt_bandwidth", "mt_adaptive", "mt_low_bias")
_OF_WAVELETS = ("cwt_freqs", "cwt_n_cycles")


def _span(trials: Trials, tmin: float | None, tmax: float | None) -> slice:
    """Both ends go to the nearest sample."""
    if isinstance(trials, Spectra) and not trials.by_time:
        unused("a spectrum has no times", "tmin", "tmax", even_off=True)
        return slice(None)
    warn_of_times_outside(trials.times, tmin, tmax)
    times, sfreq = trials.times, trials.sfreq
    low = -np.inf if tmin is None else (np.round(tmin * sfreq) - 0.5) / sfreq
    high = np.inf if tmax is None else (np.round(tmax * sfreq) + 0.5) / sfreq
    span = slice(np.searchsorted(times, low), np.searchsorted(times, high, "right"))
    if len(times[span]) < (1 if isinstance(trials, Spectra) else 2):
        raise InputError(
            f"tmin={tmin} and tmax={tmax} leave too little of {times[0]:g} to {times[-1]:g} s."
        )
    return span


def _edges(fmin: Any, fmax: Any, seconds: float) -> np.ndarray:
    from mne.utils import warn

    lowest = _FEWEST_CYCLES / seconds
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
    return z


def _adaptive_tapers(
    n: int, sfreq: float, bandwidth: float | None, low_bias: bool
) -> tuple[float, ...]:
    """Their concentrations; none if they are too few."""
    from mne.utils import warn

    inside = concentrations(n, sfreq, bandwidth, low_bias)
    if len(inside) >= _FEWEST_ADAPTIVE:
        return inside
    warn(f"Not adaptively combining as few as {len(inside)} tapers; raise mt_bandwidth.")
    return ()


def _with_tapers(x: Tensor, tapers: Tensor, bins: np.ndarray, inside: tuple[float, ...]) -> Tensor:
    if not inside:
        return _tapered(x, tapers, bins)[None]
    whole = _tapered(x, tapers, np.arange(x.shape[-1] // 2 + 1))
    return adaptively_weighted(whole, x.new_tensor(inside), torch.from_numpy(bins).to(x.device))[
        None
    ]


def _with_wavelets(
    x: Tensor, sfreq: float, freqs: np.ndarray, cycles: np.ndarray
) -> Iterator[Tensor]:
    wavelets = [morlet(hz, n_cycles, sfreq, x) for hz, n_cycles in zip(freqs, cycles, strict=True)]
    for z in convolved(x, wavelets):
        yield z.permute(3, 1, 0, 2)[:, None]


def _check_mode(mode: str, trials: Trials) -> None:
    if isinstance(trials, Spectra):
        unused("data holds the coefficients already", "mode", *_OF_TAPERS, *_OF_WAVELETS)
        return
    check_choice("mode", mode, ["multitaper", "fourier", "cwt_morlet"])
    if mode != "multitaper":
        unused(f"the mode is {mode}", *_OF_TAPERS)
    if mode != "cwt_morlet":
        unused(f"the mode is {mode}", *_OF_WAVELETS)


def _by_the_peer(device: str | torch.device, **given: Any) -> Any:
    """An estimator class is fed by mne-connectivity's own loop, which eegtorch cannot speed up."""
    if usable_device(device).type != "cpu":
        raise InputError(f"A class as method runs in NumPy, and not on device={device}.")
    return peer().spectral_connectivity_epochs(**given)


@tracked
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
        Epochs, or a complex EpochsSpectrum or EpochsTFR. Or, with the signals' names and the rate
        in Hz: real ``(epochs, signals, times)``, or a list or generator of arrays, of source
        estimates or of tuples of them. A generator is read a few epochs at a time.
    method, indices
        One name or a list, such as ``"coh"``, ``"wpli"`` or ``"mic"``, and the connections as
        ``(seeds, targets)``. With an estimator class, the whole call goes to mne-connectivity.
    mode : {"multitaper", "fourier", "cwt_morlet"}
        How the spectra are estimated.
    fmin, fmax, fdecim, faverage
        The bands' edges in Hz, the step between the frequencies kept, and whether to average each
        band.
    tmin, tmax : float, optional
        The part of each epoch to use, in seconds.
    mt_bandwidth, mt_adaptive, mt_low_bias
        For the tapers, whose bandwidth is in Hz. Adaptive weights need three tapers or more.
    cwt_freqs, cwt_n_cycles
        The wavelets' frequencies in Hz, and their cycles.
    gc_n_lags, rank, n_components
        For the multivariate methods.
    block_size, n_jobs, verbose
        The connections taken at once, torch's threads for the call (1 or None leaves them as they
        are, and -1 is one for each CPU allotted), and MNE's log level.
    device : str or torch.device
        Where to compute, such as ``"cuda"``.

    Returns
    -------
    SpectralConnectivity or SpectroTemporalConnectivity
        The latter for ``"cwt_morlet"`` and TFRs. Several methods give a list.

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
    if any(hasattr(each_method, "accumulate") for each_method in as_list(method)):
        return _by_the_peer(**locals())
    kinds, device = peer(), wide_device(usable_device(device))
    check_whole("block_size", block_size, 1)
    positive("mt_bandwidth", mt_bandwidth, "Hz")
    with running(n_jobs, verbose):
        trials = trials_or_spectra(data, sfreq, names, lazily=True)
        _check_mode(mode, trials)
        span, rate = _span(trials, tmin, tmax), trials.sfreq
        times = trials.times[span]
        about = trials.about | {"spec_method": mode, "times_used": times, "n_tapers": None}
        if isinstance(trials, Spectra):
            by_time, freqs = trials.by_time, trials.freqs
            edges = band_edges(-np.inf if fmin is None else fmin, fmax)
            about |= {"spec_method": trials.method, "n_tapers": trials.n_tapers}
            about["times_used"] = times if by_time else None
        else:
            by_time, freqs = mode == "cwt_morlet", np.fft.rfftfreq(len(times), 1 / rate)
            freqs = wavelet_frequencies("cwt_freqs", cwt_freqs, rate) if by_time else freqs
            edges = _edges(fmin, fmax, len(times) / rate)
        methods = method_names(method, OVER_EPOCHS, len(edges))
        links: Pairs | Groups = (
            Groups(methods, indices, trials, rank, n_components, gc_n_lags)
            if methods[0] in OF_GROUPS
            else Pairs(methods, indices, trials, block_size)
        )
        freq_indices, inside = kept_frequencies(freqs, edges, fdecim), tuple[float, ...]()
        if mt_adaptive and mode == "multitaper" and not isinstance(trials, Spectra):
            inside = _adaptive_tapers(len(times), rate, mt_bandwidth, mt_low_bias)
        n_offered, freqs = len(freqs), freqs[freq_indices]

        def transform(batch: np.ndarray) -> Iterable[Tensor]:
            if isinstance(trials, Spectra):
                parts = np.array_split(freq_indices, len(freq_indices) if by_time else 1)
                blocks = (trials.coefficients(batch, part, span, device) for part in parts)
                return (z.permute(4, 3, 1, 0, 2) for z in blocks)
            # Among few epochs, all of a pair's lags can be within float32's rounding by chance.
            is_steady = links.is_steady and trials.n_read >= _FEWEST_IN_FLOAT32 and not inside
            x = on_device(batch[..., span], device, freqs / rate if is_steady else None, by_time)
            if by_time:
                cycles = cycles_of("cwt_n_cycles", cwt_n_cycles, n_offered)[freq_indices]
                return _with_wavelets(x, rate, freqs, cycles)
            tapers = tapers_of(mode, x, rate, mt_bandwidth, mt_low_bias)
            return [_with_tapers(x, tapers, freq_indices, inside)]

        # For each method the blocks of frequencies, in which tapers give one time.
        reduced = list(zip(*links.across(trials, transform), strict=True))
        bands = [(freqs >= low) & (freqs <= high) for low, high in edges]

        def arranged(values: np.ndarray) -> np.ndarray:
            if faverage:
                values = np.stack([values[..., band_bins].mean(-1) for band_bins in bands], -1)
            return values.swapaxes(-2, -1) if by_time else values[..., 0, :]

        about |= {"indices": links.indices, "n_nodes": trials.n_signals, "rank": None}
        about |= {"n_epochs_used": trials.n_read, "n_lags": None}
        about |= {"times": times} if by_time else {}
        about["freqs"] = [freqs[band_bins].mean() for band_bins in bands] if faverage else freqs
        about["freqs_used"] = [[min(freqs[b]), max(freqs[b])] for b in bands] if faverage else freqs
        kind = kinds.SpectroTemporalConnectivity if by_time else kinds.SpectralConnectivity
        results = []
        for k, name in enumerate(methods):
            of_method: dict[str, Any] = {"method": name, "patterns": None}
            if isinstance(links, Pairs):
                joined = np.concatenate([part.mT.cpu().numpy() for part in reduced[k]], 1)
                values = links.laid_out(arranged(joined.swapaxes(1, 2)), 0)
            else:
                scores, patterns = links.found(name, torch.cat(reduced[0], 1), apart=False)
                values, of_method = arranged(scores), of_method | links.about(name)
                of_method["patterns"] = None if patterns is None else arranged(patterns)
            results.append(kind(data=values, **about | of_method))
    return results[0] if len(results) == 1 else results
