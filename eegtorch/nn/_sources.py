"""Regions of the cortex in the place of electrodes."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from eegtorch._channels import component_names
from eegtorch._checks import check_choice, check_count
from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device
from eegtorch._wording import LOG, listed
from eegtorch.anatomy import ENOUGH_ELECTRODES, FEW_ELECTRODES, lead_field
from eegtorch.functional import (
    SOURCE_METHODS,
    eloreta_regions,
    full_precision,
    lcmv_regions,
    real_signal,
)
from eegtorch.nn._precision import PreciseBuffers

_VALUES_IN_CACHE = 2**16


class SourceProjection(PreciseBuffers):
    """The signals of the cortex's regions, from those of the electrodes.

    Maps ``(..., channels, times)`` under any common reference to
    ``(..., components * regions, times)``: each region's first component, then each one's second,
    and so on. It has no parameters and the regions are the same on any cap, so one network can
    follow a layer for each cap.

    Parameters
    ----------
    ch_names : sequence of str
        The input's electrodes. One that the head has no place for is left out, with a warning.
    method : {"lcmv", "eloreta"}
        :func:`eegtorch.functional.lcmv_filters`, with each dipole scaled to the RMS potential that
        it causes at the electrodes, and then each region's principal components; or
        :func:`eegtorch.functional.eloreta_filters`, which depend on no data, and the patterns of
        each region that reach the scalp best.
    components : int
        The signals for each region: 1 for measures of pairs, 3 for :class:`GroupConnectivity`.
    reg : float, optional
        The regularisation; by default 0.05 for LCMV and 1/9 for eLORETA.
    forward : mne.Forward or path, optional
        Your own forward model, instead of the template head.
    regions : str, path or sequence of str, optional
        As in :class:`eegtorch.data.Preprocessing`; by default the 68 of Desikan and Killiany.
    locations : mapping of str to ndarray, optional
        Positions for electrodes without 10-05 names, as in :class:`eegtorch.data.Recording`.

    Attributes
    ----------
    region_names : list of str
        The regions in order, such as ``"precentral-lh"``.
    output_names : list of str
        A name for each row of the result.
    groups : dict of str to list of int
        Each region's rows, for :class:`GroupConnectivity`.

    Notes
    -----
    Until :meth:`calibrate` fixes it, the beamformer is fitted to each window, and gradients pass
    through that fit. Windows then differ in their filters too, and short ones give poor filters.
    The first use of the template takes some seconds, after which it is cached.

    References
    ----------
    Pellegrini et al. 2023; Desikan et al. 2006

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> x = torch.randn(2, 6, 640)
    >>> regions = nn.SourceProjection(["F3", "F4", "C3", "C4", "O1", "O2"]).calibrate(x)
    >>> torch.nn.Sequential(regions, nn.Connectivity("wpli", 160, "alpha"))(x).shape
    torch.Size([2, 1, 68, 68])
    >>> regions.region_names[:2]
    ['bankssts-lh', 'bankssts-rh']
    """

    rows: Tensor
    fixed: Tensor

    def __init__(
        self,
        ch_names: Sequence[str],
        method: str = "lcmv",
        *,
        components: int = 1,
        reg: float | None = None,
        forward: Any = None,
        regions: str | os.PathLike[str] | Sequence[str] | None = None,
        locations: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        super().__init__()
        check_choice("method", method, SOURCE_METHODS)
        check_count("components", components, 1)
        self.ch_names = [str(name) for name in ch_names]
        if len(set(self.ch_names)) < len(self.ch_names):
            raise InputError(
                f"ch_names must name each electrode once, not {listed(self.ch_names)}."
            )
        forward, chosen = (
            os.fspath(given) if isinstance(given, os.PathLike) else given
            for given in (forward, regions)
        )
        field = self._field = lead_field(self.ch_names, locations or {}, forward, chosen)
        if unplaced := [name for name in self.ch_names if name not in field.electrodes]:
            LOG.warning(
                "The head model has no place for %s, so regions do without.", listed(unplaced)
            )
        if len(field.electrodes) < ENOUGH_ELECTRODES:
            LOG.warning("%s", FEW_ELECTRODES)
        self.method, self.components, self.reg = method, components, reg
        self.region_names = list(field.regions)
        self.output_names = component_names(field.regions, components)
        rows = range(len(self.output_names))
        self.groups = {
            name: [*rows[k :: len(field.regions)]] for k, name in enumerate(field.regions)
        }
        used = [self.ch_names.index(name) for name in field.electrodes]
        self.register_buffer("rows", torch.tensor(used), False)
        if method == "eloreta":
            arrays = field.gain, field.members, field.outward, field.full_gain
            gain, members, outward, full_gain = map(torch.tensor, arrays)
            fixed = eloreta_regions(gain, members, outward, full_gain, components, reg)
        else:
            fixed = 0 * self._beamformer(torch.eye(len(used), dtype=torch.float64))
        # Only a calibration is state. The rest follows from the cap, which a checkpoint may change.
        self.register_buffer("fixed", fixed.float(), method == "lcmv")
        self._is_fixed = method == "eloreta"

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(*arguments, **options)
        self._is_fixed = bool(self.fixed.any())

    def _beamformer(self, covariance: Tensor) -> Tensor:
        field = self._field
        arrays = field.gain, field.members, field.outward
        gain, members, outward = (torch.tensor(a, device=covariance.device) for a in arrays)
        with full_precision(covariance):
            return lcmv_regions(gain, members, outward, covariance, self.components, self.reg)

    def _electrodes(self, x: Tensor) -> Tensor:
        x = real_signal(x)
        if x.shape[-2] != len(self.ch_names):
            raise InputError(f"The layer takes {len(self.ch_names)} channels, not {x.shape[-2]}.")
        return x if len(self.rows) == len(self.ch_names) else x.index_select(-2, self.rows)

    @staticmethod
    def _products(x: Tensor) -> Tensor:
        wide = to_wide_device(x - x.mean(-1, keepdim=True)).double()
        with full_precision(wide):
            return wide @ wide.mT

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        """Fit one beamformer to these windows, and keep it. eLORETA has nothing to fit.

        Parameters
        ----------
        x : Tensor
            ``(..., channels, times)``: one person's EEG, from all the conditions to be compared.

        Returns
        -------
        SourceProjection
            The layer itself.
        """
        x = self._electrodes(x)
        if self.method == "lcmv":
            windows = x.reshape(-1, *x.shape[-2:])
            parts = windows.split(max(_VALUES_IN_CACHE // (x.shape[-2] * x.shape[-1]), 1))
            products = torch.stack([self._products(part).sum(0) for part in parts]).sum(0)
            if not (products.isfinite().all() and any(part.diff().any() for part in parts)):
                raise InputError("A beamformer cannot be fitted to a flat or non-finite signal.")
            self.fixed.copy_(self._beamformer(products).to(self.fixed.dtype))
            self._is_fixed = True
        return self

    def forward(self, x: Tensor) -> Tensor:
        x = self._electrodes(x)
        weights = self.fixed.to(x.dtype)
        if not self._is_fixed:
            weights = back_on(x.device, self._beamformer(self._products(x)).to(x.dtype))
        with full_precision(x):
            # The weights ignore what all electrodes share, but their rounding would not.
            return weights @ (x - x.mean(-2, keepdim=True))

    def extra_repr(self) -> str:
        sizes = f"{len(self.rows)} electrodes, {len(self.region_names)} regions"
        return f"{self.method!r}, {sizes}, components={self.components}"
