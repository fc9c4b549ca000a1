"""A front end made of any measures by name, pairwise or not."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from eegtorch import functional
from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.functional import MEASURES, Bands, BandSignals, band_bins, find_measure
from eegtorch.models._fronts import FrontEnd, log_power, pair_values
from eegtorch.models._spec import NetworkSpec


def _log(power: Tensor) -> Tensor:
    return log_power(power.flatten(1)).reshape(power.shape)


def _ratios(signals: BandSignals) -> Tensor:
    """Each band over the one before it."""
    if len(signals.bands) < 2:
        raise InputError("power_ratio needs two or more bands.")
    bands = signals.bands
    return _log(functional.power_ratio(signals.x, signals.sfreq, bands[1:], bands[:-1]))


def _spectrogram(signals: BandSignals) -> Tensor:
    """One-second segments, from the lowest band's start to the highest band's end."""
    n = min(round(signals.sfreq), signals.x.shape[-1])
    lowest, highest = min(b.fmin for b in signals.bands), max(b.fmax for b in signals.bands)
    bins = band_bins(functional.Band("", lowest, highest), signals.sfreq, n)
    density = functional.spectrogram(signals.x, signals.sfreq, n_per_seg=n)[:, :, bins]
    return _log(density).flatten(2).mT


# Each gives (windows, kinds, channels); GFS has one value for all channels.
_BY_CHANNEL: dict[str, Callable[[BandSignals], Tensor]] = {
    "band_power": lambda s: _log(functional.band_power(s.x, s.sfreq, s.bands)),
    "relative_power": lambda s: _log(functional.band_power(s.x, s.sfreq, s.bands, relative=True)),
    "power_ratio": _ratios,
    "spectrogram": _spectrogram,
    "gfs": lambda s: functional.gfs(s.x, s.sfreq, s.bands)[..., None],
}
FEATURES = (*MEASURES, *_BY_CHANNEL)


def _pairs(name: str, signals: BandSignals, **options: Any) -> Tensor:
    matrices = MEASURES[name].compute(signals, **options)
    if matrices.is_complex():
        matrices, name = torch.cat([matrices.real, matrices.imag], 1), "abs_cpcc"
    return pair_values(matrices[:, None], [name]).unflatten(1, (matrices.shape[1], -1))


def measure_features(name: str, signals: BandSignals, **options: Any) -> Tensor:
    """(windows, kinds, pairs or channels). Powers are logarithms."""
    if name not in _BY_CHANNEL:
        find_measure(name, options)
        return _pairs(name, signals, **options)
    if options:
        raise InputError(f"The feature {name} takes no options here.")
    return _BY_CHANNEL[name](signals)


class MeasureFront(FrontEnd):
    """Each measure weighs the same, however many values it has. ``pool`` averages over the head."""

    emphasis: Tensor

    def __init__(
        self, spec: NetworkSpec, measures: Sequence[str], bands: Bands, pool: bool
    ) -> None:
        names = (measures,) if isinstance(measures, str) else tuple(measures)
        for name in names or ("",):
            check_choice("measure", name, FEATURES)
        probe = BandSignals(torch.zeros(1, spec.n_channels, spec.n_times), spec.sfreq, bands)
        shapes = [measure_features(name, probe).shape for name in names]
        sizes = [kinds * (1 if pool else places) for _, kinds, places in shapes]
        super().__init__((sum(sizes),))
        self.measures, self.sfreq, self.bands, self.pool = names, spec.sfreq, probe.bands, pool
        shares = [torch.full((size,), sum(sizes) / len(sizes) / size) for size in sizes]
        self.register_buffer("emphasis", torch.cat(shares).sqrt(), False)

    def summarize(self, x: Tensor) -> Tensor:
        signals = BandSignals(x, self.sfreq, self.bands)
        parts = [measure_features(name, signals) for name in self.measures]
        return torch.cat([part.mean(-1) if self.pool else part.flatten(1) for part in parts], 1)

    def standardize(self, embedded: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        return super().standardize(embedded, mean, scale) * self.emphasis
