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
    onnx_ready,
    tangent_space,
    unit_trace,
)
from eegtorch.nn._front import BandLayer
from eegtorch.nn._precision import PreciseBuffers


class TangentSpace(BandLayer, PreciseBuffers):
    """Each band's cross-spectra, as real features in the tangent space at a reference.

    Maps ``(..., channels, times)`` to ``(..., bands, n * n)``, where n is ``n_filters`` or else
    ``n_channels``. See :func:`eegtorch.functional.cross_spectra` and
    :func:`eegtorch.functional.tangent_space` for the formulas. The reference is the mean that
    :meth:`calibrate` stores; until then it is the identity of each matrix's trace.

    Parameters
    ----------
    sfreq, bands, learn_bands, n_filters, ends
        As in :class:`Connectivity`.
    n_channels : int
        The number of channels in the input.
    shrinkage : float
        From 0 to 1: how far each matrix and the reference are moved towards the identity of the
        same trace, which makes them invertible.

    Notes
    -----
    Training does not update the reference, so calibrate again once the bands or filters have moved.
    After calibration the features depend on the input's unit, which must stay the same.

    Examples
    --------
    A window that is its own reference lies at the origin:

    >>> import torch
    >>> from eegtorch import nn
    >>> x = torch.randn(1, 6, 640)
    >>> features = nn.TangentSpace(160, ["alpha", "beta"], 6).calibrate(x)(x)
    >>> features.shape, bool(features.abs().max() < 1e-4)
    (torch.Size([1, 2, 36]), True)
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
        mixed = None if n_filters is None else n_channels
        super().__init__(
            sfreq, bands, learn_bands=learn_bands, n_channels=mixed, n_filters=n_filters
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
        """Take the mean cross-spectra of unlabelled windows as the reference.

        Parameters
        ----------
        x : Tensor
            Raw ``(..., channels, times)``, such as one subject's windows of all classes.

        Returns
        -------
        Self
            The layer.
        """
        mean = self._cross_spectra(x).reshape(-1, *self.reference.shape[:-1]).mean(0)
        if not (mean_eigenvalue(mean) > 0).all():
            raise InputError("Calibration needs one or more windows that are finite and not flat.")
        self.reference.copy_(torch.view_as_real(mean))
        return self

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        matrices = self._cross_spectra(x)
        reference = torch.view_as_complex(self.reference.to(matrices.real.dtype))
        size = mean_eigenvalue(reference)
        # Without a branch on the buffer's value, which would stall a GPU and break a graph.
        unset = size == 0
        identity = torch.eye(reference.shape[-1], dtype=size.dtype, device=size.device)
        matrices = torch.where(unset, unit_trace(matrices), matrices)
        return tangent_space(matrices, reference + unset * identity, shrinkage=self.shrinkage)
