"""The names of what eegtorch's layers give inside a user's network."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from eegtorch import nn as layers
from eegtorch.functional import Band, segment_length
from eegtorch.models._explaining import axes
from eegtorch.models._explaining.axes import Channels, Space, crossed

MEASURING_LAYERS = (
    layers.BandPower,
    layers.Comodulogram,
    layers.Connectivity,
    layers.CrossSpectra,
    layers.DynamicConnectivity,
    layers.GFS,
    layers.Granger,
    layers.GroupConnectivity,
    layers.MultiConnectivity,
    layers.PairMeasures,
    layers.PowerRatio,
    layers.Spectrogram,
    layers.TangentSpace,
)
FILTER_BANKS = (layers.Analytic, layers.Butterworth, layers.ShapedBands)


class Call(NamedTuple):
    """One use of a layer in a forward pass."""

    layer: nn.Module
    signal: Tensor
    output: Tensor


def is_one_of(layer: nn.Module, kinds: Sequence[type[nn.Module]]) -> bool:
    """A subclass with a ``forward`` of its own may lay its output out in any way."""
    return any(type(layer).forward is kind.forward for kind in kinds)


def depends_on(output: Tensor, source: Tensor) -> Tensor:
    """Which entries of ``source`` have a part in ``output``."""
    if output.requires_grad and source.requires_grad:
        # Equal weights would cancel in a signal whose mean was removed.
        weighted = (output * torch.randn_like(output)).real.sum()
        (gradient,) = torch.autograd.grad(weighted, source, retain_graph=True, allow_unused=True)
        if gradient is not None:
            return gradient != 0
    return torch.zeros(source.shape, dtype=torch.bool)


def channels_of(signal: Tensor, windows: Tensor, window_channels: Channels) -> Channels:
    """A row keeps a channel's name only if nothing but that channel of the windows reaches it."""
    sources = [depends_on(row, windows).any(2).any(0).nonzero() for row in signal.unbind(-2)]
    if all(len(channels) == 1 for channels in sources):
        return Channels(
            [window_channels.names[int(channel)] for channel in sources], window_channels.space
        )
    return Channels.of_filters(len(sources))


def _bands_of(layer: nn.Module) -> Sequence[Band]:
    if isinstance(layer, layers.BandLayer):
        return layer.current_bands()
    assert isinstance(layer, layers.Butterworth | layers.ShapedBands)
    return layer.bands


def _bands_before(call: Call, banks: Sequence[Call]) -> pd.DataFrame:
    """Of complex signals, if one filter bank made them and they still have its axis of bands."""
    feeding = [bank for bank in banks if depends_on(call.signal, bank.output).any()]
    if len(feeding) == 1 and call.signal.ndim > 3:
        bands = _bands_of(feeding[0].layer)
        if len(bands) == call.signal.shape[-3]:
            return axes.band_axis(bands)
    return pd.DataFrame({"band": [""]})


def _of_band_layer(call: Call, layer: layers.BandLayer, channels: Channels) -> list[pd.DataFrame]:
    if layer.spatial is not None:
        channels = Channels.of_filters(len(layer.spatial.weight))
    bands = layer.current_bands()
    band_axis, channel_axis = axes.band_axis(bands), axes.channel_axis(channels)
    if isinstance(layer, layers.Connectivity):
        return [axes.measure_matrices(layer.measure, bands, channels)]
    if isinstance(layer, layers.MultiConnectivity):
        return [axes.measure_matrices(name, bands, channels) for name in layer.measures]
    if isinstance(layer, layers.GroupConnectivity):
        names = ["+".join(channels.names[k] for k in group) for group in layer.groups]
        return [axes.measure_matrices(layer.measure, bands, Channels(names, Space.GROUPS))]
    if isinstance(layer, layers.TangentSpace):
        return [crossed(band_axis, axes.tangent_axis(channels))]
    if isinstance(layer, layers.PowerRatio):
        count = len(bands) // 2
        ratios = [f"{bands[k].name}/{bands[count + k].name}" for k in range(count)]
        return [crossed(pd.DataFrame({"band": ratios}), channel_axis, measure="power_ratio")]
    if isinstance(layer, layers.BandPower):
        measure = "relative_power" if layer.relative else "band_power"
        return [crossed(band_axis, channel_axis, measure=measure)]
    if isinstance(layer, layers.Comodulogram):
        measures = pd.DataFrame({"measure": [f"pac with {fast.name}" for fast in layer.amplitude]})
        return [crossed(band_axis, measures, channel_axis)]
    if isinstance(layer, layers.DynamicConnectivity):
        pairs = axes.upper_axis(channels)
        if layer.pairs is not None:
            pairs = axes.pair_axis(channels, *np.asarray(layer.pairs).T)
        hop = layer.hop_samples / layer.sfreq
        steps = axes.time_axis(np.arange(call.output.shape[-1]) * hop, hop)
        return [crossed(band_axis, pairs, steps, measure=layer.measure)]
    return [band_axis.assign(measure="gfs")]


def _of_layer(call: Call, channels: Channels, banks: Sequence[Call]) -> list[pd.DataFrame]:
    layer = call.layer
    if isinstance(layer, layers.BandLayer):
        return _of_band_layer(call, layer, channels)
    if isinstance(layer, layers.Spectrogram):
        n_per_seg = segment_length(call.signal, layer.sfreq, layer.n_per_seg, layer.window)
        n_bins, n_segments = call.output.shape[-2:]
        bins = axes.bin_axis(np.arange(n_bins) * layer.sfreq / n_per_seg, layer.sfreq)
        segments = axes.welch_axis(n_per_seg, n_segments, layer.sfreq)
        return [crossed(axes.channel_axis(channels), bins, segments, measure="spectrogram")]
    bands = _bands_before(call, banks)
    if isinstance(layer, layers.PairMeasures):
        measures = pd.DataFrame({"measure": layer.measures})
        return [crossed(bands, measures, axes.upper_axis(channels))]
    if isinstance(layer, layers.Granger):
        return [crossed(bands, axes.matrix_axis(channels, directed=True), measure="granger")]
    return [crossed(bands, axes.matrix_axis(channels), measure="cross_spectrum")]


def layer_names(
    call: Call, channels: Channels, banks: Sequence[Call], seconds: float
) -> pd.DataFrame:
    """A row for each entry of one window's output. Further leading axes repeat the names."""
    names = axes.joined(_of_layer(call, channels, banks))
    sfreq = getattr(call.layer, "sfreq", None)
    if sfreq is None or abs(call.signal.shape[-1] - seconds * sfreq) > 1:
        names[["start", "stop"]] = np.nan  # It is not known which part of the window the layer got.
    return pd.concat([names] * (call.output[0].numel() // len(names)), ignore_index=True)
