"""Pairwise Granger causality, in time and by frequency.

The lags of a band-passed channel are nearly collinear, so normal equations would lose every digit.
Each channel's lags are made orthonormal first; one Gram matrix of those then serves all pairs.
"""

import functools
import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device, wide_device
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import Bands
from eegtorch.functional._checks import end_rounding, identity, real_signal, rounding_level
from eegtorch.functional._chunks import in_chunks
from eegtorch.kernels import constant, transformed

CRITERIA = ("aic", "bic")
# Relative to a unit diagonal: keeps a float64 Gram matrix positive definite despite rounding.
_SHIFT = 1e-12
_MIN_RIDGE = 1e-22
_POINTS = 32  # frequencies in a band
VALUES_AT_ONCE = 2**24  # of one window's lags


def check_order(name: str, order: int, times: int) -> None:
    if not isinstance(order, Integral) or isinstance(order, bool) or order < 1:
        raise InputError(f"{name} must be a whole number of samples from 1 up, not {order!r}.")
    if times <= 3 * order + 1:
        raise InputError(
            f"Granger causality with {name}={order} needs more than {3 * order + 1} samples, "
            f"but there are {times}; lower it or use longer windows."
        )


def standardized(x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Centred float64 channels of unit norm, and which pairs of them are flat or proportional."""
    centred = x.double() - x[..., :1].detach()
    centred = centred - centred.mean(-1, keepdim=True)
    # The gain keeps its gradient, as a ridge is a share of the channel's power.
    power = centred.square().sum(-1, keepdim=True)
    gain = torch.nn.functional.threshold(power, 0.0, math.inf).rsqrt()
    unit = centred * gain
    level = noise[..., None] * gain.detach() * math.sqrt(x.shape[-1])
    level = (level + level.mT).clamp(min=rounding_level(x))
    correlation = unit.detach() @ unit.detach().mT
    # Long sums leave the norms a little off 1, and each product a random walk of rounding errors.
    variances = correlation.diagonal(dim1=-2, dim2=-1)[..., None]
    unshared, flat = variances * variances.mT - correlation.square(), power == 0
    slack = max(1e-14, 1e-15 * math.sqrt(x.shape[-1]))
    return unit, (unshared <= level.square() + slack) | flat | flat.mT


def _mixed(rows: Tensor, steps: list[Tensor]) -> Tensor:
    rows = rows.contiguous()
    for step in steps:
        rows = step @ rows
    return rows


def _gram(rows: Tensor) -> Tensor:
    return rows @ rows.mT


def _overlaps(unit: Tensor, skipped: Tensor, order: int, ridge: float) -> tuple[Tensor, Tensor]:
    """Inner products of orthonormal rows for the past and then the innovation, and their mixing.

    The products are (batch, source, target, source's row, target's row). The rows come from a
    Cholesky QR, done twice: the first pass only has to tame the condition number. Those of a long
    signal are laid out piece by piece, anew for each pass.
    """
    lagged = unit.unfold(-1, unit.shape[-1] - order, 1)
    size = max(VALUES_AT_ONCE // (unit.shape[1] * (order + 1)), 1)
    is_whole = lagged.shape[-1] <= size
    pieces = [lagged.contiguous()] if is_whole else list(lagged.split(size, -1))
    eye = mixing = identity(lagged.mT)
    steps: list[Tensor] = []
    for shift in (_SHIFT, 0.0):
        gram = ridge * mixing @ mixing.mT
        for piece in pieces:
            gram = gram + _gram(_mixed(piece, steps))
        lower = torch.linalg.cholesky_ex(gram + shift * eye).L
        inverse = torch.linalg.solve_triangular(lower, eye, upper=False)
        mixing = inverse @ mixing
        if is_whole:
            pieces = [inverse @ pieces[0]]
        else:
            steps.append(inverse)
    products = _gram(_mixed(pieces[0], steps).flatten(1, 2))
    for piece in pieces[1:]:
        products = products + _gram(_mixed(piece, steps).flatten(1, 2))
    blocks = products.reshape(*lagged.shape[:3], *lagged.shape[1:3]).transpose(2, 3)
    return blocks.contiguous().masked_fill(skipped[..., None, None], 0), mixing


def _unshared(overlap: Tensor) -> Tensor:
    """The Gram matrix of the source's rows once the target's are projected out."""
    return (1 + _SHIFT) * identity(overlap) - overlap @ overlap.mT


def _weights(overlap: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of the source's past, and the share of the target's innovation they explain."""
    past, innovation = overlap[..., :-1, :-1], overlap[..., :-1, -1:]
    if transformed():  # torch's solve has a wrong second derivative in forward mode
        weights = torch.linalg.inv_ex(_unshared(past)).inverse @ innovation
    else:
        weights = torch.linalg.solve_ex(_unshared(past), innovation).result
    return weights, (weights * innovation).sum((-2, -1)).clamp(0, 1 - _SHIFT)


def _index(unit: Tensor, skipped: Tensor, order: int, ridge: float) -> Tensor:
    overlap, _ = _overlaps(unit, skipped, order, ridge)
    return -torch.log1p(-_weights(overlap)[1])[:, None]


def _spectral_index(
    unit: Tensor, skipped: Tensor, order: int, ridge: float, radians: Tensor
) -> Tensor:
    """Geweke's index as (batch, bands, source, target), for (bands, points) of ``radians``."""
    overlap, mixing = _overlaps(unit, skipped, order, ridge)
    weights, explained = _weights(overlap)
    # The target's residual is its innovation, plus its weighted past, minus the source's part.
    past_weights, variance = weights.mT @ overlap[..., :-1, :-1], 1 - explained
    shared = overlap[..., -1, -1] + (past_weights * overlap[..., -1:, :-1]).sum((-2, -1))
    slope, partial = shared / variance, (variance.mT - shared.square() / variance).clamp(min=0)
    lags, means = torch.arange(order, -1, -1, dtype=unit.dtype, device=unit.device), []
    for points in radians:
        # Real and imaginary parts lie side by side, so that nothing here is complex.
        angles = lags[:, None] * points
        response = mixing @ torch.cat([angles.cos(), angles.sin()], -1)
        past, innovation = response[..., :-1, :], response[..., -1, :]
        driven = weights[..., 0] @ past
        itself = past_weights[..., 0, :].transpose(1, 2) @ past + innovation[:, :, None]
        intrinsic = itself + slope[..., None] * driven
        sizes = (part.square().unflatten(-1, (2, -1)).sum(-2) for part in (driven, intrinsic))
        means.append(torch.log1p((partial / variance)[..., None] * torch.div(*sizes)).mean(-1))
    return torch.stack(means, 1)


def _best_order(
    unit: Tensor, skipped: Tensor, criterion: str, max_order: int, ridge: float
) -> Tensor:
    count = unit.shape[-1] - max_order
    price = 4 * (2 if criterion == "aic" else math.log(count)) / count
    scores = []
    for order in range(1, max_order + 1):
        # Every order is scored on the same samples.
        overlap, mixing = _overlaps(unit.detach()[..., max_order - order :], skipped, order, ridge)
        log_variance = -2 * mixing[..., -1, -1].log()
        whole = torch.linalg.slogdet(_unshared(overlap)).logabsdet
        past = torch.linalg.slogdet(_unshared(overlap[..., :-1, :-1])).logabsdet
        scores.append(
            log_variance[..., :, None] + log_variance[..., None, :] + whole - past + price * order
        )
    return torch.stack(scores).argmin(0) + 1


def for_each_window(
    function: Callable[[Tensor, Tensor], Tensor], x: Tensor, noise: Tensor, order: int
) -> Tensor:
    """``function`` gets the windows where it can widen them, and returns a narrow result."""
    device, x, noise = x.device, to_wide_device(x), to_wide_device(noise)
    batch, (channels, times) = math.prod(x.shape[:-2]), x.shape[-2:]
    rows = channels * (order + 1)
    windows = x.reshape(batch, channels, times), noise.reshape(batch, channels)
    result = in_chunks(function, *windows, item_elements=rows * max(rows, times), recompute=True)
    return back_on(device, result.reshape(*x.shape[:-2], *result.shape[1:]))


def usable_ridge(ridge: float) -> float:
    if not 0 <= ridge < math.inf:
        raise InputError(
            f"ridge must be 0 or a small positive fraction of the power, not {ridge!r}."
        )
    return max(ridge, _MIN_RIDGE)


def _granger(
    x: Tensor,
    noise: Tensor,
    order: int | str,
    max_order: int,
    ridge: float,
    index_of: Callable[[Tensor, Tensor, int, float], Tensor] = _index,
) -> Tensor:
    """(..., bands, source, target), where the index in time is one band."""
    if isinstance(order, str):
        check_choice("order (or give a number of samples)", order, CRITERIA)
        check_order("max_order", max_order, x.shape[-1])
    else:
        check_order("order", order, x.shape[-1])
        max_order = order
    ridge = usable_ridge(ridge)

    def of_windows(x: Tensor, noise: Tensor) -> Tensor:
        unit, skipped = standardized(x, noise)
        if isinstance(order, str):
            best = _best_order(unit, skipped, order, max_order, ridge)
            each = torch.stack([index_of(unit, skipped, k + 1, ridge) for k in range(max_order)])
            index = each.gather(0, best[None, :, None].expand_as(each[:1]) - 1)[0]
        else:
            index = index_of(unit, skipped, order, ridge)
        broken = 0 * unit.detach()[:, None, :, :1]
        return (index + broken + broken.mT).to(x.dtype)

    return for_each_window(of_windows, x, noise, max_order)


def granger(x: Tensor, order: int | str, *, max_order: int = 10, ridge: float = 0.0) -> Tensor:
    """Granger causality: how much one channel's past helps to predict another.

    The target is fitted from its own last ``order`` samples, then from those and the source's. The
    index is the log of the ratio of the residual sums of squares::

        log(RSS from the target's past / RSS from both pasts)

    The fits are by least squares in float64, with the means removed and no intercept.

    Parameters
    ----------
    x : Tensor
        Real ``(..., channels, times)``, in any unit, with more than ``3 * order + 1`` samples.
    order : int or {"aic", "bic"}
        How many samples the model looks back. A criterion gives each pair its
        :func:`granger_order`.
    max_order : int
        The highest order that a criterion tries.
    ridge : float
        Acts like white sensor noise with this fraction of each channel's power, which steadies the
        fit of narrow-band signals.

    Returns
    -------
    Tensor
        ``(..., source, target)`` from 0 up, with diagonal 0.

    Notes
    -----
    Filtering, resampling, sampling skew, unequal noise and volume conduction can each change the
    direction; :func:`time_reversed_granger` guards against the last two. A pair cannot tell a
    direct influence from a common source.

    References
    ----------
    Granger 1969

    Examples
    --------
    The first channel's past explains half of the second, so the index is ``log(2)``:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> noise = torch.randn(2, 20000)
    >>> x = torch.stack([noise[0], noise[0].roll(2) + noise[1]])
    >>> F.granger(x, 3).round(decimals=1)
    tensor([[0.0000, 0.7000],
            [0.0000, 0.0000]])
    """
    x = real_signal(x)
    return _granger(x, end_rounding(x), order, max_order, ridge)[..., 0, :, :]


def usual_order(order: int | str | None, sfreq: float) -> int | str:
    """By default the model looks back a sixteenth of a second, within 5 to 20 samples."""
    return min(max(round(sfreq / 16), 5), 20) if order is None else order


def spectral_granger(
    x: Tensor,
    sfreq: float,
    bands: Bands,
    *,
    order: int | str | None = None,
    max_order: int = 10,
    ridge: float = 0.0,
) -> Tensor:
    """Granger causality by frequency.

    Each pair's autoregression is fitted to the unfiltered ``x``. Its index is averaged over 32
    frequencies in each band::

        log(the target's spectrum / its part that the source does not drive)

    Parameters
    ----------
    x, sfreq, bands
        As in :func:`analytic`.
    order : int or {"aic", "bic"}, optional
        As in :func:`granger`. The default spans a sixteenth of a second, within 5 to 20 samples.
    max_order, ridge
        As in :func:`granger`.

    Returns
    -------
    Tensor
        ``(..., bands, source, target)`` from 0 up, with diagonal 0.

    Notes
    -----
    It misleads where :func:`granger` does, so do not band-pass ``x`` first. A low order gives a
    smooth spectrum, which cannot tell narrow bands apart.

    References
    ----------
    Geweke 1982

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> noise = torch.randn(2, 2000)
    >>> x = torch.stack([noise[0], noise[0].roll(2) + noise[1]])
    >>> F.spectral_granger(x, 160, "beta")[0] > 0.3
    tensor([[False,  True],
            [False, False]])
    """
    signals = BandSignals(x, sfreq, bands)
    return band_spectral_granger(signals, order=order, max_order=max_order, ridge=ridge)


def band_radians(signals: BandSignals) -> Tensor:
    """(bands, points): where a model's response is taken, in radians a sample."""
    edges, device = signals.edges, wide_device(signals.x.device)
    if edges is None:
        edges = constant(tuple([(b.fmin, b.fmax) for b in signals.bands]), torch.float64, device)
    else:
        edges = to_wide_device(edges)
    steps = (torch.arange(_POINTS, dtype=torch.float64, device=device) + 0.5) / _POINTS
    hz = torch.lerp(edges[:, :1].double(), edges[:, 1:].double(), steps)
    return 2 * math.pi * hz / signals.sfreq


def band_spectral_granger(
    signals: BandSignals, *, order: int | str | None = None, max_order: int = 10, ridge: float = 0.0
) -> Tensor:
    index_of = functools.partial(_spectral_index, radians=band_radians(signals))
    x, order = signals.x, usual_order(order, signals.sfreq)
    return _granger(x, end_rounding(x), order, max_order, ridge, index_of)


def net_of_reversal(forward: Tensor, backward: Tensor) -> Tensor:
    difference = forward - backward
    return difference - difference.mT


def band_time_reversed_granger(signals: BandSignals, **options: Any) -> Tensor:
    x = torch.stack([signals.x, signals.x.flip(-1)])
    both = BandSignals(x, signals.sfreq, signals.bands, edges=signals.edges)
    return net_of_reversal(*band_spectral_granger(both, **options).unbind())


def time_reversed_granger(
    x: Tensor,
    sfreq: float,
    bands: Bands,
    *,
    order: int | str | None = None,
    max_order: int = 10,
    ridge: float = 0.0,
) -> Tensor:
    """Net :func:`spectral_granger`, less that of the signal run backwards.

    With ``G = spectral_granger(x) - spectral_granger(x.flip(-1))`` it is ``G - G.mT``. A true
    influence turns round when time does. One that only unequal noise or volume conduction causes
    does not, and cancels.

    Parameters
    ----------
    x, sfreq, bands, order, max_order, ridge
        As in :func:`spectral_granger`.

    Returns
    -------
    Tensor
        ``(..., bands, channels, channels)`` with diagonal 0. Entry (i, j) is positive when i drives
        j, and is minus (j, i).

    Notes
    -----
    Equal influences in both directions cancel too. A common source that reaches one channel sooner
    still looks like an influence.

    References
    ----------
    Haufe et al. 2013

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> noise = torch.randn(2, 2000)
    >>> x = torch.stack([noise[0], noise[0].roll(2) + noise[1]])
    >>> F.time_reversed_granger(x, 160, "beta")[0].sign()
    tensor([[ 0.,  1.],
            [-1.,  0.]])
    """
    signals = BandSignals(x, sfreq, bands)
    return band_time_reversed_granger(signals, order=order, max_order=max_order, ridge=ridge)


def broadband_granger(
    signals: BandSignals, *, order: int | str | None = None, max_order: int = 10, ridge: float = 0.0
) -> Tensor:
    """Granger causality of the unfiltered signal, which is the same in the place of each band."""
    index = granger(signals.x, usual_order(order, signals.sfreq), max_order=max_order, ridge=ridge)
    return torch.stack([index] * len(signals.bands), -3)


def granger_order(
    x: Tensor, *, max_order: int = 10, criterion: str = "bic", ridge: float = 0.0
) -> Tensor:
    """For each pair, the order of the two-channel autoregression with the least AIC or BIC.

    All orders are scored on the same n samples, by ``log det(residual covariance) + 4 c order / n``
    with ``c = 2`` for AIC and ``c = log(n)`` for BIC.

    Parameters
    ----------
    x, max_order, ridge
        As in :func:`granger`.
    criterion : {"bic", "aic"}
        BIC tends to choose the lower order.

    Returns
    -------
    Tensor
        Integer ``(..., channels, channels)`` from 1 to ``max_order``, in samples. It is 0 for a
        pair with a sample that is not finite.

    Notes
    -----
    A result of ``max_order`` may mean only that the search stopped there, as is usual for filtered
    signals.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> noise = torch.randn(2, 2000)
    >>> x = torch.stack([noise[0], noise[0].roll(3) + noise[1]])
    >>> F.granger_order(x)[0, 1]
    tensor(3)
    """
    x = real_signal(x).detach()
    check_choice("criterion", criterion, CRITERIA)
    check_order("max_order", max_order, x.shape[-1])
    ridge = usable_ridge(ridge)

    def of_windows(x: Tensor, noise: Tensor) -> Tensor:
        unit, skipped = standardized(x, noise)
        broken = unit[..., :1].isnan()
        best = _best_order(unit, skipped, criterion, max_order, ridge)
        return best.masked_fill(broken | broken.mT, 0)

    return for_each_window(of_windows, x, end_rounding(x), max_order)


def band_granger(
    signals: BandSignals, *, order: int | str = 5, max_order: int = 10, ridge: float = 1e-8
) -> Tensor:
    """Granger causality of the band-passed signals: a feature, whose direction is often wrong.

    Those are all but perfectly predictable, so without a ridge rounding would set the residuals.
    """
    index = _granger(signals.analytic().real, signals.rounding(), order, max_order, ridge)
    return index[..., 0, :, :]
