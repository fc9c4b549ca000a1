"""Measures of the lag Im S, where S = z_i conj(z_j). They ignore zero-lag coupling.

``noise`` is each channel's RMS rounding error as ``(..., channels)``; a lag within it counts as 0.
"""

from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.functional._checks import ratio, rounding_level
from eegtorch.functional._pairs import above, lag_floor, pair_means, shared_sums
from eegtorch.kernels import LAG, SIGN, SOFT_SIGN, SQUARE


def _mean_sign(z: Tensor, noise: Tensor | None) -> Tensor:
    sign, size, gain = pair_means(z, SIGN)
    # The sign of NaN is 0, so only `size` carries a NaN sample to the result.
    return (sign + 0 * size.detach()) * above(size, lag_floor(gain, noise))


def pli(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The phase lag index: how consistently one channel of a pair leads.

    With ``S = z_i conj(z_j)`` it is ``|mean(sign(Im S))|`` over time, which ignores coupling at
    zero lag.

    Parameters
    ----------
    z, noise
        As in :func:`cpcc`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` from 0 to 1, with diagonal 0.

    Notes
    -----
    Its gradient is zero; train with :func:`soft_pli`. A tiny lag counts as much as a large one, so
    noise moves it most where the lag is near 0; :func:`wpli` weights by the lag.

    References
    ----------
    Stam et al. 2007

    Examples
    --------
    A channel that leads for three quarters of the time, and then lags:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> leader = torch.cat([1j * wave[:150], -1j * wave[150:]])
    >>> F.pli(torch.stack([leader, wave]))[0, 1]
    tensor(0.5000)
    """
    return _mean_sign(z, noise).abs()


def dpli(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The directed phase lag index: the fraction of the time in which i leads j.

    With ``S = z_i conj(z_j)`` it is ``(1 + mean(sign(Im S))) / 2``.

    Parameters
    ----------
    z, noise
        As in :func:`cpcc`.

    Returns
    -------
    Tensor
        ``(..., channels, channels)`` from 0 to 1; entries (i, j) and (j, i) sum to 1. No preferred
        lead is 0.5, so that is the value on the diagonal and for a flat channel.

    Notes
    -----
    Its gradient is zero. A lead is no proof of influence: a delay of more than half a period looks
    like a lead, and inverting one channel swaps the two.

    References
    ----------
    Stam and van Straaten 2012

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> leader = torch.cat([1j * wave[:150], -1j * wave[150:]])
    >>> F.dpli(torch.stack([leader, wave]))
    tensor([[0.5000, 0.7500],
            [0.2500, 0.5000]])
    """
    return 0.5 + 0.5 * _mean_sign(z, noise)


def soft_pli(z: Tensor, *, softness: float = 0.1, noise: Tensor | None = None) -> Tensor:
    """A phase lag index with gradients.

    With s the sine of the phase difference, ``(1 + softness) s / (softness + |s|)`` replaces the
    ``sign(s)`` of :func:`pli`.

    Parameters
    ----------
    z, noise
        As in :func:`cpcc`.
    softness : float
        Above 0: the size of s at which a sample counts about half. As it goes to 0, the result
        tends to :func:`pli`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` from 0 to 1, with diagonal 0.

    Notes
    -----
    A steady lag gives 1 only at 90 degrees, so its values are not those of published PLIs.

    Examples
    --------
    A steady lag with a sine of 0.8:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> z = torch.stack([(3 + 4j) * wave, wave])
    >>> [round(F.soft_pli(z, softness=k)[0, 1].item(), 3) for k in (1, 0.1, 0.001)]
    [0.889, 0.978, 1.0]
    """
    if not softness > 0:
        raise InputError(f"softness must be above 0, not {softness!r}; pli is the hard form.")
    sign, size, gain = pair_means(z, SOFT_SIGN, phase_only=True, softness=softness)
    return sign.abs() * (1 + softness) * above(size, lag_floor(gain, noise))


def wpli(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The weighted phase lag index: :func:`pli` with each sample weighted by its lag.

    With ``S = z_i conj(z_j)`` it is ``|sum Im S| / sum |Im S|`` over time, which ignores coupling
    at zero lag.

    Parameters
    ----------
    z, noise
        As in :func:`cpcc`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` from 0 to 1, with diagonal 0.

    Notes
    -----
    Any steady lag gives 1, however small, so an amplifier's sampling skew can pass for coupling.
    Unrelated channels score above 0, the more so the shorter the window and the narrower the band.

    References
    ----------
    Vinck et al. 2011

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> F.wpli(torch.stack([wave, 1j * wave, 2 * wave]))[0]
    tensor([0., 1., 0.])
    """
    lag, size, gain = pair_means(z, LAG)
    if noise is not None:
        size = size * above(size, lag_floor(gain, noise))
    return ratio(lag.abs(), size, floor=rounding_level(size))


def wpli2_debiased(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The square of :func:`wpli`, less its bias.

    With ``L = Im(z_i conj(z_j))`` and sums over time::

        ((sum L)^2 - sum L^2) / ((sum |L|)^2 - sum L^2)

    Parameters
    ----------
    z, noise
        As in :func:`cpcc`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` up to 1, with diagonal 0. It can be negative, though
        only slightly if there are many samples.

    Notes
    -----
    The correction assumes independent samples. Those of a band-passed window are not, so it removes
    little bias there; with :func:`across_trials` it removes it.

    References
    ----------
    Vinck et al. 2011

    Examples
    --------
    Unrelated channels with twenty independent samples each:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> z = torch.randn(2000, 2, 20, dtype=torch.complex64)
    >>> F.wpli(z)[:, 0, 1].square().mean().round(decimals=1)
    tensor(0.1000)
    >>> F.wpli2_debiased(z)[:, 0, 1].mean().abs() < 0.02
    tensor(True)
    """
    sums = shared_sums(z)
    lag, size, gain = pair_means(sums, LAG)
    self_products = pair_means(sums, SQUARE)[0] / z.shape[-1]
    return ratio(
        lag * lag - self_products,
        (size * size - self_products) * above(size, lag_floor(gain, noise)),
    )
