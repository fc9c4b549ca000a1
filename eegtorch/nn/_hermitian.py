"""Layers from complex signals to Hermitian matrices, and from those to features."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegtorch import functional as F
from eegtorch._checks import as_list, check_choice, check_count, check_number
from eegtorch._errors import InputError

_OF_ANALYTIC = ("abs_cpcc", "im_cpcc", "plv", "ciplv", "ppc", "soft_pli", "wpli", "wpli2_debiased")


class HermitianProjection(nn.Module):
    """Learnable filters W: ``(..., bands, channels, channels)`` M to the smaller ``W M W^H``.

    :meth:`signals` applies the same filters to signals. Each of ``n_bands`` has filters of its own;
    with None, one set serves all leading axes. They start real and orthonormal. With ``phases``
    they can turn complex, and so delay one channel against another.

    >>> matrices = F.cross_spectra(torch.randn(8, 19, 640), 160, ["alpha", "beta"])
    >>> HermitianProjection(19, 6, n_bands=2)(matrices).shape
    torch.Size([8, 2, 6, 6])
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
            raise InputError(
                f"The projection takes (..., {', '.join(map(str, expected))}, n), for "
                f"{'bands and ' * (len(expected) - 1)}channels, not {tuple(x.shape)}."
            )
        real = self.real.to(torch.promote_types(x.real.dtype, torch.float32))
        if self.imag is None:
            return real.to(torch.promote_types(real.dtype, x.dtype))
        return torch.complex(real, self.imag.to(real.dtype))

    def signals(self, z: Tensor) -> Tensor:
        """``W z`` for ``(..., bands, channels, times)``."""
        filters = self._filters(z)
        with F.full_precision(z):
            if filters.ndim == 2:
                return filters @ z.to(filters.dtype)
            # Unlike a broadcast product, this does not copy the filters for each window.
            return torch.einsum("bfc,...bct->...bft", filters, z.to(filters.dtype))

    def forward(self, matrices: Tensor) -> Tensor:
        return self.signals(self.signals(matrices).mH)

    def extra_repr(self) -> str:
        return f"n_channels={self.real.shape[-1]}, n_filters={self.real.shape[-2]}"


class CrossSpectra(nn.Module):
    """Complex ``(..., channels, times)`` to the Hermitian ``mean(z z^H)``: unnormalised CPCC."""

    def forward(self, z: Tensor) -> Tensor:
        return F.mean_product(z)


class MatrixLog(nn.Module):
    """The logarithm of Hermitian matrices, after ``shrinkage`` towards the identity of equal trace.

    >>> MatrixLog(0)(torch.eye(2))
    tensor([[0., 0.],
            [0., 0.]])
    """

    def __init__(self, shrinkage: float = 1e-3) -> None:
        super().__init__()
        check_number("shrinkage", shrinkage, 0, 1)
        self.shrinkage = shrinkage

    def forward(self, matrices: Tensor) -> Tensor:
        return F.matrix_log(F.shrink(matrices, self.shrinkage))

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage:g}"


class UpperTriangle(nn.Module):
    """Hermitian ``(..., n, n)`` as ``n * n`` real numbers with the same norm.

    Real symmetric matrices give ``n (n + 1) / 2``.
    """

    def forward(self, matrices: Tensor) -> Tensor:
        return F.upper_triangle(matrices)


class PairMeasures(nn.Module):
    """Complex ``(..., channels, times)`` to ``(..., measures, pairs)``, each pair once.

    >>> z = F.analytic(torch.randn(8, 6, 640), 160, ["alpha"])
    >>> PairMeasures(["abs_cpcc", "wpli"])(z).shape
    torch.Size([8, 1, 2, 15])
    """

    def __init__(self, measures: Sequence[str]) -> None:
        super().__init__()
        self.measures = tuple(as_list(measures))
        for name in self.measures or ("",):
            check_choice("measure of complex signals", name, _OF_ANALYTIC)

    def forward(self, z: Tensor) -> Tensor:
        size = z.shape[-2]
        rows, columns = torch.triu_indices(size, size, 1, device=z.device)

        def upper(name: str) -> Tensor:
            return getattr(F, name)(z).flatten(-2).index_select(-1, rows * size + columns)

        found = {}
        if {"abs_cpcc", "im_cpcc"} <= set(self.measures):  # one product serves both
            cpcc = upper("cpcc")
            found = {"abs_cpcc": cpcc.abs(), "im_cpcc": cpcc.imag.abs()}
        return torch.stack([found[m] if m in found else upper(m) for m in self.measures], -2)

    def extra_repr(self) -> str:
        return str(list(self.measures))
