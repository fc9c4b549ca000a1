"""Measures that are Hermitian matrix products. Below, S = z_i conj(z_j) and sums run over time.

``noise``, where a measure takes it, is each channel's RMS rounding error as ``(..., channels)``.
It widens the margin within which two channels count as proportional.
"""

import math

import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device
from eegtorch.functional._checks import check_analytic, identity, ratio
from eegtorch.functional._chunks import in_chunks
from eegtorch.functional._pairs import (
    SharedSums,
    lag_floor,
    magnitude,
    not_proportional,
    own_floor,
    pair_means,
    pooled,
    root,
    shared_sums,
)
from eegtorch.kernels import PRODUCT, correlations, full_precision, with_diagonal


def _correlations(z: Tensor | SharedSums, noise: Tensor | None, sizes: bool) -> Tensor:
    sums = shared_sums(z)
    means, gain = sums.planes(PRODUCT), sums.gain
    batch, channels = math.prod(gain.shape[:-1]), gain.shape[-1]
    floor = own_floor(gain, noise).detach().to(gain.dtype).reshape(batch, channels)
    matrices = correlations(means.reshape(batch, 2, channels, channels), floor, sizes)
    return matrices.reshape(*gain.shape, channels, 2)


def cpcc_sizes(z: Tensor | SharedSums, noise: Tensor | None = None) -> tuple[Tensor, ...]:
    """absCPCC and imCPCC."""
    return _correlations(z, noise, True).unbind(-1)


