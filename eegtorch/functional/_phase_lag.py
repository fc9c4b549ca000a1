"""Measures of the lag Im S, where S = z_i conj(z_j). They ignore zero-lag coupling.

``noise`` is each channel's RMS rounding error as ``(..., channels)``; a lag within it counts as 0.
"""

from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.functional._checks import ratio, rounding_level
from eegtorch.functional._pairs import above, lag_floor, pair_means
from eegtorch.kernels import LAG, SIGN, SOFT_SIGN, SQUARE


def _mean_sign(z: Tensor, noise: Tensor | None) -> Tensor:
    sign, size, gain = pair_means(z, SIGN)
    # The sign of NaN is 0, so only `size` carries a NaN sample to the result.
    return (sign + 0 * size.detach()) * above(size, lag_floor(gain, noise))


def pli(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """Phase lag index, ``|mean(sign(Im S))|``, with diagonal 0.

    Its gradient is zero; train with :func:`soft_pli`.
    """
    return _mean_sign(z, noise).abs()


def dpli(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """Directed PLI: the share of time in which i leads j. Its gradient is zero.

    No preferred lead is 0.5, so that is the value on the diagonal and for a flat channel.
    """
    return 0.5 + 0.5 * _mean_sign(z, noise)


def soft_pli(z: Tensor, *, softness: float = 0.1, noise: Tensor | None = None) -> Tensor:
    """A PLI with gradients, which tends to :func:`pli` as ``softness`` goes to 0.

    With s the sine of the phase difference, ``(1 + softness) s / (softness + |s|)`` replaces
    ``sign(s)``.
    """
    if not softness > 0:
        raise InputError(f"softness must be above 0, not {softness!r}; pli is the hard form.")
    sign, size, gain = pair_means(z, SOFT_SIGN, phase_only=True, softness=softness)
    return sign.abs() * (1 + softness) * above(size, lag_floor(gain, noise))


def wpli(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """Weighted phase lag index, ``|sum Im S| / sum |Im S|``, with diagonal 0.

    >>> import torch
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> wpli(torch.stack([wave, 1j * wave, 2 * wave]))[0]
    tensor([0., 1., 0.])
    """
    lag, size, gain = pair_means(z, LAG)
    if noise is not None:
        size = size * above(size, lag_floor(gain, noise))
    return ratio(lag.abs(), size, floor=rounding_level(size))


def wpli2_debiased(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """Debiased squared wPLI, with diagonal 0. It can be slightly negative.

    With L = Im S it is ``((sum L)^2 - sum L^2) / ((sum |L|)^2 - sum L^2)``.
    """
    lag, size, gain = pair_means(z, LAG)
    own = pair_means(z, SQUARE)[0] / z.shape[-1]
    return ratio(lag * lag - own, (size * size - own) * above(size, lag_floor(gain, noise)))
