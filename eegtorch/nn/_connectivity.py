"""Pairwise measures as layers on raw windows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.functional import ENDS, MEASURES, Bands, BandSignals, find_measure, granger
from eegtorch.nn._front import BandLayer


class Connectivity(BandLayer):
    """Map raw ``(..., channels, times)`` to ``(..., bands, channels, channels)``.

    ``learn_bands`` makes the band edges parameters. ``n_channels`` with ``n_filters`` puts a
    learnable spatial filter first; the matrices are then between its outputs. ``ends`` is as in
    :func:`eegtorch.functional.analytic`, and other keywords go to the measure.

    >>> layer = Connectivity("wpli", 160, ["alpha", "beta"], n_channels=19, n_filters=8)
    >>> layer(torch.randn(4, 19, 640)).shape
    torch.Size([4, 2, 8, 8])
    """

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
        self.measure, self.ends, self.options = measure, ends, options

    def forward(self, x: Tensor) -> Tensor:
        return MEASURES[self.measure].compute(self._signals(x, self.ends), **self.options)

    def extra_repr(self) -> str:
        return f"{self.measure!r}, {super().extra_repr()}"


class MultiConnectivity(BandLayer):
    """Several real measures from one FFT, as ``(..., measures, bands, channels, channels)``.

    The keywords are those of :class:`Connectivity`; an option goes to each measure that has it.
    """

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
        found = [find_measure(name) for name in self.measures]
        if not found or any(measure.is_complex for measure in found):
            raise InputError("Give one or more real measures; for cpcc use abs_cpcc and im_cpcc.")
        for option in options:
            if not any(option in measure.options for measure in found):
                raise InputError(f"None of {', '.join(self.measures)} has an option {option!r}.")
        self.ends = ends
        self.options = [measure.taken(options) for measure in found]

    def forward(self, x: Tensor) -> Tensor:
        return self._of_signals(self._signals(x, self.ends))

    def _of_signals(self, signals: BandSignals) -> Tensor:
        jobs = zip(self.measures, self.options, strict=True)
        return torch.stack([MEASURES[name].compute(signals, **given) for name, given in jobs], -4)

    def extra_repr(self) -> str:
        return f"{list(self.measures)}, {super().extra_repr()}"


class Granger(nn.Module):
    """:func:`eegtorch.functional.granger` of the unfiltered signal, as ``(..., source, target)``.

    For one matrix a band, use ``Connectivity("granger", ...)``.
    """

    def __init__(self, order: int | str, *, max_order: int = 10, ridge: float = 0.0) -> None:
        super().__init__()
        self.order, self.max_order, self.ridge = order, max_order, ridge

    def forward(self, x: Tensor) -> Tensor:
        return granger(x, self.order, max_order=self.max_order, ridge=self.ridge)

    def extra_repr(self) -> str:
        return f"order={self.order!r}"
