"""Phase-amplitude coupling: how the strength of a fast rhythm follows the phase of a slow one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from eegtorch import kernels
from eegtorch._checks import check_choice, check_count
from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device, wide_device
from eegtorch.functional._analytic import BandSignals, analytic
from eegtorch.functional._bands import Band, Bands, resolve_bands
from eegtorch.functional._checks import analytic_rows, ratio, real_signal, without_mean
from eegtorch.functional._chunks import in_chunks
from eegtorch.functional._envelope import unit_power
from eegtorch.functional._pairs import root
from eegtorch.functional._surrogates import surrogate
from eegtorch.kernels import full_precision

_BINS, _HIGH_GAMMA, _NARROWEST, _FADE_SECONDS = 18, (50.0, 150.0), 10.0, 0.15
# Of channels as (rows, bands, times, 2): from the slow signals, a function of the fast envelopes.
Coupling = Callable[[Tensor], Callable[[Tensor], Tensor]]


def _by_channel(slow: Tensor, fast: Tensor) -> tuple[Tensor, Tensor]:
    if min(slow.ndim, fast.ndim) < 3 or slow.shape[:-3] + slow.shape[-2:] != (
        fast.shape[:-3] + fast.shape[-2:]
    ):
        raise InputError(
            "The slow and the fast signals must be (..., bands, channels, times) and differ only "
            f"in their bands, not {tuple(slow.shape)} and {tuple(fast.shape)}."
        )
    return analytic_rows(slow.transpose(-3, -2)), analytic_rows(fast.transpose(-3, -2))


def _as_result(values: Tensor, slow: Tensor) -> Tensor:
    return values.reshape(*slow.shape[:-3], slow.shape[-2], *values.shape[1:]).movedim(
        slow.ndim - 3, -1
    )


def _envelopes(fast: Tensor) -> Tensor:
    return root(unit_power(fast, kernels.channel_gain(fast)))


def _unevenness(slow: Tensor, bins: int = _BINS) -> Callable[[Tensor], Tensor]:
    real, imag = (part.contiguous() for part in slow.detach().unbind(-1))
    turns = (torch.atan2(imag, real) + math.pi) * (bins / (2 * math.pi))
    place, broken = turns.nan_to_num().long().clamp(max=bins - 1), 0 * turns.sum(-1, keepdim=True)
    counts = turns.new_zeros(*turns.shape[:2], bins).scatter_add(-1, place, torch.ones_like(turns))

    def of_envelopes(envelopes: Tensor) -> Tensor:
        shape = (*place.shape[:2], *envelopes.shape[1:])
        sums = envelopes.new_zeros(*shape[:-1], bins).scatter_add(
            -1, place[:, :, None].expand(shape), envelopes[:, None].expand(shape)
        )
        means = ratio(to_wide_device(sums).double(), to_wide_device(counts)[:, :, None].double())
        shares = ratio(means, means.sum(-1, keepdim=True))
        divergence = (shares * (bins * shares).masked_fill(shares == 0, 1).log()).sum(-1)
        return back_on(sums.device, (divergence / math.log(bins)).to(sums.dtype)) + broken

    return of_envelopes


def _vector_length(slow: Tensor) -> Callable[[Tensor], Tensor]:
    phasors = kernels.phasors(slow, kernels.channel_gain(slow)).transpose(2, 3).flatten(1, 2)

    def of_envelopes(envelopes: Tensor) -> Tensor:
        with full_precision(envelopes):
            sums = (phasors @ envelopes.mT).unflatten(1, (-1, 2))
        return ratio(root(sums.square().sum(2)), envelopes.sum(-1)[:, None])

    return of_envelopes


PAC_METHODS: dict[str, Coupling] = {"mi": _unevenness, "mvl": _vector_length}


def _coupled(coupling: Coupling, slow: Tensor, fast: Tensor) -> Tensor:
    rows = _by_channel(slow, fast)
    size = 2 * (slow.shape[-3] + fast.shape[-3]) * slow.shape[-1]
    values = in_chunks(lambda s, f: coupling(s)(_envelopes(f)), *rows, item_elements=size)
    return _as_result(values, slow)


def modulation_index(slow: Tensor, fast: Tensor, *, bins: int = _BINS) -> Tensor:
    """The modulation index: how unevenly a fast amplitude is spread over a slow phase.

    The mean of ``|fast|`` in each bin of the slow phase is scaled to a sum of 1. The index is
    ``1 - entropy / log(bins)``.

    Parameters
    ----------
    slow, fast : Tensor
        Complex ``(..., bands, channels, times)``, in any unit, as from :func:`analytic`. They may
        differ only in their number of bands.
    bins : int
        Into how many equal parts the slow cycle is cut; 2 or more.

    Returns
    -------
    Tensor
        ``(..., slow bands, fast bands, channels)`` from 0 to 1.

    Notes
    -----
    The bins are hard, so only ``fast`` gets a gradient. A bin without a sample counts as having no
    amplitude, so a window of few samples or under one slow cycle looks coupled.

    References
    ----------
    Tort et al. 2010

    Examples
    --------
    All of the amplitude in one half of the cycle gives ``log(2) / log(18)``:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> slow = torch.exp(2j * torch.pi * (torch.arange(360) + 0.5) / 180)[None, None]
    >>> fast = (slow.imag > 0) * torch.exp(2j * torch.arange(360))
    >>> F.modulation_index(slow, fast)
    tensor([[[0.2398]]])
    """
    check_count("bins", bins, 2)
    return _coupled(lambda rows: _unevenness(rows, bins), slow, fast)


def mean_vector_length(slow: Tensor, fast: Tensor, *, relative: bool = True) -> Tensor:
    """The mean vector length: how far a fast amplitude leans towards one slow phase.

    It is ``|mean(|fast| slow / |slow|)|`` over time.

    Parameters
    ----------
    slow, fast : Tensor
        As in :func:`modulation_index`. Both get gradients.
    relative : bool
        Divides by the mean of ``|fast|``, so that the result runs from 0 to 1 in any unit.

    Returns
    -------
    Tensor
        ``(..., slow bands, fast bands, channels)``; in the unit of ``fast`` unless ``relative``.

    Notes
    -----
    Peaks at two opposite phases cancel. A slow wave that dwells longer at some phases gives a value
    above 0 even with a constant amplitude.

    References
    ----------
    Canolty et al. 2006

    Examples
    --------
    An amplitude of ``1 + cos(phase)``:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> slow = torch.exp(2j * torch.pi * torch.arange(360) / 180)[None, None]
    >>> fast = (1 + slow.real) * torch.exp(2j * torch.arange(360))
    >>> F.mean_vector_length(slow, fast)
    tensor([[[0.5000]]])
    """
    lengths = _coupled(_vector_length, slow, fast)
    return lengths if relative else lengths * fast.abs().mean(-1)[..., None, :, :]


def amplitude_bands(amplitude: Bands | None, sfreq: float, slow: Bands) -> tuple[Band, ...]:
    """Checked against the ``slow`` ones. By default 50-150 Hz, or what the rate holds of that."""
    if amplitude is None:
        amplitude = [(_HIGH_GAMMA[0], min(_HIGH_GAMMA[1], sfreq / 2))]
        if sfreq / 2 < _HIGH_GAMMA[0] + _NARROWEST:
            raise InputError(
                f"At {sfreq:g} Hz there is no room for high gamma; name a lower band for the "
                "amplitude, such as amplitude=[30,45]."
            )
    fast = resolve_bands(amplitude, sfreq)
    top, bottom = max([b.fmax for b in resolve_bands(slow, sfreq)]), min([b.fmin for b in fast])
    if top > bottom:
        raise InputError(
            f"The phase bands reach up to {top:g} Hz and the amplitude starts at {bottom:g} Hz. "
            "Bands that overlap are coupled by that alone; choose lower bands or higher amplitude."
        )
    return fast


def _slow_and_fast(signals: BandSignals, fast: Bands) -> tuple[Tensor, Tensor]:
    """Without the window's ends.

    Where an FFT joins those, strong slow waves leave a kink. In a weak fast band it would be the
    largest burst by far, and always at one phase. So for that band the ends fade out.
    """
    x, times = signals.x, signals.x.shape[-1]
    edge = max(min(round(_FADE_SECONDS * signals.sfreq), times // 8), 1)
    steps = torch.arange(times, dtype=x.dtype, device=x.device)
    nearness = (torch.minimum(steps, times - 1 - steps) / edge).clamp(max=1)
    fade = nearness - torch.sin(2 * math.pi * nearness) / (2 * math.pi)
    faded = without_mean(x) * fade
    both = signals.analytic(), analytic(faded, signals.sfreq, fast, ends="periodic")
    return both[0][..., edge:-edge], both[1][..., edge:-edge]


def band_pac(signals: BandSignals, method: str, amplitude: Bands | None = None) -> Tensor:
    """``(..., phase bands, amplitude bands, channels)``."""
    check_choice("coupling method", method, PAC_METHODS)
    fast = amplitude_bands(amplitude, signals.sfreq, signals.bands)
    return _coupled(PAC_METHODS[method], *_slow_and_fast(signals, fast))


def _of_rows(
    of_bands: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    sfreq: float,
    phase: Bands,
    fast: Bands | None,
) -> Tensor:
    """A few channels at a time, since each becomes as many complex signals as there are bands."""
    slow = resolve_bands(phase, sfreq)
    bands = amplitude_bands(fast, sfreq, slow)

    def of_rows(rows: Tensor) -> Tensor:
        by_channel = _by_channel(*_slow_and_fast(BandSignals(rows[:, None], sfreq, slow), bands))
        return of_bands(by_channel[0], _envelopes(by_channel[1]))

    x = real_signal(x)
    rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    values = in_chunks(
        of_rows, rows, item_elements=(len(slow) + len(bands)) * x.shape[-1] // 4, recompute=True
    )
    return values.reshape(*x.shape[:-1], *values.shape[1:]).movedim(x.ndim - 2, -1)


def comodulogram(
    x: Tensor, sfreq: float, phase: Bands, amplitude: Bands | None = None, *, method: str = "mi"
) -> Tensor:
    """Phase-amplitude coupling within each channel, for each slow band with each fast one.

    The first and last 0.15 s, at most an eighth of the window each, do not count.

    Parameters
    ----------
    x, sfreq
        As in :func:`analytic`.
    phase : str, sequence or mapping
        The slow bands, as in :func:`resolve_bands`.
    amplitude : str, sequence or mapping, optional
        The fast bands, which must lie above all slow ones. By default 50-150 Hz, or up to Nyquist.
    method : {"mi", "mvl"}
        :func:`modulation_index`, or the relative :func:`mean_vector_length`.

    Returns
    -------
    Tensor
        ``(..., phase bands, amplitude bands, channels)`` from 0 to 1.

    Notes
    -----
    To show a modulation at f Hz, an amplitude band must be wider than f, and best 2 f. Sharp waves
    and artefacts give coupling too. Shorter windows and slower phases give more by chance, which
    :func:`comodulogram_surrogates` measures.

    References
    ----------
    Tort et al. 2010; Canolty et al. 2006

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> time = torch.arange(4000) / 500
    >>> beta = torch.cos(2 * torch.pi * 20 * time)
    >>> x = beta + (1 + beta) * torch.cos(2 * torch.pi * 90 * time) + torch.randn(1, 4000) / 4
    >>> F.comodulogram(x, 500, ["theta", "beta"], method="mvl").flatten() > 0.2
    tensor([False,  True])
    """
    check_choice("coupling method", method, PAC_METHODS)
    return _of_rows(lambda slow, fast: PAC_METHODS[method](slow)(fast), x, sfreq, phase, amplitude)


def comodulogram_surrogates(
    x: Tensor,
    sfreq: float,
    phase: Bands,
    amplitude: Bands | None = None,
    *,
    count: int = 200,
    method: str = "mi",
    generator: torch.Generator | None = None,
) -> Tensor:
    """Many of :func:`comodulogram`, each without any true coupling.

    The envelopes of a channel are rotated in time, together, by a random amount. That keeps their
    bursts and the slow waves' shape.

    Parameters
    ----------
    x, sfreq, phase, amplitude, method
        As in :func:`comodulogram`.
    count : int
        The number of surrogates.
    generator : torch.Generator, optional
        As in :func:`surrogate`.

    Returns
    -------
    Tensor
        ``(count, ..., phase bands, amplitude bands, channels)``.

    Notes
    -----
    A rotation cannot unlock a rhythm that is as regular as a clock, so such coupling does not stand
    out from its surrogates.

    Examples
    --------
    A 90 Hz wave that follows irregular theta is far above the usual surrogate:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> theta = F.analytic(torch.randn(1, 4000), 500, "theta")[0]
    >>> carrier = torch.cos(2 * torch.pi * 90 * torch.arange(4000) / 500)
    >>> x = theta.real + (1 + theta.angle().cos()) * carrier
    >>> chance = F.comodulogram_surrogates(x, 500, "theta", count=50)
    >>> F.comodulogram(x, 500, "theta").item() > 5 * chance.median().item()
    True
    """
    check_choice("coupling method", method, PAC_METHODS)
    check_count("count", count, 1)

    def shifted(slow: Tensor, envelopes: Tensor) -> Tensor:
        coupling, (rows, _, times) = PAC_METHODS[method](slow), envelopes.shape
        device = envelopes.device
        clock = torch.arange(times, dtype=torch.float64, device=wide_device(device)).expand(
            rows, -1
        )
        rotated = (surrogate(clock, generator=generator, method="shift") for _ in range(count))
        orders = (back_on(device, order.long()) for order in rotated)
        drawn = (envelopes.gather(-1, order[:, None].expand_as(envelopes)) for order in orders)
        return torch.stack([coupling(surrogate) for surrogate in drawn], 1)

    return _of_rows(shifted, x, sfreq, phase, amplitude).movedim(-4, 0)
