"""Mutual information between the ordinal patterns of two channels."""

import functools
import math

import torch
from torch import Tensor

from eegtorch._checks import check_count, check_switch
from eegtorch._errors import InputError
from eegtorch._resources import check_memory
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._checks import real_signal
from eegtorch.functional._chunks import cpu_budget, in_chunks, stack_bands
from eegtorch.kernels import computed_once, full_precision, items_at_once, with_diagonal

# With so few patterns, and more than this share of all pairs, a matrix product counts fastest.
_FEW_KINDS, _SPARSE = 6, 1 / 8


def _check_patterns(kernel: int, tau: int, like: Tensor) -> None:
    check_count("kernel", kernel, 2)
    check_count("tau", tau, 1)
    if (span := tau * (kernel - 1) + 1) > like.shape[-1]:
        raise InputError(
            f"The signal has {like.shape[-1]} samples, but at least {span} are needed for "
            f"kernel={kernel} and tau={tau}; lower them, or use longer windows."
        )
    table = like.element_size() * math.factorial(min(kernel, 20)) ** 2
    check_memory(table, f"Counting the pairs of patterns of kernel={kernel}", "lower kernel")


def _symbols(x: Tensor, kernel: int, tau: int) -> Tensor:
    """Each pattern's Lehmer code, so that the codes of opposite patterns sum to ``kernel! - 1``.

    Of two equal samples, the earlier counts as the lower.
    """
    count = x.shape[-1] - tau * (kernel - 1)
    points = [x[..., k * tau : k * tau + count] for k in range(kernel)]
    codes = torch.zeros_like(points[0], dtype=torch.int64)
    for k in range(kernel - 1):
        codes = codes * (kernel - k)
        for later in points[k + 1 :]:
            codes = codes + (later < points[k]).long()
    return codes


