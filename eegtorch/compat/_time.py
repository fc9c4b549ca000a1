"""Connectivity over time within each epoch, with mne-connectivity's arguments and containers."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._settings import tracked, unused
from eegtorch._wide import wide_device
from eegtorch.compat._arguments import (
    OF_GROUPS,
    band_edges,
    check_real,
    check_whole,
    cycles_of,
    kept_frequencies,
    method_names,
    running,
    wavelet_frequencies,
)
from eegtorch.compat._data import Trials, on_device
from eegtorch.compat._errors import InputAssertionError, InputTypeError
from eegtorch.compat._groups import Groups
from eegtorch.compat._pairs import OVER_TIME, Pairs
from eegtorch.compat._peer import peer
from eegtorch.compat._spectra import Spectra, trials_or_spectra
from eegtorch.functional import convolved, morlet, slepians

_ELEMENTS_AT_ONCE, _PAIRS_AT_ONCE = 2**22, 1000


def _slepian_wavelets(hz: float, cycles: float, sfreq: float, like: Tensor, width: float) -> Tensor:
    """(tapers, length), each without a mean."""
    seconds = cycles / hz
    n = math.ceil(seconds / (1 / sfreq))
    time = torch.arange(n, dtype=like.dtype, device=like.device) / sfreq - seconds / 2
    tapers, weights = slepians(n, width / 2, math.floor(width - 1), like)
    waves = tapers * torch.exp(2j * math.pi * hz * time)
    waves = waves - waves.mean(-1, keepdim=True)
    return waves * (math.sqrt(2) * weights / torch.linalg.vector_norm(waves, dim=-1, keepdim=True))


def _smoothing(times: float, freqs: float, shape: str) -> np.ndarray:
    check_choice("sm_kernel", shape, ["hanning", "square"])
    window = np.hanning if shape == "hanning" else np.ones
    weights = np.outer(window(round(max(freqs, 1))), window(max(round(times), 1)))
    if not weights.any():
        raise InputError("A Hanning kernel of 2 points is all zero; change sm_times or sm_freqs.")
    return weights / weights.sum()


def _smoothed(spectra: list[Tensor], weights: np.ndarray) -> Iterator[Tensor]:
    """Each frequency's ``(epochs, signals, times, tapers)``, with its neighbours as more tapers.

    A weighted mean of neighbouring cross-spectra is just what a mean over tapers is.
    """
    rows, width = weights.shape
    for k, spectrum in enumerate(spectra):
        parts = []
        for row, shares in enumerate(weights):
            if 0 <= (other := k + row - rows // 2) < len(spectra) and shares.any():
                near = pad(spectra[other], (0, 0, width // 2, (width - 1) // 2)).unfold(2, width, 1)
                parts.append((near * torch.from_numpy(shares**0.5).to(spectrum.real)).flatten(-2))
        yield torch.cat(parts, -1) if parts else 0 * spectrum


def _averaged_spans(freqs: np.ndarray, edges: np.ndarray) -> tuple[list[slice], np.ndarray]:
    """What mne-connectivity averages for each band, and the frequency that it names it by."""
    from mne.utils import logger

    ends = len(freqs) - 1 - abs(freqs[::-1] - edges[..., None]).argmin(-1)
    spans = [slice(first, first + 1 if first == last else 2 * last) for first, last in ends]
    for span, (low, high), last in zip(spans, edges, ends[:, 1], strict=True):
        if (top := freqs[span][-1]) != freqs[last]:
            logger.warning(
                f"As in mne-connectivity, the mean for {low:g}-{high:g} Hz runs from "
                f"{freqs[span][0]:g} to {top:g} Hz. For the band itself, average the result of "
                "faverage=False."
            )
    return spans, freqs[ends].mean(1)


def _wavelet_plan(freqs: Any, n_cycles: Any, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and their cycles."""
    if freqs is None:
        raise InputTypeError("freqs is needed unless data is an EpochsTFR.")
    freqs = wavelet_frequencies("freqs", freqs, trials.sfreq)
    cycles = cycles_of("n_cycles", n_cycles, len(freqs))
    if (np.diff(freqs) <= 0).any():
        raise InputAssertionError("freqs must rise.")
    if (freqs < cycles / (trials.n_times / trials.sfreq)).any():
        raise InputError("n_cycles makes a wavelet longer than the epochs; lower it.")
    return freqs, cycles


