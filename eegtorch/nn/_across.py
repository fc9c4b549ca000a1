"""Layers for what is not one matrix of channels a window: trials, groups and two frequencies."""

from typing import Any

from torch import Tensor, nn

from eegtorch._checks import check_choice
from eegtorch.functional import (
    MEASURES,
    PAC_METHODS,
    USUAL_RANK,
    Bands,
    Groups,
    across_trials,
    amplitude_bands,
    band_pac,
    checked_groups,
    find_across,
    onnx_ready,
    resolve_bands,
)
from eegtorch.nn._front import BandLayer

_ESTIMATE = (
    "by",
    "by_time",
    "pairs",
    "seed_channel",
    "seed",
    "bandwidth",
    "freqs",
    "n_cycles",
    "hop",
)


class TrialConnectivity(nn.Module):
    """A measure across trials, in place of over time.

    Maps ``(..., trials, channels, times)`` to ``(..., bands, channels, channels)``, unless
    ``settings`` ask for other axes; see :func:`eegtorch.functional.across_trials`. The layer has no
    parameters.

    Parameters
    ----------
    measure : str
        A measure that can be taken across trials, such as ``"wpli"`` or ``"coherence"``.
    sfreq, bands
        As in :class:`Connectivity`.
    mode : {"multitaper", "fourier", "morlet"}
        How each trial's spectrum is estimated.
    **settings
        The function's other keywords (``by``, ``by_time``, ``pairs``, ``seed_channel``,
        ``bandwidth``, ``freqs``, ``n_cycles``, ``hop``) and the measure's own.

    Notes
    -----
    Most measures are higher with fewer trials, so compare sets of the same size, or use ``"ppc"``
    or ``"wpli2_debiased"``.

    Examples
    --------
    In each of 20 trials, channel 1 is channel 0 a sample later:

    >>> import torch
    >>> from eegtorch import nn
    >>> source = torch.randn(20, 161)
    >>> trials = torch.stack([source[:, 1:], source[:, :-1]], 1)
    >>> layer = nn.TrialConnectivity("wpli", 160, ["alpha", "beta"])
    >>> layer(trials)[:, 0, 1].round(decimals=1)
    tensor([1., 1.])
    """

    def __init__(
        self, measure: str, sfreq: float, bands: Bands, *, mode: str = "multitaper", **settings: Any
    ) -> None:
        super().__init__()
        find_across(measure, mode, [key for key in settings if key not in _ESTIMATE])
        self.measure, self.sfreq, self.mode, self.settings = measure, sfreq, mode, settings
        self.bands = resolve_bands(bands, sfreq)

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return across_trials(
            x, self.sfreq, self.bands, measure=self.measure, mode=self.mode, **self.settings
        )

    def extra_repr(self) -> str:
        return f"{self.measure!r}, mode={self.mode!r}, bands={[band.name for band in self.bands]}"


class GroupConnectivity(BandLayer):
    """A multivariate measure between groups of channels.

    Maps ``(..., channels, times)`` to ``(..., bands, groups, groups)``. See
    :func:`eegtorch.functional.mic`, :func:`eegtorch.functional.mim` and
    :func:`eegtorch.functional.cacoh` for the formulas and caveats.

    Parameters
    ----------
    measure : {"mic", "mim", "cacoh"}
        The measure.
    sfreq, bands, learn_bands
        As in :class:`Connectivity`.
    groups : sequence or mapping of sequences of int
        The channel indices of each of two or more groups.
    rank : int or None
        Each group is first reduced to this many of its strongest components; None keeps all.

    References
    ----------
    Ewald et al. 2012 (MIC and MIM); Vidaurre et al. 2019 (CaCoh)

    Examples
    --------
    One channel of each group holds a 10 Hz wave, a quarter of a cycle from the other's:

    >>> import torch
    >>> from eegtorch import nn
    >>> phase, x = 2 * torch.pi * 10 * torch.arange(640) / 160, 0.1 * torch.randn(4, 640)
    >>> x[0] += phase.sin()
    >>> x[3] += phase.cos()
    >>> nn.GroupConnectivity("mic", 160, "alpha", [[0, 1], [2, 3]])(x).round(decimals=1)
    tensor([[[0., 1.],
             [1., 0.]]])
    """

    def __init__(
        self,
        measure: str,
        sfreq: float,
        bands: Bands,
        groups: Groups,
        *,
        rank: int | None = USUAL_RANK,
        learn_bands: bool = False,
    ) -> None:
        super().__init__(sfreq, bands, learn_bands=learn_bands)
        valid = [name for name, measure in MEASURES.items() if measure.kind == "group"]
        check_choice("measure of groups", measure, valid)
        self.measure, self.groups, self.rank = measure, checked_groups(groups), rank

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        signals = self._signals(x, "match")
        return MEASURES[self.measure].compute(signals, groups=self.groups, rank=self.rank)

    def extra_repr(self) -> str:
        return f"{self.measure!r}, {super().extra_repr()}, groups={self.groups}"


class Comodulogram(BandLayer):
    """Phase-amplitude coupling within each channel.

    Maps ``(..., channels, times)`` to ``(..., phase bands, amplitude bands, channels)``. See
    :func:`eegtorch.functional.comodulogram` for the formulas and caveats.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.
    phase : str, sequence or mapping
        The slow bands, written as ``bands`` in :class:`Connectivity`.
    amplitude : str, sequence or mapping, optional
        The fast bands, which must lie above the slow ones. By default 50-150 Hz, or up to Nyquist.
    method : {"mi", "mvl"}
        The modulation index or the relative mean vector length.
    **learnable
        ``learn_bands``, for the phase bands only, and ``n_channels`` with ``n_filters``, as in
        :class:`Connectivity`.

    Notes
    -----
    Only ``method="mvl"`` passes a gradient through the phase, so use it with ``learn_bands``.

    References
    ----------
    Tort et al. 2010 (the modulation index)

    Examples
    --------
    The amplitude at 90 Hz follows a beta wave, and nothing in theta:

    >>> import torch
    >>> from eegtorch import nn
    >>> time = torch.arange(4000) / 500
    >>> beta = torch.cos(2 * torch.pi * 20 * time)
    >>> x = beta + (1 + beta) * torch.cos(2 * torch.pi * 90 * time) + torch.randn(1, 4000) / 4
    >>> nn.Comodulogram(500, ["theta", "beta"], method="mvl")(x).flatten() > 0.2
    tensor([False,  True])
    """

    def __init__(
        self,
        sfreq: float,
        phase: Bands,
        amplitude: Bands | None = None,
        *,
        method: str = "mi",
        **learnable: Any,
    ) -> None:
        super().__init__(sfreq, phase, **learnable)
        check_choice("coupling method", method, PAC_METHODS)
        self.method, self.amplitude = method, amplitude_bands(amplitude, sfreq, self.bands)

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return band_pac(self._signals(x, "match"), self.method, self.amplitude)
