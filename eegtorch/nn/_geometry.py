"""The Hermitian tangent space as a layer on raw windows."""

from typing import Self

import torch
from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.functional import (
    ENDS,
    Bands,
    band_cross_spectra,
    mean_eigenvalue,
    tangent_space,
    unit_trace,
)
from eegtorch.nn._front import BandLayer
from eegtorch.nn._precision import PreciseBuffers


class TangentSpace(BandLayer, PreciseBuffers):
    """Map raw ``(..., channels, times)`` to real ``(..., bands, channels * channels)`` features.

    Each band's cross-spectra go through :func:`eegtorch.functional.tangent_space`. The reference
    is the mean that :meth:`calibrate` stores; until then it is the identity of each matrix's trace.
    The other keywords are those of :class:`Connectivity`.

    >>> x = torch.randn(20, 6, 640)
    >>> TangentSpace(160, ["alpha", "beta"], 6).calibrate(x)(x).shape
    torch.Size([20, 2, 36])
    """

    reference: Tensor

    def __init__(
        self,
        sfreq: float,
        bands: Bands,
        n_channels: int,
        *,
        shrinkage: float = 1e-3,
        learn_bands: bool = False,
        n_filters: int | None = None,
        ends: str = "match",
    ) -> None:
        super().__init__(
            sfreq, bands, learn_bands=learn_bands, n_channels=n_channels, n_filters=n_filters
        )
        check_choice("ends", ends, ENDS)
        self.n_channels, self.shrinkage, self.ends = n_channels, shrinkage, ends
        size = n_filters or n_channels
        # As real numbers, which `.to(dtype)` and every file format handle.
        self.register_buffer("reference", torch.zeros(len(self.bands), size, size, 2))

    def _cross_spectra(self, x: Tensor) -> Tensor:
        signals = self._signals(x, self.ends)
        if x.shape[-2] != self.n_channels:
            raise InputError(
                f"The layer takes {self.n_channels} channels, but the input has {x.shape[-2]}."
            )
        return band_cross_spectra(signals)

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        """Take the reference from these unlabelled windows, such as one subject's."""
        mean = self._cross_spectra(x).reshape(-1, *self.reference.shape[:-1]).mean(0)
        if not (mean_eigenvalue(mean) > 0).all():
            raise InputError("Calibration needs one or more windows that are finite and not flat.")
        self.reference.copy_(torch.view_as_real(mean))
        return self

    def forward(self, x: Tensor) -> Tensor:
        matrices = self._cross_spectra(x)
        reference = torch.view_as_complex(self.reference.to(matrices.real.dtype))
        size = mean_eigenvalue(reference)
        # Without a branch on the buffer's value, which would stall a GPU and break a graph.
        unset = size == 0
        identity = torch.eye(reference.shape[-1], dtype=size.dtype, device=size.device)
        matrices = torch.where(unset, unit_trace(matrices), matrices)
        return tangent_space(matrices, reference + unset * identity, shrinkage=self.shrinkage)
