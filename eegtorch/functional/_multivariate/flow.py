"""PDC and DTF, from one autoregression of all channels."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from eegtorch._checks import check_count
from eegtorch._errors import InputError
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import Bands
from eegtorch.functional._checks import end_rounding, identity, ratio
from eegtorch.functional._granger import (
    VALUES_AT_ONCE,
    band_radians,
    for_each_window,
    standardized,
    usable_ridge,
    usual_order,
)
from eegtorch.kernels import with_diagonal

# (the model's A(f) as (..., target, source), each channel's power) -> (..., source, target)
Shares = Callable[[Tensor, Tensor], Tensor]
RIDGE = 1e-9
_SAMPLES_A_WEIGHT, _ABSENT = 3, 1e-6


def squared(values: Tensor) -> Tensor:
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def outflow_shares(response: Tensor, power: Tensor) -> Tensor:
    """PDC. The model is of channels of unit power, so the ``power`` gives them back their units."""
    sizes = squared(response).mT * power[..., None, :]
    return sizes / sizes.sum(-1, keepdim=True)


def inflow_shares(response: Tensor, power: Tensor) -> Tensor:
    """DTF."""
    sizes = squared(torch.linalg.inv_ex(response).inverse).mT / power[..., :, None]
    return sizes / sizes.sum(-2, keepdim=True)


def relative_power(power: Tensor) -> Tensor:
    """Over the loudest channel's, and 1 for a flat one, which has no part in the model."""
    return ratio(power, power.detach().amax(-1, keepdim=True)).masked_fill(power == 0, 1)


def absent_mixes(correlation: Tensor) -> Tensor:
    """Projects on the mixes of channels that hold nothing, as the average reference leaves one.

    Rounding alone would set their weights, and those would drown all others.
    """
    correlation = correlation.detach()
    weak = _ABSENT * torch.linalg.inv_ex(correlation + _ABSENT * identity(correlation)).inverse
    weak = weak @ weak
    return weak @ weak


def _fitted_order(order: int | None, sfreq: float, channels: int, times: int) -> int:
    if order is None:
        most = times // (_SAMPLES_A_WEIGHT * channels + 1)
        order = max(min(int(usual_order(None, sfreq)), most), 1)
    check_count("order", order, 1)
    if times <= (least := (channels + 1) * order + 1):
        raise InputError(
            f"A model of {channels} channels with order={order} needs more than {least} samples, "
            f"but there are {times}; use fewer channels, a lower order or longer windows."
        )
    return order


