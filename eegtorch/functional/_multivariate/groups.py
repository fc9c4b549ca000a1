"""Coupling between groups of channels, each mixed by the real weights that bring it out best."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement, product
from numbers import Integral

import torch
from torch import Tensor

from eegtorch._checks import check_count
from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device
from eegtorch.functional._checks import identity, ratio, rounding_level
from eegtorch.functional._correlation import exact_products
from eegtorch.functional._geometry import mean_eigenvalue
from eegtorch.functional._matrix_functions import floored_eigen, matrix_power
from eegtorch.functional._pairs import above, pooled, root
from eegtorch.kernels import constant, full_precision

Groups = Sequence[Sequence[int]] | Mapping[str, Sequence[int]]
USUAL_RANK = 3
_NEWTON_STEPS, _NUDGE = 10, 1e-4


def checked_groups(groups: Groups | None, channels: int | None = None) -> list[tuple[int, ...]]:
    given = list(groups.values() if isinstance(groups, Mapping) else groups or ())
    members = [tuple(group) if hasattr(group, "__len__") else () for group in given]
    limit = math.inf if channels is None else channels

    def is_valid(group: tuple[int, ...]) -> bool:
        inside = all(isinstance(k, (int, Integral)) and 0 <= k < limit for k in group)
        return inside and 0 < len(group) == len(set(group))

    if len(members) < 2 or not all(is_valid(group) for group in members):
        below = "" if channels is None else f" below {channels}"
        raise InputError(
            f"groups must be two or more lists of different channel indices{below}, such as "
            f"[[0, 1], [2, 3]], not {groups!r}."
        )
    return [tuple([int(k) for k in group]) for group in members]


def _leading(matrices: Tensor, count: int) -> Tensor:
    """A basis of the ``count`` strongest eigenvectors of symmetric matrices, as columns.

    Its derivatives need no gap but that to the other eigenvalues. Each step is zero in value, and
    makes one more of them exact.
    """
    values, vectors = floored_eigen(matrices.detach())
    rest, top = slice(None, -count), slice(-count, None)
    change = vectors.mT @ (matrices - matrices.detach()) @ vectors
    gaps, tilt = values[..., None, top] - values[..., rest, None], 0 * change[..., rest, top]
    for _ in range(2):
        pull = change[..., rest, top] + change[..., rest, rest] @ tilt
        tilt = ratio(
            pull - tilt @ change[..., top, top], gaps, floor=1e-12 * values[..., -1:, None]
        )
    return vectors[..., top] + vectors[..., rest] @ tilt


def _whitener(covariance: Tensor, rank: int | None, floor: float) -> Tensor:
    """Weights that mix a group into uncorrelated signals of unit power, as columns."""
    scale = mean_eigenvalue(covariance)
    scale = scale.masked_fill(scale == 0, 1)
    covariance = covariance / scale + floor * identity(covariance)
    if rank is None or rank >= covariance.shape[-1]:
        return matrix_power(covariance, -0.5) * scale.rsqrt()
    basis = _leading(covariance, rank)
    return basis @ matrix_power(basis.mT @ covariance @ basis, -0.5) * scale.rsqrt()


def _pairs_by_size(
    alike: Sequence[Sequence[int]],
) -> tuple[list[tuple[int, int, tuple[int, ...]]], tuple[int, ...]]:
    """For each two sizes, the places of their pairs of groups; and each cell's number among all.

    The diagonal's cells come first.
    """
    groups = [k for of_one_size in alike for k in of_one_size]
    count = number = len(groups)
    parts, order = [], [0] * count**2
    for place, k in enumerate(groups):
        order[k * count + k] = place
    for a, b in combinations_with_replacement(range(len(alike)), 2):
        places = []
        for place, (first, second) in enumerate(product(alike[a], alike[b])):
            if a != b or first < second:
                order[first * count + second] = order[second * count + first] = number
                number += 1
                places.append(place)
        if places:
            parts.append((a, b, tuple(places)))
    return parts, tuple(order)


def _between(
    of_block: Callable[[Tensor], Tensor],
    diagonal: float,
    z: Tensor,
    groups: Groups,
    rank: int | None,
) -> Tensor:
    """``of_block`` takes the coherency between the whitened signals of two groups."""
    z = pooled(z)
    products, level = exact_products(to_wide_device(z)), rounding_level(z.real)
    if rank is not None:
        check_count("rank", rank, 1)
    indices = checked_groups(groups, z.shape[-2])
    count, device = len(indices), products.device
    # Groups of one size are taken together, since 68 regions make 2,278 pairs.
    alike = [
        [k for k, group in enumerate(indices) if len(group) == size]
        for size in sorted({len(group) for group in indices})
    ]
    members = [
        constant(tuple([indices[k] for k in of_one_size]), torch.int64, device)
        for of_one_size in alike
    ]

    def blocks(a: int, b: int, places: Tensor) -> Tensor:
        """(..., places, rows, columns), where a place counts through the groups of a and of b."""
        rows = members[a].index_select(0, places // len(members[b]))
        columns = members[b].index_select(0, places % len(members[b]))
        cells = rows[:, :, None] * products.shape[-1] + columns[:, None]
        return products.flatten(-2).index_select(-1, cells.flatten()).unflatten(-1, cells.shape)

    parts, order = _pairs_by_size(alike)
    with full_precision(products):
        weights = []
        for a, of_one_size in enumerate(alike):
            places = torch.arange(len(of_one_size), device=device) * (len(of_one_size) + 1)
            weights.append(_whitener(blocks(a, a, places).real, rank, max(level**2, 1e-12)))
        values = [0 * whitener.detach()[..., 0, 0] + diagonal for whitener in weights]
        for a, b, chosen in parts:
            places = constant(chosen, torch.int64, device)
            left = weights[a].index_select(-3, places // len(alike[b]))
            right = weights[b].index_select(-3, places % len(alike[b]))
            cross = blocks(a, b, places)
            real, imag = (left.mT @ part @ right for part in (cross.real, cross.imag))
            lagged = above(imag.detach().abs().amax((-2, -1), keepdim=True), level)
            values.append(of_block(torch.complex(real, imag * lagged)))
    flat = torch.cat(values, -1).index_select(-1, constant(order, torch.int64, device))
    return back_on(z.device, flat.unflatten(-1, (count, count)).to(z.real.dtype))


def _largest_gain(matrices: Tensor) -> Tensor:
    """The largest singular value."""
    gram = matrices @ matrices.mT
    if gram.shape[-1] == 1:
        return root(gram[..., 0, 0])
    best = _leading(gram, 1)
    return root((best.mT @ gram @ best / (best.mT @ best))[..., 0, 0])


def turned(block: Tensor, phase: Tensor) -> Tensor:
    """``Re(exp(-i phase) block)``."""
    return block.real * phase.cos()[..., None, None] + block.imag * phase.sin()[..., None, None]


def best_phase(block: Tensor, starts: int, damping: float) -> tuple[Tensor, Tensor, Tensor]:
    """CaCoh, its phase and the last one tried: damped Newton steps from the best of some starts."""
    block = block.detach()

    def gain(phases: Tensor) -> Tensor:
        real = turned(block, phases)
        gram = real @ real.mT
        return floored_eigen(gram)[0][..., -1].sqrt() * gram.any(-1).any(-1)

    like = block.real[..., 0, 0]
    grid = torch.arange(1, starts + 1, dtype=like.dtype, device=like.device) * (math.pi / starts)
    best, place = gain(grid.reshape(-1, *[1] * like.ndim)).max(0)
    phase = tried = (place + 1).to(like.dtype) * (math.pi / starts)
    brake = torch.full_like(like, damping)
    for _ in range(_NEWTON_STEPS):
        low, high = gain(torch.stack([phase - _NUDGE, phase + _NUDGE]))
        slope, bend = (high - low) / (2 * _NUDGE), (high + low - 2 * best) / _NUDGE**2
        tried = (phase + slope / (brake - bend) + math.pi / 2) % math.pi - math.pi / 2
        better = (value := gain(tried)) > best
        best, phase = torch.where(better, value, best), torch.where(better, tried, phase)
        brake = torch.where(better, brake / 2, brake * 2)
    return best, phase, tried


def _total_lag(block: Tensor) -> Tensor:
    return block.imag.square().sum((-2, -1))


def mic(z: Tensor, groups: Groups, *, rank: int | None = USUAL_RANK) -> Tensor:
    """Maximised imaginary coherency between groups of channels.

    It is the largest ``|Im CPCC|`` between any real mix of one group's channels and any of the
    other's.

    Parameters
    ----------
    z : Tensor
        As in :func:`cpcc`.
    groups : sequence or mapping
        Two or more lists of channel indices, or a mapping from names to such lists.
    rank : int or None
        Each group is first reduced to this many of its strongest components. None keeps all.

    Returns
    -------
    Tensor
        Symmetric ``(..., groups, groups)`` from 0 to 1, with diagonal 0.

    Notes
    -----
    Many channels and few samples always find a mix that fits, so compare only at one ``rank`` and
    window length. Coupling in a component weaker than those kept is missed.

    References
    ----------
    Ewald et al. 2012

    Examples
    --------
    In each group, one channel cancels the other's noise:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> noise = torch.randn(2, 200, dtype=torch.complex64)
    >>> z = torch.stack([wave + noise[0], noise[0], 1j * wave + noise[1], noise[1]])
    >>> round(F.mic(z, [[0, 1], [2, 3]])[0, 1].item(), 3)
    1.0
    """
    return _between(lambda block: _largest_gain(block.imag), 0, z, groups, rank)


def mim(z: Tensor, groups: Groups, *, rank: int | None = USUAL_RANK) -> Tensor:
    """The multivariate interaction measure: all the lagged coupling between two groups.

    It is the sum of squares of all the components of :func:`mic`. With C the CPCC between the
    groups once each is whitened, that is ``sum (Im C)^2``.

    Parameters
    ----------
    z, groups, rank
        As in :func:`mic`.

    Returns
    -------
    Tensor
        Symmetric ``(..., groups, groups)`` from 0 to the smaller group's rank, with diagonal 0.

    Notes
    -----
    Each component adds its own part by chance, so groups of different ranks do not compare.

    References
    ----------
    Ewald et al. 2012

    Examples
    --------
    Two rhythms, each with a lagged copy in the other group:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> waves = torch.exp(2j * torch.pi * torch.tensor([[5], [9]]) * torch.arange(200) / 200)
    >>> round(F.mim(torch.cat([waves, 1j * waves]), [[0, 1], [2, 3]])[0, 1].item(), 3)
    2.0
    """
    return _between(_total_lag, 0, z, groups, rank)


def _canonical(block: Tensor) -> Tensor:
    best, phase, _ = best_phase(block, 24, 0.01)
    # One more Newton step, of zero value, lets the phase follow the signal in the derivatives.
    low, high = _largest_gain(turned(block, torch.stack([phase - _NUDGE, phase + _NUDGE])))
    rise, bend = high - low, (2 * best - high - low).detach()
    step = ratio((rise - rise.detach()) * (_NUDGE / 2), bend, floor=1e-13)
    return _largest_gain(turned(block, phase + step))


def cacoh(z: Tensor, groups: Groups, *, rank: int | None = USUAL_RANK) -> Tensor:
    """Canonical coherence between groups of channels.

    It is the largest ``|CPCC|`` between any real mix of one group's channels and any of the
    other's.

    Parameters
    ----------
    z, groups, rank
        As in :func:`mic`.

    Returns
    -------
    Tensor
        Symmetric ``(..., groups, groups)`` from 0 to 1, with diagonal 1.

    Notes
    -----
    It counts volume conduction too, so it suits EEG against muscles or depth electrodes best. Like
    :func:`mic`, it rises by chance with the ``rank``.

    References
    ----------
    Vidaurre et al. 2019

    Examples
    --------
    Both groups hold one wave without a lag, under noise that a mix can cancel:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> noise = torch.randn(2, 200, dtype=torch.complex64)
    >>> z = torch.stack([wave + noise[0], noise[0], wave + noise[1], noise[1]])
    >>> round(F.cacoh(z, [[0, 1], [2, 3]])[0, 1].item(), 3)
    1.0
    """
    return _between(_canonical, 1, z, groups, rank)
