"""Pairwise measures as layers on raw windows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._settings import tracked, unused
from eegtorch.functional import (
    ENDS,
    MEASURES,
    Bands,
    BandSignals,
    find_measure,
    granger,
    onnx_ready,
)
from eegtorch.nn._front import BandLayer


def _warn_unused(measures: Sequence[str], options: dict[str, Any]) -> None:
    if not any(MEASURES[name].band_passes for name in measures):
        unused(f"no band-pass comes before {', '.join(measures)}", "ends")
    if isinstance(options.get("order"), int):
        unused("it limits an order that a criterion chooses", "max_order")


class Connectivity(BandLayer):
    """A pairwise measure of raw windows, with bands and spatial filters that can be learned.

    Maps ``(..., channels, times)`` to ``(..., bands, channels, channels)``, as
    :func:`eegtorch.functional.connectivity` does. Each measure's own function has its formula and
    caveats. By default the layer has no parameters.

    Parameters
    ----------
    measure : str
        A pairwise measure, such as ``"abs_cpcc"``, ``"wpli"`` or one that you registered.
    sfreq : float
        The sampling rate in Hz.
    bands : str, sequence or mapping
        Names or ``(fmin, fmax)`` in Hz, as :func:`eegtorch.functional.resolve_bands` takes them.
    learn_bands : bool
        Make the band edges parameters. They cannot cross or leave 0 Hz to Nyquist, and weight decay
        draws them back to where they began. :meth:`current_bands` reads them.
    n_channels, n_filters : int, optional
        Given both, a :class:`SpatialFilter` mixes the channels first, and the matrices are between
        its ``n_filters`` outputs.
    ends : {"match", "periodic", "reflect"}
        How the filter treats the window's ends, as in :func:`eegtorch.functional.analytic`.
    **options
        The measure's own, such as ``softness`` for ``"soft_pli"``.

    Notes
    -----
    ``"pli"``, ``"dpli"`` and ``"wsmi"`` have no gradient, so nothing before them learns; for PLI,
    train through ``"soft_pli"`` instead. After a spatial filter, a row is a mix of electrodes and
    has no one place on the scalp.

    Examples
    --------
    Two 10 Hz waves a quarter of a cycle apart have a wPLI of 1:

    >>> import torch
    >>> from eegtorch import nn
    >>> phase = 2 * torch.pi * 10 * torch.arange(640) / 160
    >>> x = torch.stack([phase.sin(), phase.cos()])
    >>> nn.Connectivity("wpli", 160, "alpha")(x).round(decimals=2)
    tensor([[[0., 1.],
             [1., 0.]]])

    With learnable bands, between 8 learnable mixes of 19 channels:

    >>> learnable = {"learn_bands": True, "n_channels": 19, "n_filters": 8}
    >>> layer = nn.Connectivity("wpli", 160, ["alpha", "beta"], **learnable)
    >>> layer(torch.randn(4, 19, 640)).shape
    torch.Size([4, 2, 8, 8])
    """

    @tracked
    def __init__(
        self,
        measure: str,
        sfreq: float,
        bands: Bands,
        *,
        learn_bands: bool = False,
        n_channels: int | None = None,
        n_filters: int | None = None,
        ends: str = "match",
        **options: Any,
    ) -> None:
        super().__init__(
            sfreq, bands, learn_bands=learn_bands, n_channels=n_channels, n_filters=n_filters
        )
        if not find_measure(measure, options).by_band and learn_bands:
            raise InputError(f"{measure} is not taken by band, so it has no bands to learn.")
        check_choice("ends", ends, ENDS)
        _warn_unused([measure], options)
        self.measure, self.ends, self.options = measure, ends, options

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return MEASURES[self.measure].compute(self._signals(x, self.ends), **self.options)

    def extra_repr(self) -> str:
        return f"{self.measure!r}, {super().extra_repr()}"


class MultiConnectivity(BandLayer):
    """Several real pairwise measures from one FFT.

    Maps ``(..., channels, times)`` to ``(..., measures, bands, channels, channels)``. The measures
    share their bands and spatial filter.

    Parameters
    ----------
    measures : sequence of str
        Names as in :class:`Connectivity`. In place of the complex ``"cpcc"``, give ``"abs_cpcc"``
        and ``"im_cpcc"``.
    sfreq, bands, learn_bands, n_channels, n_filters, ends
        As in :class:`Connectivity`.
    **options
        Each goes to every measure that has it. One that none has is an error.

    Examples
    --------
    A channel and its copy are locked in phase, but without a lag:

    >>> import torch
    >>> from eegtorch import nn
    >>> x = torch.randn(640).repeat(2, 1)
    >>> nn.MultiConnectivity(["plv", "wpli"], 160, "alpha")(x)[:, 0, 0, 1].round(decimals=3)
    tensor([1., 0.])
    """

    @tracked
    def __init__(
        self,
        measures: Sequence[str],
        sfreq: float,
        bands: Bands,
        *,
        learn_bands: bool = False,
        n_channels: int | None = None,
        n_filters: int | None = None,
        ends: str = "match",
        **options: Any,
    ) -> None:
        super().__init__(
            sfreq, bands, learn_bands=learn_bands, n_channels=n_channels, n_filters=n_filters
        )
        check_choice("ends", ends, ENDS)
        self.measures = (measures,) if isinstance(measures, str) else tuple(measures)
        definitions = [find_measure(name) for name in self.measures]
        if not definitions or any(measure.is_complex for measure in definitions):
            raise InputError("Give one or more real measures; for cpcc use abs_cpcc and im_cpcc.")
        for option in options:
            if not any(option in measure.options for measure in definitions):
                raise InputError(f"None of {', '.join(self.measures)} has an option {option!r}.")
        _warn_unused(self.measures, options)
        self.ends = ends
        self.options = [measure.taken(options) for measure in definitions]

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return self._of_signals(self._signals(x, self.ends))

    def _of_signals(self, signals: BandSignals) -> Tensor:
        jobs = zip(self.measures, self.options, strict=True)
        return torch.stack([MEASURES[name].compute(signals, **given) for name, given in jobs], -4)

    def extra_repr(self) -> str:
        return f"{list(self.measures)}, {super().extra_repr()}"


class Granger(nn.Module):
    """Granger causality of the unfiltered signal.

    Maps ``(..., channels, times)`` to ``(..., source, target)``; see
    :func:`eegtorch.functional.granger`. For one matrix a band, use :class:`Connectivity` with
    ``"spectral_granger"``, or with ``"granger"``, which band-passes first and so can reverse the
    direction.

    Parameters
    ----------
    order : int or {"aic", "bic"}
        The number of past samples in the fit, or the criterion that chooses it for each pair.
    max_order : int
        The highest order that a criterion may choose.
    ridge : float
        Steadies the fit, like white noise with this fraction of each channel's power.

    Examples
    --------
    Channel 1 repeats channel 0 two samples later:

    >>> import torch
    >>> from eegtorch import nn
    >>> noise = torch.randn(2, 2000)
    >>> x = torch.stack([noise[0], noise[0].roll(2) + noise[1]])
    >>> nn.Granger(order=3)(x) > 0.3
    tensor([[False,  True],
            [False, False]])
    """

    @tracked
    def __init__(self, order: int | str, *, max_order: int = 10, ridge: float = 0.0) -> None:
        super().__init__()
        if not isinstance(order, str):
            unused("it limits an order that a criterion chooses", "max_order")
        self.order, self.max_order, self.ridge = order, max_order, ridge

    @onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return granger(x, self.order, max_order=self.max_order, ridge=self.ridge)

    def extra_repr(self) -> str:
        return f"order={self.order!r}"