def lagged_products(unit: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Of the past with itself, and of the present with it. The past is laid out piece by piece."""
    lagged = unit.unfold(-1, unit.shape[-1] - order, 1)
    size = max(VALUES_AT_ONCE // (unit.shape[1] * order), 1)
    gram = with_past = unit.new_zeros(())
    for start in range(0, lagged.shape[-1], size):
        piece = lagged[..., start : start + size]
        past, now = piece[:, :, :-1].flatten(1, 2), piece[:, :, -1]
        gram, with_past = gram + past @ past.mT, with_past + now @ past.mT
    return gram, with_past


def _of_windows(
    x: Tensor, noise: Tensor, shares: Shares, radians: Tensor, order: int, ridge: float
) -> Tensor:
    sound = x.isfinite().all(-1, keepdim=True)
    x = torch.where(sound, x, 0)
    unit, skipped = standardized(x, noise)
    power = relative_power(((x.double() - x[..., :1].detach()) * unit).sum(-1).square())[:, None]
    gram, with_past = lagged_products(unit, order)
    noise = absent_mixes(unit @ unit.mT) + ridge * identity(unit.mT)
    at_each_lag = noise[:, :, None, :, None] * identity(gram[..., :order])[:, None]
    gram = gram + at_each_lag.flatten(3).flatten(1, 2)
    weights = (with_past @ torch.linalg.inv_ex(gram).inverse).unflatten(-1, (-1, order))
    lags, means = torch.arange(order, 0, -1, dtype=unit.dtype, device=unit.device), []
    for points in radians:
        angles = lags[:, None] * points
        real, imag = ((weights @ wave).movedim(-1, 1) for wave in (angles.cos(), angles.sin()))
        means.append(shares(torch.complex(identity(real) - real, imag), power).mean(1))
    broken = torch.where(sound, 0.0, torch.nan)[:, None]
    flow = torch.stack(means, 1).masked_fill(skipped[:, None], 0) + broken + broken.mT
    return with_diagonal(flow.to(x.dtype), 0)


def band_flow(
    shares: Shares, signals: BandSignals, *, order: int | None = None, ridge: float = RIDGE
) -> Tensor:
    x, (channels, times) = signals.x, signals.x.shape[-2:]
    order = _fitted_order(order, signals.sfreq, channels, times)
    of_windows = functools.partial(
        _of_windows,
        shares=shares,
        radians=band_radians(signals),
        order=order,
        ridge=max(usable_ridge(ridge), 1e-14),
    )
    return for_each_window(of_windows, x, end_rounding(x), order)


def pdc(
    x: Tensor, sfreq: float, bands: Bands, *, order: int | None = None, ridge: float = RIDGE
) -> Tensor:
    """Squared partial directed coherence, which shows direct influences only.

    One autoregression is fitted to all of the unfiltered ``x``. With its coefficients' transform
    A(f), PDC is ``|A_target,source|^2`` over the sum for all targets, averaged over each band.

    Parameters
    ----------
    x, sfreq, bands
        As in :func:`analytic`.
    order : int, optional
        How many samples the model looks back. The default is that of :func:`spectral_granger`,
        lowered until each weight has three samples.
    ridge : float
        As in :func:`granger`.

    Returns
    -------
    Tensor
        ``(..., bands, source, target)`` from 0 to 1. The diagonal counts in the sum, and is then
        set to 0.

    Notes
    -----
    It is a fraction of a source's outflow, so a link looks weaker when its source drives others
    too. It depends on the channels' relative amplitudes, and a link is direct only among the
    channels given.

    References
    ----------
    Baccalá and Sameshima 2001

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> noise = torch.randn(3, 4000)
    >>> middle = noise[0].roll(2) + noise[1]
    >>> chain = torch.stack([noise[0], middle, middle.roll(2) + noise[2]])
    >>> (F.pdc(chain, 160, "beta")[0] > 0.1).nonzero().tolist()
    [[0, 1], [1, 2]]
    """
    return band_flow(outflow_shares, BandSignals(x, sfreq, bands), order=order, ridge=ridge)


def dtf(
    x: Tensor, sfreq: float, bands: Bands, *, order: int | None = None, ridge: float = RIDGE
) -> Tensor:
    """The squared directed transfer function, which also shows influences through other channels.

    With H the inverse of the A(f) of :func:`pdc`, it is ``|H_target,source|^2`` over the sum for
    all sources, averaged over each band.

    Parameters
    ----------
    x, sfreq, bands, order, ridge
        As in :func:`pdc`.

    Returns
    -------
    Tensor
        ``(..., bands, source, target)`` from 0 to 1. The diagonal counts in the sum, and is then
        set to 0.

    Notes
    -----
    It is a fraction of a target's inflow, so a link looks weaker when others drive its target too.
    It depends on the channels' relative amplitudes.

    References
    ----------
    Kamiński and Blinowska 1991

    Examples
    --------
    The first channel of a chain reaches the last through the middle one:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> noise = torch.randn(3, 4000)
    >>> middle = noise[0].roll(2) + noise[1]
    >>> chain = torch.stack([noise[0], middle, middle.roll(2) + noise[2]])
    >>> (F.dtf(chain, 160, "beta")[0] > 0.1).nonzero().tolist()
    [[0, 1], [0, 2], [1, 2]]
    """
    return band_flow(inflow_shares, BandSignals(x, sfreq, bands), order=order, ridge=ridge)
