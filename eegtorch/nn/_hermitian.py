"""Layers from complex signals to Hermitian matrices, and from those to features."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegtorch import functional as F
from eegtorch._checks import as_list, check_choice, check_count, check_number
from eegtorch._errors import InputError

_OF_CPCC = ("abs_cpcc", "im_cpcc")
_OF_ANALYTIC = ("abs_cpcc", "im_cpcc", "plv", "ciplv", "ppc", "soft_pli", "wpli", "wpli2_debiased")


class HermitianProjection(nn.Module):
    """Learnable spatial filters that make Hermitian matrices smaller.

    With the filters W, each M of ``(..., bands, channels, channels)`` becomes ``W M W^H`` in
    ``(..., bands, n_filters, n_filters)``. :meth:`signals` applies the same filters to signals.
    They start real and orthonormal, and are free from then on.

    Parameters
    ----------
    n_channels : int
        The size of the input's matrices.
    n_filters : int
        The size of the output's, at most ``n_channels``.
    n_bands : int, optional
        The number of bands, each with filters of its own. With None, one set serves all leading
        axes.
    phases : bool
        Let the filters turn complex, and so delay one channel against another.

    Notes
    -----
    Complex filters can turn coupling without a lag into lagged coupling. After them, imCPCC and
    wPLI are no longer blind to volume conduction; ``phases=False`` keeps them so.

    Examples
    --------
    Filtering the signals or their cross-spectra comes to the same:

    >>> import torch
    >>> from eegtorch import nn
    >>> z = nn.Analytic(160, ["alpha", "beta"])(torch.randn(8, 19, 640))
    >>> project, spectra = nn.HermitianProjection(19, 6, n_bands=2), nn.CrossSpectra()
    >>> project(spectra(z)).shape
    torch.Size([8, 2, 6, 6])
    >>> torch.allclose(project(spectra(z)), spectra(project.signals(z)), atol=1e-5)
    True
    """

    def __init__(
        self, n_channels: int, n_filters: int, n_bands: int | None = None, *, phases: bool = True
    ) -> None:
        super().__init__()
        check_count("n_filters", n_filters, 1)
        check_count("n_channels", n_channels, n_filters)
        check_count("n_bands", 1 if n_bands is None else n_bands, 1)
        start = torch.eye(n_filters, n_channels).repeat(n_bands or 1, 1, 1)
        for filters in start if n_filters < n_channels else ():
            nn.init.orthogonal_(filters)
        self.real = nn.Parameter(start if n_bands else start[0])
        self.imag = nn.Parameter(torch.zeros_like(self.real)) if phases else None

    def _filters(self, x: Tensor) -> Tensor:
        expected = (*self.real.shape[:-2], self.real.shape[-1])
        if x.shape[-len(expected) - 1 : -1] != expected:
            axes = "bands and channels" if len(expected) > 1 else "channels"
            raise InputError(
                f"The projection takes (..., {', '.join(map(str, expected))}, n), for {axes}, "
                f"not {tuple(x.shape)}."
            )
        real = self.real.to(torch.promote_types(x.real.dtype, torch.float32))
        if self.imag is None:
            return real.to(torch.promote_types(real.dtype, x.dtype))
        return torch.complex(real, self.imag.to(real.dtype))

    def signals(self, z: Tensor) -> Tensor:
        """Apply the filters to signals, as ``W z``.

        Parameters
        ----------
        z : Tensor
            ``(..., bands, channels, times)``. Without ``n_bands``, it needs no axis of bands.

        Returns
        -------
        Tensor
            ``(..., bands, n_filters, times)``; complex with ``phases`` or a complex ``z``.
        """
        filters = self._filters(z)
        with F.full_precision(z):
            if filters.ndim == 2:
                return filters @ z.to(filters.dtype)
            # Unlike a broadcast product, this does not copy the filters for each window.
            return torch.einsum("bfc,...bct->...bft", filters, z.to(filters.dtype))

    @F.onnx_ready
    def forward(self, matrices: Tensor) -> Tensor:
        return self.signals(self.signals(matrices).mH)

    def extra_repr(self) -> str:
        return f"n_channels={self.real.shape[-1]}, n_filters={self.real.shape[-2]}"


class CrossSpectra(nn.Module):
    """The cross-spectral matrix of complex signals, which is CPCC before normalising.

    Maps ``(..., channels, times)`` to the Hermitian ``(..., channels, channels)`` with the entries
    ``mean(z_i conj(z_j))`` over time, in the square of the input's unit. For raw windows, see
    :func:`eegtorch.functional.cross_spectra`.

    Examples
    --------
    The second channel is twice as large, and a quarter of a cycle behind:

    >>> import torch
    >>> from eegtorch import nn
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> matrix = nn.CrossSpectra()(torch.stack([wave, -2j * wave]))
    >>> torch.allclose(matrix, torch.tensor([[1, 2j], [-2j, 4]]), atol=1e-4)
    True
    """

    @F.onnx_ready
    def forward(self, z: Tensor) -> Tensor:
        return F.mean_product(z)


class MatrixLog(nn.Module):
    """The logarithm of Hermitian matrices, after shrinkage.

    With :func:`eegtorch.functional.matrix_log`, each M of ``(..., n, n)`` becomes::

        log((1 - shrinkage) * M + shrinkage * trace(M) / n * I)

    Parameters
    ----------
    shrinkage : float
        From 0 to 1: how far M is moved towards the identity of the same trace.

    Notes
    -----
    An average reference leaves one eigenvalue at zero. Its logarithm then shows the ``shrinkage``
    and not the signal.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> matrix = torch.diag(torch.tensor([1.0, 2.0]).exp())
    >>> nn.MatrixLog(shrinkage=0)(matrix).diagonal().round(decimals=3)
    tensor([1., 2.])
    """

    def __init__(self, shrinkage: float = 1e-3) -> None:
        super().__init__()
        check_number("shrinkage", shrinkage, 0, 1)
        self.shrinkage = shrinkage

    @F.onnx_ready
    def forward(self, matrices: Tensor) -> Tensor:
        return F.matrix_log(F.shrink(matrices, self.shrinkage))

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage:g}"


class UpperTriangle(nn.Module):
    """Flatten Hermitian matrices to real vectors of the same norm.

    Complex ``(..., n, n)`` gives ``(..., n * n)``: the real parts of the upper triangle, row by
    row, and then the imaginary parts above the diagonal. Entries off the diagonal are multiplied by
    ``sqrt(2)``. Real symmetric matrices give ``n (n + 1) / 2`` numbers.

    Notes
    -----
    The lower triangle is not read, so half of a directed measure would be lost.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> nn.UpperTriangle()(torch.tensor([[3, 1 + 2j], [1 - 2j, 4]]))
    tensor([3.0000, 1.4142, 4.0000, 2.8284])
    """

    @F.onnx_ready
    def forward(self, matrices: Tensor) -> Tensor:
        return F.upper_triangle(matrices)


class PairMeasures(nn.Module):
    """Pairwise measures of complex signals, with each pair once.

    Maps ``(..., channels, times)`` to ``(..., measures, pairs)``, with the pairs in the order
    (0, 1), (0, 2), ... (1, 2), ... Each measure is the function of that name in
    :mod:`eegtorch.functional`.

    Parameters
    ----------
    measures : sequence of str
        Any of ``"abs_cpcc"``, ``"im_cpcc"``, ``"plv"``, ``"ciplv"``, ``"ppc"``, ``"soft_pli"``,
        ``"wpli"`` and ``"wpli2_debiased"``.

    Examples
    --------
    All three channels are coupled, but only the last has a lag:

    >>> import torch
    >>> from eegtorch import nn
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> z = torch.stack([wave, 2 * wave, 1j * wave])
    >>> nn.PairMeasures(["abs_cpcc", "wpli"])(z).round(decimals=3)
    tensor([[1., 1., 1.],
            [0., 1., 1.]])
    """

    def __init__(self, measures: Sequence[str]) -> None:
        super().__init__()
        self.measures = tuple(as_list(measures))
        for name in self.measures or ("",):
            check_choice("measure of complex signals", name, _OF_ANALYTIC)

    @F.onnx_ready
    def forward(self, z: Tensor) -> Tensor:
        sums, shared_matrices = F.shared_sums(z), {}
        if any(name in _OF_CPCC for name in self.measures):
            shared_matrices = dict(zip(_OF_CPCC, F.cpcc_sizes(sums), strict=True))
        matrices = [
            shared_matrices[m] if m in shared_matrices else getattr(F, m)(sums)
            for m in self.measures
        ]
        places = F.computed_once(F.pair_places, sums.shape[-2], 1, device=matrices[0].device)
        return F.picked(torch.stack(matrices, -3).flatten(-2), places)

    def extra_repr(self) -> str:
        return str(list(self.measures))