def cpcc(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The complex Pearson correlation coefficient (CPCC) of each pair of channels.

    With ``S = z_i conj(z_j)`` and sums over time::

        CPCC = sum S / sqrt(sum |z_i|^2 sum |z_j|^2)

    No mean is removed. Its size is the strength of the coupling, and its angle the phase by which
    i leads j.

    Parameters
    ----------
    z : Tensor
        Complex ``(..., channels, times)``, in any unit, as from :func:`analytic`.
    noise : Tensor, optional
        Each channel's RMS rounding error as ``(..., channels)``, in the unit of ``z``. It widens
        the margin within which a lag counts as none. Give it if a large offset was filtered out in
        float32; :func:`connectivity` does so itself.

    Returns
    -------
    Tensor
        Complex Hermitian ``(..., channels, channels)`` with diagonal 1. The imaginary part of entry
        (i, j) is positive when i leads j.

    Notes
    -----
    Samples count by their amplitude, so one large artefact can set the value.

    References
    ----------
    Šverko et al. 2022a

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> F.cpcc(torch.stack([(3 + 4j) * wave, wave]))[0, 1]
    tensor(0.6000+0.8000j)
    """
    return torch.view_as_complex(_correlations(z, noise, False))


def abs_cpcc(z: Tensor) -> Tensor:
    """The size of :func:`cpcc`, ``|CPCC|``: coupling at any lag.

    Parameters
    ----------
    z : Tensor
        As in :func:`cpcc`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` from 0 to 1, with diagonal 1.

    Notes
    -----
    It includes volume conduction and a shared reference, so neighbouring electrodes score high
    without any interaction. :func:`im_cpcc` leaves those out.

    References
    ----------
    Šverko et al. 2022a

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> F.abs_cpcc(torch.stack([wave, 2 * wave, 1j * wave]))[0].round(decimals=3)
    tensor([1., 1., 1.])
    """
    return cpcc_sizes(z)[0].clone()


def im_cpcc(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The size of the imaginary part of :func:`cpcc`, ``|Im CPCC|``: lagged coupling only.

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
    It follows the sine of the lag as well as the strength, so true coupling at 0 or 180 degrees
    gives 0. Volume conduction cannot create it, but does change its size.

    References
    ----------
    Šverko et al. 2022a

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> F.im_cpcc(torch.stack([wave, 2 * wave, (3 + 4j) * wave, 1j * wave]))[0]
    tensor([0.0000, 0.0000, 0.8000, 1.0000])
    """
    return cpcc_sizes(z, noise)[1].clone()


def plv(z: Tensor) -> Tensor:
    """The phase locking value: how steady a phase difference is, whatever the amplitudes.

    With ``S = z_i conj(z_j)`` it is ``|mean(S / |S|)|`` over time.

    Parameters
    ----------
    z : Tensor
        As in :func:`cpcc`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` from 0 to 1, with diagonal 1.

    Notes
    -----
    It includes volume conduction. Unrelated channels score above 0, the more so the shorter the
    window and the narrower the band.

    References
    ----------
    Lachaux et al. 1999

    Examples
    --------
    A phase difference that turns round for a quarter of the time:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> other = torch.cat([wave[:150], -9 * wave[150:]])
    >>> F.plv(torch.stack([wave, other]))[0, 1]
    tensor(0.5000)
    """
    imag, real, _ = pair_means(z, PRODUCT, phase_only=True)
    return with_diagonal(magnitude(real, imag), 1)


def _room(real: Tensor, lag: Tensor) -> Tensor:
    """The most that the square of a normalised product's imaginary part can be."""
    # |P| is at most 1, which rounding can undo when Re P is close to 1.
    return torch.maximum(1 - real * real, lag * lag)


def ciplv(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The corrected imaginary phase locking value: :func:`plv` without its part at zero lag.

    With ``S = z_i conj(z_j)`` and ``P = mean(S / |S|)`` it is ``|Im P| / sqrt(1 - (Re P)^2)``.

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
    Any perfectly steady lag gives 1, however small. So for channels that are nearly alike, a slight
    delay such as an amplifier's sampling skew can give a high value.

    References
    ----------
    Bruña et al. 2018

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> F.ciplv(torch.stack([wave, 2 * wave, (3 + 4j) * wave]))[0].round(decimals=3)
    tensor([0., 0., 1.])
    """
    imag, real, gain = pair_means(z, PRODUCT, phase_only=True)
    lag = imag.abs() * not_proportional(real, imag, lag_floor(gain, noise))
    return ratio(lag, root(_room(real, lag)))


def ppc(z: Tensor) -> Tensor:
    """Pairwise phase consistency: the square of :func:`plv`, less its bias.

    Over n samples it is ``(n PLV^2 - 1) / (n - 1)``.

    Parameters
    ----------
    z : Tensor
        As in :func:`cpcc`.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` from ``-1 / (n - 1)`` to 1, with diagonal 1.

    Notes
    -----
    The correction assumes independent samples. Those of a band-passed window are not, so it removes
    little bias there; with :func:`across_trials` it removes it. It includes volume conduction.

    References
    ----------
    Vinck et al. 2010

    Examples
    --------
    Unrelated channels with ten independent samples each:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> z = torch.randn(2000, 2, 10, dtype=torch.complex64)
    >>> F.plv(z)[:, 0, 1].square().mean().round(decimals=1)
    tensor(0.1000)
    >>> F.ppc(z)[:, 0, 1].mean().abs() < 0.01
    tensor(True)
    """
    imag, real, gain = pair_means(z, PRODUCT, phase_only=True)
    n, live = z.shape[-1], gain.sign()
    square = torch.addcmul(real * real, imag, imag).clamp(max=1)
    return with_diagonal((n * square - live[..., :, None] * live[..., None, :]) / (n - 1), 1)


def lagged_coherence(z: Tensor, *, noise: Tensor | None = None) -> Tensor:
    """The coherence that is left once the part without lag is regressed out.

    With C the :func:`cpcc` it is ``(Im C)^2 / (1 - (Re C)^2)``, which does not change when either
    channel leaks into the other.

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
    It misses true coupling at zero lag, and leakage from a third source does change it.

    References
    ----------
    Pascual-Marqui 2007

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> a, own = torch.randn(2, 500, dtype=torch.complex64)
    >>> b = 1j * a + own
    >>> clean, leaky = torch.stack([a, b]), torch.stack([a + 0.5 * b, b + 0.3 * a])
    >>> torch.allclose(F.lagged_coherence(clean), F.lagged_coherence(leaky), atol=1e-4)
    True
    """
    real, lag = _correlations(z, noise, False).unbind(-1)
    return ratio(lag * lag, _room(real, lag))


def exact_products(z: Tensor) -> Tensor:
    """``sum z_i conj(z_j)`` in double precision, for the measures that invert it."""
    check_analytic(z)

    def products(some: Tensor) -> Tensor:
        wide = some.to(torch.complex128, memory_format=torch.contiguous_format)
        with full_precision(wide):
            return wide @ wide.mH

    batch, (channels, samples) = math.prod(z.shape[:-2]), z.shape[-2:]
    flat = z.reshape(batch, channels, samples)
    matrices = in_chunks(products, flat, item_elements=2 * channels * samples)
    return matrices.reshape(*z.shape[:-1], channels)


def partial_coherence(z: Tensor, *, cutoff: float = 0.01) -> Tensor:
    """The squared coherence of two channels once all others are regressed out.

    With P the inverse of the :func:`cpcc` matrix it is ``|P_ij|^2 / (P_ii P_jj)``.

    Parameters
    ----------
    z : Tensor
        As in :func:`cpcc`.
    cutoff : float
        From 0 to below 1. The inverse takes each eigenvalue l to ``l / (l^2 + cutoff^2)``, and so
        drops what is all but absent. With 0 it is exact, and the average reference would make every
        pair 1.

    Returns
    -------
    Tensor
        Symmetric ``(..., channels, channels)`` with diagonal 1.

    Notes
    -----
    Only the channels given are regressed out, so a source that none of them records still links a
    pair. Two unrelated channels that both feed a third come out linked.

    Examples
    --------
    In a chain, the middle explains all that the ends share:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> z = torch.randn(3, 4000, dtype=torch.complex64).cumsum(0)
    >>> (F.partial_coherence(z).triu(1) > 0.1).nonzero().tolist()
    [[0, 1], [1, 2]]
    """
    if not 0 <= cutoff < 1:
        raise InputError(f"cutoff must be from 0 to below 1, not {cutoff!r}.")
    z = pooled(z)
    device, z = z.device, to_wide_device(z)
    sound = z.isfinite().all(-1, keepdim=True)
    products = exact_products(torch.where(sound, z, 0))
    scale = torch.nn.functional.threshold(products.real.diagonal(0, -2, -1), 0.0, torch.inf).rsqrt()
    eye = identity(products.real)
    weights = scale[..., :, None] * scale[..., None, :] * (1 - eye)
    shifted = products * weights + torch.complex(eye, eye * max(cutoff, 1e-7))
    inverse = torch.linalg.inv_ex(shifted).inverse
    inverse = inverse + inverse.mH
    diagonal = inverse.real.diagonal(0, -2, -1)
    half = (inverse.real.square() + inverse.imag.square()) / (
        diagonal[..., :, None] * diagonal[..., None, :]
    )
    broken = torch.where(sound, 0.0, torch.nan)
    values = ((half + half.mT) / 2 + broken + broken.mT).to(z.real.dtype)
    return with_diagonal(back_on(device, values), 1)
