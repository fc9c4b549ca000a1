"""Any measure that allows it, taken across trials."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from eegtorch._checks import check_choice, check_switch
from eegtorch._errors import InputError
from eegtorch._settings import either
from eegtorch._wide import back_on, to_wide_device
from eegtorch.functional._bands import Band, Bands
from eegtorch.functional._correlation import exact_products
from eegtorch.functional._dynamic.moving import Pairs, checked_pairs
from eegtorch.functional._multivariate.factorisation import PADDING
from eegtorch.functional._registry import MEASURES, Across
from eegtorch.functional._trials.frequencies import ON_EDGE, TRIAL_MODES, Numbers, is_inside
from eegtorch.functional._trials.reducing import over_samples
from eegtorch.functional._trials.transform import TrialTransform
from eegtorch.kernels import constant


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
    device, z = z.device, z.flatten(-2)
    if pairs is None or not pairwise:
        matrices = back_on(device, function(exact_products(to_wide_device(z)), n).to(z.real.dtype))
        return matrices if pairs is None else matrices[..., pairs[:, 0], pairs[:, 1]]
    blocks = exact_products(to_wide_device(z[:, :, pairs])).transpose(1, 2)
    values = function(blocks.flatten(0, 1), n)[..., 0, 1].unflatten(0, blocks.shape[:2])
    return back_on(device, values.transpose(1, 2).to(z.real.dtype))


def _band_weights(bands: Sequence[Band], hz: Sequence[float], slopes: bool) -> list[list[float]]:
    """(frequencies, bands). A slope sums the steps up to each frequency between the edges."""
    columns = []
    for band in bands:
        inside = [is_inside(band, f, -ON_EDGE if slopes else ON_EDGE) for f in hz]
        if slopes and sum(inside) < 2:
            raise InputError(
                f"A phase slope needs two frequencies between the edges of {band.fmin:g}-"
                f"{band.fmax:g} Hz, but there are {sum(inside)}; widen the band."
            )
        steps = [
            float(is_inside and below)
            for is_inside, below in zip(inside, [False, *inside], strict=False)
        ]
        columns.append(steps if slopes else [is_inside / sum(inside) for is_inside in inside])
    return [list(row) for row in zip(*columns, strict=True)]


def _in_bands(blocks: Iterator[Tensor], weights: list[list[float]], slopes: bool) -> Tensor:
    """Sums blocks of ``(batch, frequencies, ...)`` as they come, so that none need be kept."""
    totals: list[Any] = [0] * len(weights[0])
    rows, below = iter(weights), None
    for block in blocks:
        for of_bin in block.unbind(1):
            value = (of_bin * below.conj()).imag if slopes and below is not None else of_bin
            for k, weight in enumerate(next(rows)):
                totals[k] = totals[k] + weight * value if weight else totals[k]
            below = of_bin
    return torch.stack(totals, 1)


def across_transform(
    transform: TrialTransform,
    measure: str,
    options: Mapping[str, Any],
    by: str = "band",
    by_time: bool = False,
    pairs: Sequence[Sequence[int]] | None = None,
) -> Tensor:
    """``across_trials``, from a transform that several calls may share."""
    mode, device = transform.mode, transform.x.device
    across = find_across(measure, mode, list(options))
    check_choice("by", by, ["band", "frequency"])
    check_switch("by_time", by_time)
    if mode != "morlet" and by_time:
        raise InputError(f"by_time, hop and n_cycles are for the mode morlet, not {mode}.")
    if across.needs == "slope" and by != "band":
        raise InputError(f"{measure} is a slope over a band, and has no value at one frequency.")
    if pairs is not None and MEASURES[measure].kind == "group":
        raise InputError(f"{measure} is between groups, and takes neither pairs nor a seed.")
    channels = None
    if pairs is not None and across.pairwise:
        places = {k: place for place, k in enumerate(sorted({k for p in pairs for k in p}))}
        channels = constant(tuple(places), torch.int64, device)
        pairs = [(places[a], places[b]) for a, b in pairs]
    index = None
    if pairs is not None:
        index = constant(tuple([(a, b) for a, b in pairs]), torch.int64, device)
    function = functools.partial(across.function, **options) if options else across.function
    slopes, every_bin = across.needs == "slope", across.needs == "spectrum"
    weights = _band_weights(transform.bands, transform.hz, slopes)

    def measured() -> Iterator[Tensor]:
        for z in transform.blocks(channels, every_bin):
            if every_bin:
                values = _of_spectrum(
                    function, z, PADDING * transform.n_times, index, across.pairwise
                )
                bins = constant(tuple(transform.bins), torch.int64, device)
                yield values[:, ::PADDING].index_select(1, bins)
            elif mode == "morlet":
                values = over_samples(function, z, index, across.pairwise)
                yield (values if by_time or slopes else values.mean(1))[:, None]
            else:
                yield over_samples(function, z, index, across.pairwise)

    blocks = measured()
    result = _in_bands(blocks, weights, slopes) if by == "band" else torch.cat(list(blocks), 1)
    if slopes and mode == "morlet" and not by_time:
        result = result.mean(2)
    return result.reshape(*transform.batch, *result.shape[1:])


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
        A built-in one of :func:`connectivity` other than ``"granger"``, ``"broadband_granger"``
        and ``"wsmi"``, or ``"mic"``, ``"mim"`` or ``"cacoh"``. Envelope correlations cannot be had
        with ``"multitaper"``, nor Granger causality, PDC and DTF with ``"morlet"``.
    mode : {"multitaper", "fourier", "morlet"}
        ``"fourier"`` tapers each trial with a Hann window, ``"multitaper"`` averages its
        cross-spectra over Slepian tapers, and ``"morlet"`` uses wavelets.
    by : {"band", "frequency"}
        ``"frequency"`` puts the frequencies in place of the bands.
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
        change that. A measure of groups has those in place of the channels.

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
    find_across(measure, mode, list(options))
    transform = TrialTransform(
        x, sfreq, bands, mode=mode, bandwidth=bandwidth, freqs=freqs, n_cycles=n_cycles, hop=hop
    )
    seed = either("seed_channel", seed_channel, "seed", seed)
    chosen = _chosen(pairs, seed, transform.x.shape[-2])
    return across_transform(transform, measure, options, by, by_time, chosen)
