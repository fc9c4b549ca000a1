"""A front end made of any measures by name, pairwise or not."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from eegtorch._channels import channel_groups
from eegtorch._checks import check_switch
from eegtorch.functional import KINDS, MEASURES, Bands, BandSignals, find_measure
from eegtorch.models._fronts import FrontEnd, log_power, pair_values
from eegtorch.models._spec import NetworkSpec


def measure_features(name: str, signals: BandSignals, **options: Any) -> Tensor:
    """(windows, kinds, pairs or channels). Powers are logarithms."""
    measure = find_measure(name, options, KINDS)
    values = measure.compute(signals, **options)
    if measure.is_power:
        return log_power(values.flatten(1)).reshape(values.shape)
    if not measure.is_matrix:
        return values if measure.kind == "channel" else values[..., None]
    if values.is_complex():
        values, name = torch.cat([values.real, values.imag], 1), "abs_cpcc"
    return pair_values(values[:, None], [name]).unflatten(1, (values.shape[1], -1))


class MeasureFront(FrontEnd):
    """Each measure weighs the same, however many values it has. ``pool`` averages over the head."""

    emphasis: Tensor
    group_names: Sequence[str] = ()

    def __init__(
        self,
        spec: NetworkSpec,
        measures: Sequence[str],
        bands: Bands,
        pool: bool,
        decimate: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        check_switch("model.decimate", decimate)
        names = (measures,) if isinstance(measures, str) else tuple(measures)
        for name in names or ("",):
            MEASURES.check(name)
        probe = BandSignals(torch.zeros(1, spec.n_channels, spec.n_times), spec.sfreq, bands)
        given = {key: value for key, value in (options or {}).items() if value is not None}
        groups = {}
        if any(MEASURES[name].kind == "group" for name in names):
            groups = channel_groups(given.get("groups"), spec.ch_names)
            given["groups"] = list(groups.values())
        shapes = [measure_features(m, probe, **MEASURES[m].taken(given)).shape for m in names]
        sizes = [kinds * (1 if pool else places) for _, kinds, places in shapes]
        super().__init__((sum(sizes),))
        self.measures, self.sfreq, self.bands = names, spec.sfreq, probe.bands
        self.whole_head, self.options = pool, given | {"decimate": decimate}
        self.group_names = list(groups)
        shares = [torch.full((size,), sum(sizes) / len(sizes) / size) for size in sizes]
        self.register_buffer("emphasis", torch.cat(shares).sqrt(), False)

    def summarize(self, x: Tensor) -> Tensor:
        signals = BandSignals(x, self.sfreq, self.bands)
        parts = [
            measure_features(name, signals, **MEASURES[name].taken(self.options))
            for name in self.measures
        ]
        return torch.cat(
            [part.mean(-1) if self.whole_head else part.flatten(1) for part in parts], 1
        )

    def standardize(self, embedded: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        return super().standardize(embedded, mean, scale) * self.emphasis
