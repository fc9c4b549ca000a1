"""Connectivity over time as a layer on raw signals."""

import math
from numbers import Real

import torch
from torch import Tensor

from eegtorch import functional as F
from eegtorch._checks import check_choice, check_switch
from eegtorch._errors import InputError
from eegtorch._settings import tracked, unused
from eegtorch.functional import ENDS, MOVING_MEASURES, RICI_MEASURES, Band, Bands, Pairs
from eegtorch.nn._front import BandLayer

METHODS = ("rici", "sliding", "sstd")
_MAX_SECONDS, _MAX_GROWTH = 2.0, 4
_FIRST_INDEPENDENT = 2  # the fewest samples that have a spread


def _samples(name: str, seconds: float | None, sfreq: float, least: int) -> int | None:
    if seconds is None:
        return None
    if not isinstance(seconds, Real) or not 0 < seconds < math.inf:
        raise InputError(f"{name} must be a time above 0 in seconds, not {seconds!r}.")
    return max(least, round(seconds * sfreq))


class DynamicConnectivity(BandLayer):
    """The time course of connectivity, in fixed or adaptive windows.

    Maps ``(..., channels, times)`` to ``(..., bands, pairs, steps)``, with a step every ``hop``
    from the first sample on. See :func:`eegtorch.functional.rici`,
    :func:`eegtorch.functional.sliding` and :func:`eegtorch.functional.sstd` for the methods. Those
    count in samples; here all times are in seconds.

    Parameters
    ----------
    measure : str
        ``"im_cpcc"`` or ``"abs_cpcc"``. The methods other than RICI also take ``"cpcc"``,
        ``"plv"``, ``"pli"``, ``"soft_pli"`` and ``"wpli"``.
    sfreq, bands, learn_bands, n_channels, n_filters, ends
        As in :class:`Connectivity`, but ``ends`` is ``"reflect"`` by default.
    method : {"rici", "sliding", "sstd"}
        How the windows' widths are chosen.
    window : float, optional
        The sliding window, or the one that RICI grows from. By default one period of each band's
        lowest frequency.
    max_window : float, optional
        The widest window of RICI and SSTD. By default 2 s, or four times ``window`` if that is
        more.
    hop : float, optional
        The time between steps, by default one sample.
    pairs : sequence of (int, int), optional
        Channel indices. By default all with i < j, in the order (0, 1), (0, 2), ... (1, 2), ...
    gamma, rc : float
        RICI's stopping rule, as in :func:`eegtorch.functional.rici`.
    effective_samples : bool
        Let RICI count one sample for each 1 / bandwidth, and by default grow from two of those.

    Notes
    -----
    In a short window of a narrow band, unrelated channels look strongly coupled, so values from
    windows of different widths are not comparable; :meth:`with_widths` gives the widths. With
    ``learn_bands``, ``window`` and ``max_window`` stay those of the first bands.

    References
    ----------
    Šverko et al. 2022b (RICI)

    Examples
    --------
    Two 10 Hz waves are in phase for 2 s, and then a quarter of a cycle apart:

    >>> import torch
    >>> from eegtorch import nn
    >>> time = torch.arange(640) / 160
    >>> phase = 2 * torch.pi * 10 * time
    >>> x = torch.stack([phase.sin(), torch.where(time < 2, phase.sin(), phase.cos())])
    >>> layer = nn.DynamicConnectivity("im_cpcc", 160, "alpha", method="sliding", hop=1.0)
    >>> layer(x)[0, 0, [1, 3]].round(decimals=1)  # at 1 s and 3 s
    tensor([0., 1.])
    """

    @tracked
    def __init__(
        self,
        measure: str,
        sfreq: float,
        bands: Bands,
        *,
        method: str = "rici",
        window: float | None = None,
        max_window: float | None = None,
        hop: float | None = None,
        pairs: Pairs = None,
        gamma: float = 1.96,
        rc: float = 0.8,
        effective_samples: bool = False,
        learn_bands: bool = False,
        n_channels: int | None = None,
        n_filters: int | None = None,
        ends: str = "reflect",
    ) -> None:
        super().__init__(
            sfreq, bands, learn_bands=learn_bands, n_channels=n_channels, n_filters=n_filters
        )
        check_choice("dynamic method", method, METHODS)
        valid = RICI_MEASURES if method == "rici" else MOVING_MEASURES
        check_choice(f"measure for {method}", measure, valid)
        check_choice("ends", ends, ENDS)
        F.check_rule(gamma, rc)
        check_switch("effective_samples", effective_samples)
        if method != "rici":
            unused("only RICI has a stopping rule", "gamma", "rc", "effective_samples")
        if method == "sliding":
            unused("a sliding window has one width", "max_window")
        if method == "sstd" and max_window is not None:
            unused("SSTD chooses its widths itself, up to max_window", "window")
        self.effective_samples = effective_samples and method == "rici"
        self.measure, self.method, self.ends = measure, method, ends
        self.pairs, self.gamma, self.rc = pairs, gamma, rc
        self.hop_samples = _samples("hop", hop, sfreq, 1) or 1
        first = _samples("window", window, sfreq, 2)
        last = _samples("max_window", max_window, sfreq, 2)
        self.limits = [self._limits(band, first, last) for band in self.bands]

    def _spacing(self, band: Band) -> float:
        return self.sfreq / (band.fmax - band.fmin) if self.effective_samples else 1.0

    def _limits(self, band: Band, first: int | None, last: int | None) -> tuple[int, int]:
        """A band's least and greatest width in samples."""
        if first is None and self.effective_samples:
            first = round(_FIRST_INDEPENDENT * self._spacing(band))
        if first is None and not band.fmin:
            raise InputError(f"The band {band.name} starts at 0 Hz and has no period; set window.")
        first = first or round(self.sfreq / band.fmin)
        if self.method == "sliding":
            return first, first
        last = last or max(round(_MAX_SECONDS * self.sfreq), _MAX_GROWTH * first)
        if self.method == "rici" and last < first:
            raise InputError(
                f"max_window is below the {first / self.sfreq:g} s that RICI starts from in the "
                f"band {band.name}; raise max_window or lower window."
            )
        return first if self.method == "rici" else 2, last

    def _band_course(self, z: Tensor, band: Band, first: int, last: int) -> tuple[Tensor, Tensor]:
        if z.shape[-1] < first:
            raise InputError(
                f"The band {band.name} needs a window of {first / self.sfreq:g} s, but the signal "
                f"lasts {z.shape[-1] / self.sfreq:g} s; lower window or drop the band."
            )
        measure, hop, pairs = self.measure, self.hop_samples, self.pairs
        if self.method == "sliding":
            value = F.sliding(z, window=first, measure=measure, hop=hop, pairs=pairs)
            return value, torch.full_like(value, first, dtype=torch.int32)
        if self.method == "sstd":
            return F.sstd(z, max_window=last, measure=measure, hop=hop, pairs=pairs)
        return F.rici(
            z,
            min_window=first,
            max_window=last,
            measure=measure,
            hop=hop,
            pairs=pairs,
            gamma=self.gamma,
            rc=self.rc,
            spacing=self._spacing(band),
        )

    def with_widths(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the widths of their windows.

        Parameters
        ----------
        x : Tensor
            Raw ``(..., channels, times)``.

        Returns
        -------
        values : Tensor
            ``(..., bands, pairs, steps)``, as from calling the layer.
        widths : Tensor
            In seconds, in the same shape.
        """
        z = self._signals(x, self.ends).analytic()
        jobs = zip(z.unbind(-3), self.bands, self.limits, strict=True)
        courses = [self._band_course(part, band, *limits) for part, band, limits in jobs]
        value = torch.stack([value for value, _ in courses], -3)
        width = torch.stack([width for _, width in courses], -3)
        return value, width.to(value.real.dtype) / self.sfreq

    @F.onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        return self.with_widths(x)[0]

    def extra_repr(self) -> str:
        return f"{self.measure!r}, {super().extra_repr()}, method={self.method!r}"