def _mode_of(tfr: Spectra, freqs: Any) -> str:
    if not tfr.by_time:
        raise InputTypeError(
            "A spectrum has no times to measure over; pass an EpochsTFR or Epochs."
        )
    unused("data holds the coefficients already", "mode", "mt_bandwidth", "n_cycles", "decim")
    if not np.array_equal(freqs, tfr.freqs):
        unused("data has frequencies of its own", "freqs")
    return "cwt_morlet" if tfr.n_tapers is None else "multitaper"


@tracked
def spectral_connectivity_time(
    data: Any,
    freqs: Any = None,
    method: Any = "coh",
    average: bool = False,
    indices: Any = None,
    sfreq: float | None = None,
    *,
    fmin: Any = None,
    fmax: Any = None,
    fdecim: int = 1,
    faverage: bool = False,
    sm_times: float = 0.0,
    sm_freqs: int = 1,
    sm_kernel: str = "hanning",
    padding: float | None = 0.0,
    mode: str = "cwt_morlet",
    mt_bandwidth: float | None = None,
    n_cycles: Any = 7.0,
    gc_n_lags: int = 40,
    rank: Any = None,
    n_components: int | None = 1,
    decim: int = 1,
    n_jobs: int | None = 1,
    verbose: Any = None,
    device: str | torch.device = "cpu",
) -> Any:
    """``mne_connectivity.spectral_connectivity_time``, computed on ``device``.

    It measures over time within each epoch, takes the same arguments and returns the same
    containers, for which it needs the ``connectivity`` extra. For gradients, use
    :func:`eegtorch.functional.connectivity`, which filters whole bands instead.

    Parameters
    ----------
    data, sfreq
        As in :func:`spectral_connectivity_epochs`, but not a spectrum. A TFR brings its own
        ``freqs``, ``n_cycles``, ``mode``, ``mt_bandwidth`` and ``decim``.
    freqs, n_cycles
        The wavelets' rising frequencies in Hz, and their cycles.
    mode, mt_bandwidth
        ``"cwt_morlet"``, or ``"multitaper"`` with the product of its length and bandwidth, by
        default 4.
    average : bool
        Averages over the epochs.
    sm_times, sm_freqs, sm_kernel
        Smoothing over seconds and over a number of frequencies, with a ``"hanning"`` or
        ``"square"`` kernel. An array as ``sm_times`` is refused.
    padding, decim
        The seconds to drop at each end, and the step between the samples kept.
    method, indices, fmin, fmax, fdecim, faverage
        As in :func:`spectral_connectivity_epochs`, but without ``"ppc"``, ``"dpli"``,
        ``"pli2_unbiased"`` and ``"wpli2_debiased"``.
    gc_n_lags, rank, n_components, n_jobs, verbose, device
        As in :func:`spectral_connectivity_epochs`.

    Returns
    -------
    EpochSpectralConnectivity or SpectralConnectivity
        The latter with ``average``. Several methods give a list.

    Notes
    -----
    With several bands, ``faverage`` takes in frequencies above all but the last of them, as it does
    in mne-connectivity, and logs a warning. For the bands themselves, average the result of
    ``faverage=False``.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.compat import spectral_connectivity_time
    >>> source = np.random.default_rng(0).normal(size=(20, 320))
    >>> epochs = np.stack([source, np.roll(source, 2, -1)], 1)
    >>> found = spectral_connectivity_time(epochs, [15, 20], "wpli", average=True, sfreq=160)
    >>> found.get_data("dense")[1, 0].round(1)
    array([1., 1.])
    """
    kinds, device = peer(), wide_device(usable_device(device))
    check_choice("mode", mode, ["cwt_morlet", "multitaper"])
    check_whole("decim", decim, 1)
    padding = 0.0 if padding is None else padding
    for name, value in {"sm_times": sm_times, "sm_freqs": sm_freqs, "padding": padding}.items():
        check_real(name, value)
    check_real("mt_bandwidth", width := mt_bandwidth or 4.0, 2 * (mode == "multitaper"))
    with running(n_jobs, verbose):
        trials = trials_or_spectra(data, sfreq)
        count, times, rate = trials.n_signals, trials.n_times, trials.sfreq
        if isinstance(trials, Spectra):
            mode, freqs, decim = _mode_of(trials, freqs), trials.freqs, 1
        else:
            freqs, cycles = _wavelet_plan(freqs, n_cycles, trials)
        if mode != "multitaper":
            unused(f"the mode is {mode}", "mt_bandwidth")
        if padding >= times / rate / 2:
            raise InputError(f"padding must be below half an epoch, {times / rate / 2:g} s.")
        edges = band_edges(
            min(freqs) if fmin is None else fmin, max(freqs) if fmax is None else fmax
        )
        methods = method_names(method, OVER_TIME, len(edges))
        freq_indices = kept_frequencies(freqs, edges, fdecim)
        links: Pairs | Groups = (
            Groups(methods, indices, trials, rank, n_components, gc_n_lags)
            if methods[0] in OF_GROUPS
            else Pairs(methods, indices, trials, _PAIRS_AT_ONCE)
        )
        freqs = freqs[freq_indices]
        weights = _smoothing(round(sm_times * rate) / decim, sm_freqs, sm_kernel)
        cut, axis = math.floor(padding * rate / decim), int(isinstance(links, Pairs))  # of epochs

        def at_once(batch: np.ndarray, tapers: int) -> int:
            held = tapers * (weights.size + len(freqs) * (weights.size > 1))
            return max(_ELEMENTS_AT_ONCE // (batch.shape[1] * times * held), 1)

        def transform(batch: np.ndarray) -> Iterator[Iterable[Tensor]]:
            """For a few epochs at a time, each frequency's ``(epochs, signals, tapers, times)``."""
            if isinstance(trials, Spectra):
                step = at_once(batch, batch.shape[2])
                for part in np.split(batch, range(step, len(batch), step)):
                    yield (
                        trials.coefficients(part, k, slice(None), device)[..., 0, :]
                        for k in freq_indices[:, None]
                    )
                return
            x = on_device(batch, device, freqs / rate if links.is_steady else None, True)
            wavelets = [
                morlet(hz, wavelet_cycles, rate, x, zero_mean=False)
                if mode == "cwt_morlet"
                else _slepian_wavelets(hz, wavelet_cycles, rate, x, width)
                for hz, wavelet_cycles in zip(freqs, cycles[freq_indices], strict=True)
            ]
            for some in x.split(at_once(batch, len(wavelets[0]))):
                yield convolved(some, wavelets, decim)

        def measured(transformed: Iterable[Tensor]) -> list[Tensor]:
            spectra = (z[..., cut : z.shape[-1] - cut].transpose(-2, -1) for z in transformed)
            each = map(
                links.reduced, _smoothed(list(spectra), weights) if weights.size > 1 else spectra
            )
            return [torch.stack(parts, axis + 1) for parts in zip(*each, strict=True)]

        of_parts: list[list[Tensor]] = []
        for batch in trials.batches(links.signals):
            if isinstance(links, Groups):
                links.lower_ranks(batch)
            of_parts += map(measured, transform(batch))
        reduced = [torch.cat(parts, axis) for parts in zip(*of_parts, strict=True)]
        spans, centres = _averaged_spans(freqs, edges) if faverage else ([], freqs)

        def arranged(values: np.ndarray, first: int) -> np.ndarray:
            """From ``(..., epochs, frequencies)``, with the epochs moved to the axis ``first``."""
            if faverage:
                values = np.stack([values[..., span].mean(-1) for span in spans], -1)
            return values.mean(-2) if average else np.moveaxis(values, -2, first)

        about = trials.about | {"freqs": centres, "n_nodes": count, "indices": links.indices}
        about |= {"spec_method": mode, "rank": None, "n_lags": None}
        about["names"] = np.arange(count) if about["names"] is None else about["names"]
        kind = kinds.SpectralConnectivity if average else kinds.EpochSpectralConnectivity
        results = []
        for k, name in enumerate(methods):
            of_method: dict[str, Any] = {"method": name, "patterns": None}
            if isinstance(links, Pairs):
                values = arranged(reduced[k].cpu().numpy(), 0)
                values = links.laid_out(values, int(not average))
            else:
                scores, patterns = links.found(name, reduced[0], apart=True)
                values, of_method = arranged(scores, 0), of_method | links.about(name)
                of_method["patterns"] = None if patterns is None else arranged(patterns, 1)
            results.append(kind(data=values, **about | of_method))
    return results[0] if len(results) == 1 else results
