"""Correlations of amplitude envelopes."""

import functools
import math

import torch
from torch import Tensor

from eegtorch import kernels
from eegtorch._checks import check_switch
from eegtorch._errors import InputError
from eegtorch._wide import to_wide_device
from eegtorch.functional._checks import analytic_rows, check_analytic, ratio, rounding_level
from eegtorch.functional._chunks import in_chunks
from eegtorch.functional._orthogonalize import symmetric_orthogonalize
from eegtorch.functional._pairs import above, lag_floor, root
from eegtorch.kernels import SQUARE, full_precision, with_diagonal


def unit_power(rows: Tensor, gain: Tensor) -> Tensor:
    """The squared envelopes, with a mean of 1."""
    real, imag = (rows * gain[..., None, None]).unbind(-1)
    return torch.addcmul(real * real, imag, imag)


def _logarithm(power: Tensor) -> Tensor:
    """An envelope can pass through zero, where rounding would set the logarithm."""
    return (power + rounding_level(power) ** 2).log()


def _moments(envelope: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Envelopes less their mean, that mean, and 1 / their SD (0 if they are constant)."""
    mean = envelope.mean(-1, keepdim=True)
    centred = envelope - mean
    spread = root(centred.square().mean(-1, keepdim=True))
    return centred, mean, ratio(torch.ones_like(spread), spread, floor=rounding_level(spread))


def _plain(rows: Tensor, log: bool) -> Tensor:
    power = unit_power(rows, kernels.channel_gain(rows))
    centred, _, inverse = _moments(_logarithm(power) if log else root(power))
    with full_precision(rows):
        half = centred @ centred.mT * (inverse * inverse.mT / (2 * rows.shape[2]))
    return with_diagonal((half + half.mT).clamp(-1, 1), 1)


def _symmetrically_orthogonal(z: Tensor) -> Tensor:
    """The mix that makes the band's real signals orthogonal does so for both parts together."""
    parts = torch.cat([z.real, z.imag], -1)
    sizes = torch.linalg.svdvals(to_wide_device(parts.detach()).double().nan_to_num(0, 0, 0))
    rank = int((sizes > rounding_level(parts) * sizes[..., :1]).sum(-1).min())
    if rank < z.shape[-2]:
        raise InputError(
            f"orthogonalize needs independent signals, but in a band these {z.shape[-2]} have the "
            f"rank {rank}. Take fewer regions than electrodes, as with preprocess.regions=lobes, "
            "and long windows; or use orthogonal_envelope_correlation, which goes pair by pair."
        )
    return torch.complex(*symmetric_orthogonalize(parts).chunk(2, -1))


def envelope_correlation(z: Tensor, *, log: bool = False, orthogonalize: bool = False) -> Tensor:
    """Pearson's correlation of the envelopes ``|z_i|`` and ``|z_j|``.

    Parameters
    ----------
    z : Tensor
        As in :func:`cpcc`.
    log : bool
        Correlates the logarithms of the squared envelopes, in which bursts weigh less.
    orthogonalize : bool
        First removes the zero-lag leakage among all signals, by :func:`symmetric_orthogonalize`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` from -1 to 1, with diagonal 1. A pair has 0 if one
        of its envelopes is constant.

    Notes
    -----
    Without ``orthogonalize`` it includes volume conduction, unlike
    :func:`orthogonal_envelope_correlation`. Envelopes change slowly, so it needs windows of many
    seconds.

    Examples
    --------
    One rhythm swells as another fades:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> time, swell = torch.arange(200), torch.linspace(1, 2, 200)
    >>> z = torch.stack([swell * torch.exp(0.3j * time), (3 - swell) * torch.exp(0.5j * time)])
    >>> F.envelope_correlation(z)[0, 1].round(decimals=3)
    tensor(-1.)
    """
    check_switch("log", log)
    check_switch("orthogonalize", orthogonalize)
    if orthogonalize:
        check_analytic(z)
        z = _symmetrically_orthogonal(z)
    size, plain = 2 * math.prod(z.shape[-2:]), functools.partial(_plain, log=log)
    result = in_chunks(plain, analytic_rows(z), item_elements=size, recompute=True)
    return result.reshape(*z.shape[:-1], z.shape[-2])


def _orthogonal(rows: Tensor, noise: Tensor) -> Tensor:
    n, gain = rows.shape[1], kernels.channel_gain(rows)
    _, mean, inverse = _moments(root(unit_power(rows, gain)))
    # With u = z / |z|, the orthogonal envelope is y = |Im(z_i conj(u_j))|, and y |z_j| is
    # |Im(z_i conj(z_j))|. So one pass over z and u together gives every moment.
    both = torch.cat([rows, kernels.phasors(rows, gain)], 1)
    squares, sizes = kernels.pair_means(
        both, torch.cat([gain, 1 + 0 * gain], 1), SQUARE, 0.0
    ).unbind(1)
    joint, first, second = sizes[:, :n, :n], sizes[:, :n, n:], squares[:, :n, n:]
    variance = second - first * first
    usable = above(joint, lag_floor(gain, noise)) * above(
        variance, rounding_level(rows) * second.detach()
    )
    return ratio((joint - first * mean.mT) * inverse.mT, root(variance * usable))


def _orthogonal_logs(rows: Tensor, noise: Tensor) -> Tensor:
    """A row at a time, as no kernel sums logarithms."""
    gain = kernels.channel_gain(rows)
    centred, _, inverse = _moments(_logarithm(unit_power(rows, gain)))
    scaled, (along, across) = rows * gain[..., None, None], kernels.phasors(rows, gain).unbind(-1)
    # The loop passes over these again and again, which is faster where no gaps lie between samples.
    along, across = along.contiguous(), across.contiguous()
    correlations, floor = [], rows.new_full((), rounding_level(rows) ** 2)
    for channel in scaled.split(1, 1):
        real, imag = channel[..., 0].contiguous(), channel[..., 1].contiguous()
        lag = torch.addcmul(imag * along, real, across, value=-1)
        orthogonal, _, scale = _moments(torch.addcmul(floor, lag, lag).log())
        correlations.append((orthogonal * centred).mean(-1) * (scale * inverse)[..., 0])
    size = kernels.pair_means(rows.detach(), gain, SQUARE, 0.0)[:, 1]
    return torch.stack(correlations, 1) * above(size, lag_floor(gain, noise))


def orthogonal_envelope_correlation(
    z: Tensor, *, log: bool = False, absolute: bool = True, noise: Tensor | None = None
) -> Tensor:
    """Envelope correlation without zero-lag leakage.

    ``|z_j|`` is correlated with ``|Im(z_i conj(z_j) / |z_j|)|``, the envelope of the part of z_i
    at right angles to z_j. The result is the mean of the two directions' correlations.

    Parameters
    ----------
    z, noise
        As in :func:`cpcc`.
    log : bool
        As in :func:`envelope_correlation`.
    absolute : bool
        Drops the sign of each direction's correlation before the mean.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` with diagonal 0; from 0 to 1 if ``absolute``, and
        else from -1.

    Notes
    -----
    It needs windows of many seconds. With ``absolute``, chance correlations do not cancel, so
    unrelated channels stay above 0 however many windows are averaged.

    References
    ----------
    Hipp et al. 2012

    Examples
    --------
    Of two channels with the first one's envelope, the mere copy does not count:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.linspace(1, 2, 200) * torch.exp(0.3j * torch.arange(200))
    >>> z = torch.stack([wave, 2 * wave, 1j * wave])
    >>> F.orthogonal_envelope_correlation(z)[0].round(decimals=3)
    tensor([0., 0., 1.])
    """
    check_switch("log", log)
    check_switch("absolute", absolute)
    rows = analytic_rows(z)
    batch, channels, times, _ = rows.shape
    if noise is None:
        noise = rows.new_zeros(())
    noise = noise.expand(z.shape[:-1]).reshape(batch, channels)
    size = 4 * channels * max(times, 2 * channels)
    one_way = _orthogonal_logs if log else _orthogonal
    half = in_chunks(one_way, rows, noise, item_elements=size, recompute=True) / 2
    half = half.abs() if absolute else half
    return (half + half.mT).clamp(-1, 1).reshape(*z.shape[:-1], channels)
