"""Correlations of amplitude envelopes."""

import math

import torch
from torch import Tensor

from eegtorch import kernels
from eegtorch.functional._checks import analytic_rows, ratio, rounding_level
from eegtorch.functional._chunks import in_chunks
from eegtorch.functional._pairs import above, lag_floor, root, with_diagonal
from eegtorch.kernels import SQUARE, full_precision


def _envelopes(rows: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Unit-RMS envelopes less their mean, that mean, and 1 / their SD (0 if they are constant)."""
    real, imag = (rows * gain[..., None, None]).unbind(-1)
    envelope = root(torch.addcmul(real * real, imag, imag))
    mean = envelope.mean(-1, keepdim=True)
    centred = envelope - mean
    spread = root(centred.square().mean(-1, keepdim=True))
    return centred, mean, ratio(torch.ones_like(spread), spread, floor=rounding_level(spread))


def _plain(rows: Tensor) -> Tensor:
    centred, _, inverse = _envelopes(rows, kernels.channel_gain(rows))
    with full_precision(rows):
        half = centred @ centred.mT * (inverse * inverse.mT / (2 * rows.shape[2]))
    return with_diagonal((half + half.mT).clamp(-1, 1), 1)


def envelope_correlation(z: Tensor) -> Tensor:
    """Pearson's correlation of ``|z_i|`` and ``|z_j|``, with diagonal 1; 0 if one is constant."""
    size = 2 * math.prod(z.shape[-2:])
    result = in_chunks(_plain, analytic_rows(z), item_elements=size, recompute=True)
    return result.reshape(*z.shape[:-1], z.shape[-2])


def _orthogonal(rows: Tensor, noise: Tensor) -> Tensor:
    n, gain = rows.shape[1], kernels.channel_gain(rows)
    _, mean, inverse = _envelopes(rows, gain)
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
    half = ratio((joint - first * mean.mT) * inverse.mT, 2 * root(variance * usable)).abs()
    return (half + half.mT).clamp(max=1)


def orthogonal_envelope_correlation(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """Envelope correlation without zero-lag leakage (Hipp et al. 2012), with diagonal 0.

    ``|z_j|`` is correlated with ``|Im(z_i conj(z_j) / |z_j|)|``, the envelope of the part of z_i
    at right angles to z_j. The result is the mean absolute correlation of the two directions.
    """
    rows = analytic_rows(z)
    batch, channels, times, _ = rows.shape
    if noise is None:
        noise = rows.new_zeros(())
    noise = noise.expand(z.shape[:-1]).reshape(batch, channels)
    size = 4 * channels * max(times, 2 * channels)
    result = in_chunks(_orthogonal, rows, noise, item_elements=size, recompute=True)
    return result.reshape(*z.shape[:-1], channels)
