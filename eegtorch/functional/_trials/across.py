"""Any measure that allows it, taken across trials."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch._checks import check_choice, check_count, check_switch, is_number, positive
from eegtorch._errors import InputError
from eegtorch._resources import check_memory
from eegtorch._settings import either
from eegtorch.functional._bands import Band, Bands, resolve_bands
from eegtorch.functional._checks import real_signal, without_mean
from eegtorch.functional._correlation import exact_products
from eegtorch.functional._dynamic.moving import Pairs, checked_pairs
from eegtorch.functional._multivariate.factorisation import PADDING
from eegtorch.functional._registry import MEASURES, Across
from eegtorch.functional._trials.coefficients import convolved, morlet, tapered_bins, tapers_of
from eegtorch.functional._trials.reducing import over_samples
from eegtorch.kernels import constant

TRIAL_MODES = ("multitaper", "fourier", "morlet")
_WAVELETS_AN_OCTAVE, _FEWEST_WAVELETS = 6, 3
_BYTES_OF_WAVELETS = 48  # for each sample, while they are made
_ON_EDGE = 1e-9
Numbers = float | Sequence[float] | Tensor


def find_across(measure: str, mode: str, options: Sequence[str] = ()) -> Across:
    """How a measure is taken across trials; an error if it cannot be, in this mode."""
    check_choice("mode", mode, TRIAL_MODES)
    across = MEASURES.find(measure).across
    if across is None:
        valid = ", ".join(name for name, other in MEASURES.items() if other.across)
        raise InputError(f"{measure} cannot be taken across trials; choose from: {valid}.")
    if mode == {"spectrum": "morlet", "amplitudes": "multitaper"}.get(across.needs):
        others = " or ".join(other for other in TRIAL_MODES if other != mode)
        raise InputError(f"Across trials, {measure} needs the mode {others}, not {mode}.")
    for option in options:
        if option not in across.options:
            valid = ", ".join(across.options) or "none"
            raise InputError(f"Across trials, {measure} has no option {option!r}; it has: {valid}.")
    return across


def _numbers(name: str, values: Any) -> list[float]:
    values = values.tolist() if hasattr(values, "tolist") else values
    found = list(values) if isinstance(values, Sequence) else [values]
    if not found or not all(is_number(value) and value > 0 for value in found):
        raise InputError(f"{name} must be one or more numbers above 0, not {values!r}.")
    return [float(value) for value in found]


def _usual_wavelets(band: Band, seconds: float) -> list[float]:
    """The middles of equal steps in pitch, from where a trial holds one cycle."""
    low = min(max(band.fmin, 1 / seconds), band.fmax / 2 if not band.fmin else band.fmax)
    count = max(math.ceil(_WAVELETS_AN_OCTAVE * math.log2(band.fmax / low)), _FEWEST_WAVELETS)
    return [low * (band.fmax / low) ** ((k + 0.5) / count) for k in range(count)]


def _inside(band: Band, hz: float, margin: float = _ON_EDGE) -> bool:
    return band.fmin - margin <= hz <= band.fmax + margin


def trial_frequencies(
    n_times: int, sfreq: float, bands: Bands, *, mode: str = "multitaper", freqs: Any = None
) -> list[float]:
    """The frequencies at which :func:`across_trials` measures.

    They are the FFT's bins above 0 Hz, or the wavelets' ``freqs``, that lie in a band or on its
    edge. A band without any is an error.

    Parameters
    ----------
    n_times : int
        The samples in a trial.
    sfreq, bands, mode, freqs
        As in :func:`across_trials`.

    Returns
    -------
    list of float
        In Hz, in rising order: the axis that ``by="frequency"`` gives.

    Examples
    --------
    >>> from eegtorch import functional as F
    >>> F.trial_frequencies(160, 160, "theta")
    [4.0, 5.0, 6.0, 7.0, 8.0]
    """
    check_choice("mode", mode, TRIAL_MODES)
    resolved = resolve_bands(bands, sfreq)
    if mode != "morlet":
        if freqs is not None:
            raise InputError(f"freqs is for the mode morlet; {mode} measures at the FFT's bins.")
        offered = [k * sfreq / n_times for k in range(1, n_times // 2 + 1)]
    elif freqs is None:
        offered = sorted({hz for band in resolved for hz in _usual_wavelets(band, n_times / sfreq)})
    elif (offered := _numbers("freqs", freqs)) != sorted(set(offered)):
        raise InputError(f"freqs must rise, but they are {offered}.")
    for band in resolved:
        if not any(_inside(band, hz) for hz in offered):
            why = f"{n_times} samples give bins {sfreq / n_times:.3g} Hz apart"
            raise InputError(
                f"The band {band.fmin:g}-{band.fmax:g} Hz holds no frequency, as "
                f"{'freqs has none in it' if mode == 'morlet' else why}; widen the band."
            )
    return [hz for hz in offered if any(_inside(band, hz) for band in resolved)]


def _wavelet_cycles(
    frequencies: Sequence[float], seconds: float, n_cycles: Numbers | None, freqs: Any
) -> list[float]:
    """One for each frequency. By default 7, or as many as half a trial holds, down to 1."""
    if n_cycles is None:
        return [min(max(hz * seconds / 2, 1.0), 7.0) for hz in frequencies]
    cycles = _numbers("n_cycles", n_cycles)
    if len(cycles) == 1:
        return cycles * len(frequencies)
    given = [] if freqs is None else _numbers("freqs", freqs)
    if len(cycles) != len(given):
        raise InputError(f"n_cycles must be one number, or one for each of {len(given)} freqs.")
    return [cycles[given.index(hz)] for hz in frequencies]


def _chosen(pairs: Pairs, seed: int | None, channels: int) -> list[tuple[int, int]] | None:
    if seed is None:
        return None if pairs is None else checked_pairs(pairs, channels)
    if pairs is not None:
        raise InputError("Give pairs or a seed, not both.")
    if not isinstance(seed, (int, Integral)) or not -channels <= seed < channels:
        raise InputError(f"seed must be the index of one of {channels} channels, not {seed!r}.")
    return [(seed % channels, k) for k in range(channels)]


def _of_spectrum(
    function: Callable[..., Tensor], z: Tensor, n: int, pairs: Tensor | None, pairwise: bool
) -> Tensor:
    """For a measure that needs every bin of ``(batch, bins, channels, trials, tapers)``."""
    z = z.flatten(-2)
    if pairs is None or not pairwise:
        matrices = function(exact_products(z), n).to(z.real.dtype)
        return matrices if pairs is None else matrices[..., pairs[:, 0], pairs[:, 1]]
    blocks = exact_products(z[:, :, pairs]).transpose(1, 2)
    values = function(blocks.flatten(0, 1), n)[..., 0, 1].unflatten(0, blocks.shape[:2])
    return values.transpose(1, 2).to(z.real.dtype)


def _band_weights(bands: Sequence[Band], hz: Sequence[float], slopes: bool) -> list[list[float]]:
    """(frequencies, bands). A slope sums the steps up to each frequency between the edges."""
    columns = []
    for band in bands:
        inside = [_inside(band, f, -_ON_EDGE if slopes else _ON_EDGE) for f in hz]
        if slopes and sum(inside) < 2:
            raise InputError(
                f"A phase slope needs two frequencies between the edges of {band.fmin:g}-"
                f"{band.fmax:g} Hz, but there are {sum(inside)}; widen the band."
            )
        steps = [float(own and below) for own, below in zip(inside, [False, *inside], strict=False)]
        columns.append(steps if slopes else [own / sum(inside) for own in inside])
    return [list(row) for row in zip(*columns, strict=True)]


def _in_bands(blocks: Iterator[Tensor], weights: list[list[float]], slopes: bool) -> Tensor:
    """Sums blocks of ``(batch, frequencies, ...)`` as they come, so that none need be kept."""
    totals: list[Any] = [0] * len(weights[0])
    rows, below = iter(weights), None
    for block in blocks:
        for own in block.unbind(1):
            value = (own * below.conj()).imag if slopes and below is not None else own
            for k, weight in enumerate(next(rows)):
                totals[k] = totals[k] + weight * value if weight else totals[k]
            below = own
    return torch.stack(totals, 1)


def across_trials(
    x: Tensor,
    sfreq: float,
    bands: Bands,
    *,
    measure: str = "wpli",
    mode: str = "multitaper",
    by: str = "band",
    by_time: bool = False,
    pairs: Pairs = None,
    seed_channel: int | None = None,
    seed: int | None = None,
    bandwidth: float | None = None,
    freqs: Any = None,
    n_cycles: Numbers | None = None,
    hop: int = 1,
    **options: Any,
) -> Tensor:
    """A measure across trials: whether two channels keep their relation from one to the next.

    Each trial's Fourier or wavelet coefficient takes the place of a sample. Values are taken at
    each of the :func:`trial_frequencies` and then averaged over a band, edges included; ``"psi"``
    is a sum over those between the edges.

    Parameters
    ----------
    x : Tensor
        Real ``(..., trials, channels, times)`` with 2 trials or more, in any unit.
    sfreq, bands
        As in :func:`analytic`.
    measure : str
        A built-in one of :func:`connectivity` other than ``"granger"`` and
        ``"broadband_granger"``, or ``"mic"``, ``"mim"`` or ``"cacoh"``. Envelope correlations
        cannot be had with ``"multitaper"``, nor Granger causality, PDC and DTF with ``"morlet"``.
    mode : {"multitaper", "fourier", "morlet"}
        ``"fourier"`` tapers each trial with a Hann window, ``"multitaper"`` averages its
        cross-spectra over Slepian tapers, and ``"morlet"`` uses wavelets.
    by : {"band", "frequency"}
        ``"frequency"`` puts the frequencies in the place of the bands.
    by_time : bool
        With wavelets, keeps an axis of times after that one, in place of their mean.
    pairs : sequence or Tensor, optional
        ``(pairs, 2)`` channel indices. One axis with these pairs replaces the two of channels.
    seed_channel, seed : int, optional
        In the place of ``pairs``: a channel's index, for its pair with each channel. The two are
        names for one setting.
    bandwidth : float, optional
        The Slepian tapers' full width in Hz; by default 8 bins.
    freqs : sequence of float, optional
        The wavelets' frequencies in Hz, rising. By default there are six an octave, and at least
        three a band.
    n_cycles : float or sequence of float, optional
        One number, or one for each of ``freqs``. By default 7, or as many as half a trial holds.
    hop : int
        Wavelets measure at every ``hop``-th sample.
    **options
        The measure's own, such as ``groups``. Granger causality, PDC and DTF come from the
        cross-spectra here, and have no ``order``.

    Returns
    -------
    Tensor
        ``(..., bands, channels, channels)``, or as ``by``, ``by_time``, ``pairs`` and ``seed``
        change that. A measure of groups has those in the place of the channels.

    Notes
    -----
    Most measures are higher with fewer trials; ``"ppc"`` and ``"wpli2_debiased"`` are not. In
    trials of 1 s the default ``bandwidth`` is wider than alpha. Within ``n_cycles / (2 f)`` seconds
    of its ends a wavelet reaches past a trial.

    Examples
    --------
    In 30 trials of 1 s, the second channel is a delayed copy of the first:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> x = torch.randn(30, 3, 160)
    >>> x[:, 1] = x[:, 0].roll(2, -1)
    >>> F.across_trials(x, 160, "beta", measure="wpli", pairs=[(0, 1), (0, 2)]) > 0.9
    tensor([[ True, False]])
    >>> one = {"seed_channel": 0}
    >>> F.across_trials(x, 160, "beta", mode="morlet", by="frequency", by_time=True, **one).shape
    torch.Size([8, 160, 3])
    """
    across, x = find_across(measure, mode, list(options)), real_signal(x)
    if x.ndim < 3 or x.shape[-3] < 2:
        raise InputError(
            f"x must be (..., trials, channels, times) with 2 trials or more, not {tuple(x.shape)}."
        )
    check_choice("by", by, ["band", "frequency"])
    check_switch("by_time", by_time)
    check_count("hop", hop, 1)
    positive("bandwidth", bandwidth, "Hz")
    if mode != "morlet" and (by_time or hop > 1 or n_cycles is not None):
        raise InputError(f"by_time, hop and n_cycles are for the mode morlet, not {mode}.")
    if mode != "multitaper" and bandwidth is not None:
        raise InputError(f"bandwidth is for the mode multitaper, not {mode}.")
    if across.needs == "slope" and by != "band":
        raise InputError(f"{measure} is a slope over a band, and has no value at one frequency.")
    seed = either("seed_channel", seed_channel, "seed", seed)
    batch, n = x.shape[:-3], x.shape[-1]
    x, chosen = x.reshape(math.prod(batch), *x.shape[-3:]), _chosen(pairs, seed, x.shape[-2])
    if chosen is not None and MEASURES[measure].kind == "group":
        raise InputError(f"{measure} is between groups, and takes neither pairs nor a seed.")
    if chosen is not None and across.pairwise:
        places = {k: place for place, k in enumerate(sorted({k for p in chosen for k in p}))}
        x = x.index_select(-2, constant(tuple(places), torch.int64, x.device))
        chosen = [(places[a], places[b]) for a, b in chosen]
    index = None if chosen is None else constant(tuple(chosen), torch.int64, x.device)
    function = functools.partial(across.function, **options) if options else across.function
    hz = trial_frequencies(n, sfreq, bands, mode=mode, freqs=freqs)
    slopes = across.needs == "slope"
    weights = _band_weights(resolve_bands(bands, sfreq), hz, slopes)

    def of_wavelets() -> Iterator[Tensor]:
        cycles = _wavelet_cycles(hz, n / sfreq, n_cycles, freqs)
        samples = sum([2 * own / f * sfreq for f, own in zip(hz, cycles, strict=True)])
        check_memory(_BYTES_OF_WAVELETS * samples, "Wavelets of so many n_cycles", "use fewer")
        wavelets = [morlet(f, own, sfreq, x) for f, own in zip(hz, cycles, strict=True)]
        for z in convolved(without_mean(x), wavelets, hop):
            values = over_samples(function, z.permute(0, 4, 2, 1, 3), index, across.pairwise)
            yield (values if by_time or slopes else values.mean(1))[:, None]

    def of_tapers() -> Iterator[Tensor]:
        tapers, bins = tapers_of(mode, x, sfreq, bandwidth), [round(f * n / sfreq) for f in hz]
        if across.needs != "spectrum":
            z = tapered_bins(x, tapers, bins)
            yield over_samples(function, z, index, across.pairwise)
        else:
            zeros = 0, (PADDING - 1) * n
            z = tapered_bins(
                pad(without_mean(x), zeros), pad(tapers, zeros), range(PADDING * n // 2 + 1)
            )
            values = _of_spectrum(function, z, PADDING * n, index, across.pairwise)[:, ::PADDING]
            yield values.index_select(1, constant(tuple(bins), torch.int64, x.device))

    blocks = of_wavelets() if mode == "morlet" else of_tapers()
    result = _in_bands(blocks, weights, slopes) if by == "band" else torch.cat(list(blocks), 1)
    if slopes and mode == "morlet" and not by_time:
        result = result.mean(2)
    return result.reshape(*batch, *result.shape[1:])
