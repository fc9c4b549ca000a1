"""Global field synchronization."""

import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.functional._bands import Band, Bands, resolve_bands
from eegtorch.functional._checks import ratio, real_signal
from eegtorch.functional._pairs import magnitude
from eegtorch.functional._spectra.welch import segment_length, segment_spectra, weighted_bins


def band_gfs(
    x: Tensor, sfreq: float, bands: tuple[Band, ...], n_per_seg: int | None, edges: Tensor | None
) -> Tensor:
    if x.shape[-2] < 3:
        raise InputError(f"GFS needs 3 or more channels (with 2 it is 1), not {x.shape[-2]}.")
    n = segment_length(x, sfreq, n_per_seg, "boxcar")
    bins = weighted_bins(bands, sfreq, n, edges, x)
    # Subtracting, rather than averaging, first makes identical or flat channels exactly zero.
    x = x - x[..., :1]
    x = x - x[..., :1, :]
    peak = x.detach().abs().amax((-2, -1), keepdim=True)
    stop = max([span.stop for span, _ in bins])
    points = segment_spectra(x / peak.masked_fill(peak == 0, 1), x.new_ones(n), False, slice(stop))
    points = points - points.mean(-3, keepdim=True)
    real, imag = points.real, points.imag
    xx, yy, xy = (real * real).sum(-3), (imag * imag).sum(-3), (real * imag).sum(-3)
    # For a 2 x 2 covariance, l1 + l2 = xx + yy and l1 - l2 = |(xx - yy, 2 xy)|.
    by_bin = magnitude(ratio(xx - yy, xx + yy), ratio(2 * xy, xx + yy)).mean(-2)
    return torch.stack([(by_bin[..., span] * w).sum(-1) / w.sum() for span, w in bins], -1)


def gfs(x: Tensor, sfreq: float, bands: Bands, *, n_per_seg: int | None = None) -> Tensor:
    """Global field synchronization: how far all channels share one phase axis.

    In each untapered segment and bin, the channels' Fourier coefficients are points in the plane.
    With the eigenvalues of their covariance, GFS is ``|l1 - l2| / (l1 + l2)``. It is averaged over
    the segments, which overlap by half, and over a band's bins.

    Parameters
    ----------
    x, sfreq, bands
        As in :func:`analytic`, with 3 channels or more.
    n_per_seg : int, optional
        The samples in a segment; by default 2 s, or the whole signal if that is shorter.

    Returns
    -------
    Tensor
        ``(..., bands)`` from 0 to 1.

    Notes
    -----
    The channels need one common reference, never the local average. A single source gives 1 by
    volume conduction alone, and unrelated channels score higher the fewer they are.

    References
    ----------
    Koenig et al. 2001

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.gfs(torch.randn(19, 1) * torch.randn(640), 160, "alpha").round(decimals=3)
    tensor([1.])
    """
    return band_gfs(real_signal(x), sfreq, resolve_bands(bands, sfreq), n_per_seg, None)