def _counted(codes: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    ones = codes.new_ones((), dtype=dtype).expand(codes.shape)
    return codes.new_zeros(*codes.shape[:-1], size, dtype=dtype).scatter_add_(-1, codes, ones)


def _differ(first: Tensor, second: Tensor, kinds: int) -> Tensor:
    """Whether two patterns are neither the same nor opposite."""
    return (first != second) & (first + second != kinds - 1)


def _of_tables(joint: Tensor, n: int, weighted: bool) -> Tensor:
    """n times the information in counts ``(..., kinds, kinds)``."""
    chance = joint.sum(-1, keepdim=True) * joint.sum(-2, keepdim=True)
    terms = joint * (joint.clamp(min=1) * n / chance.clamp(min=1)).log()
    if weighted:
        every = torch.arange(joint.shape[-1], device=joint.device)
        terms = terms * _differ(every[:, None], every, len(every)).to(terms.dtype)
    return terms.sum((-2, -1))


def _all_tables(symbols: Tensor, kinds: int, dtype: torch.dtype) -> Tensor:
    """``(batch, channels * channels, kinds, kinds)``, from one matrix product."""
    every = torch.arange(kinds, device=symbols.device, dtype=dtype)
    marks = (symbols.to(dtype)[:, :, None] == every[:, None]).to(dtype).flatten(1, 2)
    with full_precision(marks):
        joint = (marks @ marks.mT).unflatten(2, (-1, kinds)).unflatten(1, (-1, kinds))
    return joint.transpose(2, 3).flatten(1, 2)


def _of_pairs(
    symbols: Tensor, pairs: Tensor, kinds: int, dtype: torch.dtype, weighted: bool
) -> Tensor:
    """n times the information, from a table for each pair that is counted sample by sample."""
    first, second = (symbols.index_select(1, side) for side in pairs.unbind(1))
    cells, n = torch.add(second, first, alpha=kinds), symbols.shape[-1]
    joint = _counted(cells, kinds * kinds, dtype)
    if kinds * kinds <= 2 * n:
        return _of_tables(joint.unflatten(-1, (kinds, kinds)), n, weighted)
    # Most of such a table is empty, so the sum runs over the samples.
    of_first, other = (_counted(side, kinds, dtype).gather(-1, side) for side in (first, second))
    terms = (joint.gather(-1, cells) * n / (of_first * other)).log()
    return (terms * _differ(first, second, kinds).to(dtype) if weighted else terms).sum(-1)


def _information(x: Tensor, pairs: Tensor, kernel: int, tau: int, weighted: bool) -> Tensor:
    """``(batch, pairs)`` of ``(batch, channels, times)``."""
    symbols, kinds = _symbols(x.detach(), kernel, tau), math.factorial(kernel)
    channels, n = symbols.shape[1:]
    if kinds <= _FEW_KINDS and len(pairs) > _SPARSE * channels * channels:
        # Counts are exact in float32, whose product is the faster.
        joint = _all_tables(symbols, kinds, torch.float32 if n < 2**24 else x.dtype)
        chosen = joint.index_select(1, pairs[:, 0] * channels + pairs[:, 1])
        information = _of_tables(chosen.to(x.dtype), n, weighted)
    else:
        parts = pairs.split(items_at_once(x, max(n, kinds * kinds), cpu_budget()))
        information = torch.cat(
            [_of_pairs(symbols, some, kinds, x.dtype, weighted) for some in parts], 1
        )
    return information / (n * math.log(kinds))


def listed_wsmi(x: Tensor, pairs: Tensor, kernel: int, tau: int, weighted: bool) -> Tensor:
    """:func:`wsmi` of ``(batch, channels, times)`` for ``(pairs, 2)``, as ``(batch, pairs)``."""
    _check_patterns(kernel, tau, x)
    size = max(len(pairs), x.shape[1]) * max(x.shape[-1], math.factorial(kernel) ** 2)
    measure = functools.partial(
        _information, pairs=pairs, kernel=kernel, tau=tau, weighted=weighted
    )
    # Comparisons hide a NaN. This brings it back, and gives autograd its gradient of zero.
    broken = (x * 0).sum(-1)
    values = in_chunks(measure, x, item_elements=size)
    return values + broken.index_select(1, pairs[:, 0]) + broken.index_select(1, pairs[:, 1])


def _upper_pairs(channels: int, device: torch.device) -> Tensor:
    return torch.triu_indices(channels, channels, device=device).T


def _places_in_upper(channels: int, device: torch.device) -> Tensor:
    """For each entry of a flattened matrix, the place of it or its mirror among those pairs."""
    k = torch.arange(channels, device=device)
    low, high = torch.minimum(k[:, None], k), torch.maximum(k[:, None], k)
    return (low * (2 * channels - 1 - low) // 2 + high).flatten()


def wsmi(x: Tensor, *, kernel: int = 3, tau: int = 1, weighted: bool = True) -> Tensor:
    """Weighted symbolic mutual information (wSMI): coupling of any shape, from ups and downs.

    Each run of ``kernel`` samples, ``tau`` apart, becomes a symbol: the order of their values. The
    result is the mutual information of two channels' symbols over ``log(kernel!)``, without the
    terms in which both have the same pattern or opposite ones, as a common source would give them.

    Parameters
    ----------
    x : Tensor
        Real ``(..., channels, times)``, in any unit. Nothing is filtered here, so it should hold
        nothing above ``sfreq / (kernel * tau)``.
    kernel : int
        The samples in a pattern.
    tau : int
        The step between them, in samples.
    weighted : bool
        False keeps all terms, which gives the plain symbolic mutual information.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` up to 1, with diagonal 0. As terms are left out, it
        can fall a little below 0.

    Notes
    -----
    A small change to the signal changes no order, so the gradient is zero and nothing before this
    measure learns. A channel and its copy have 0, but mixtures of several sources do not. Shorter
    windows and longer patterns give higher values by chance.

    As ``measure="wsmi"``, it is taken of each band's signal, by default with the largest ``tau``
    that the band's top allows.

    References
    ----------
    King et al. 2013

    Examples
    --------
    A delayed copy shares patterns with its source, and an inverted one does not count:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> source = torch.randn(4000)
    >>> x = torch.stack([source, source.roll(1), -2 * source])
    >>> F.wsmi(x)[0].round(decimals=1)
    tensor([0.0000, 0.4000, 0.0000])
    """
    check_switch("weighted", weighted)
    x = real_signal(x)
    *batch, channels, times = x.shape
    pairs = computed_once(_upper_pairs, channels, device=x.device)
    values = listed_wsmi(x.reshape(math.prod(batch), channels, times), pairs, kernel, tau, weighted)
    matrices = values.index_select(1, computed_once(_places_in_upper, channels, device=x.device))
    return with_diagonal(matrices.reshape(*batch, channels, channels), 0)


def band_wsmi(signals: BandSignals, *, kernel: int = 3, tau: int | None = None) -> Tensor:
    """Of each band's signal. Patterns follow frequencies up to ``sfreq / (kernel * tau)``."""
    check_count("kernel", kernel, 2)
    passed = signals.analytic().real

    def of_band(k: int) -> Tensor:
        longest = max(math.floor(signals.sfreq / (kernel * signals.bands[k].fmax)), 1)
        return wsmi(passed[..., k, :, :], kernel=kernel, tau=longest if tau is None else tau)

    return stack_bands(of_band, len(signals.bands))
