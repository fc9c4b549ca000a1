"""Thomson's adaptive weights, which turn down the tapers that leak where a spectrum is weak."""

import math

import torch
from torch import Tensor

from eegtorch.functional import ratio

# mne-connectivity's rule for stopping, as the weights still move a little there.
_MOST_STEPS, _SETTLED = 250, 1e-10
_ELEMENTS_AT_ONCE = 2**17


def _mean_by(weights: Tensor, powers: Tensor) -> Tensor:
    squares = weights.square()
    return ratio(2 * (squares * powers).sum(1, keepdim=True), squares.sum(1, keepdim=True))


def _weights(powers: Tensor, variance: Tensor, inside: Tensor) -> tuple[Tensor, bool]:
    """For ``(rows, tapers, bins)``, and whether all settled. Each row stops when it has."""
    settled_weights = torch.empty_like(powers)
    rows = torch.arange(len(powers), device=powers.device)
    # A flat row has no variance; any will do, to give it weights of zero.
    leaked = (1 - inside) / inside.sqrt() * variance.masked_fill(variance == 0, 1)
    spectrum, last = _mean_by(inside[None, :2].sqrt(), powers[:, :2]), torch.zeros_like(powers)
    for _ in range(_MOST_STEPS):
        weights = spectrum / torch.addcmul(leaked, inside.sqrt(), spectrum)
        is_moving = last.sub_(weights).square_().mean(1).amax(1) >= _SETTLED
        if not is_moving.all():
            settled_weights[rows[~is_moving]] = weights[~is_moving]
            moving = is_moving.nonzero()[:, 0]
            if not len(moving):
                return settled_weights, True
            rows, powers, leaked, weights = (
                values.index_select(0, moving) for values in (rows, powers, leaked, weights)
            )
        spectrum, last = _mean_by(weights, powers), weights
    settled_weights[rows] = last
    return settled_weights, False


def adaptively_weighted(z: Tensor, inside: Tensor, bins: Tensor) -> Tensor:
    """The ``bins`` of a whole spectrum ``(bins, signals, epochs, tapers)``, weighted anew.

    ``inside`` are the tapers' concentrations, by which ``z`` is weighted so far.
    """
    from mne.utils import warn

    inside, z = inside[:, None], z.permute(2, 1, 3, 0)
    fixed = (2 * inside / inside.sum()).sqrt()
    weighted, has_settled = z.new_empty(*z.shape[:3], len(bins)), True
    step = max(_ELEMENTS_AT_ONCE // weighted[0].numel(), 1) if z.is_cpu else len(z)
    for block, out in zip(z.split(step), weighted.split(step), strict=True):
        powers = torch.addcmul(block.real * block.real, block.imag, block.imag)
        variance = torch.trapezoid(powers.sum(2)).reshape(-1, 1, 1) / (2 * z.shape[-1])
        chosen = powers[..., bins].flatten(0, 1) / fixed**2
        weights, settled = _weights(chosen, variance, inside)
        weights = ratio(weights, weights.square().sum(1, keepdim=True).sqrt())
        torch.mul(block[..., bins], (weights * (math.sqrt(2) / fixed)).view(out.shape), out=out)
        has_settled &= settled
    if not has_settled:
        warn(f"The tapers' adaptive weights did not converge in {_MOST_STEPS} steps.")
    return weighted.permute(3, 1, 0, 2)
