"""The names of the features in the built-in front ends and heads."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import nn

from eegtorch.functional import MEASURES, Band, BandSignals, band_bins
from eegtorch.models._dynamic import CourseFront, CourseHead
from eegtorch.models._explaining import axes
from eegtorch.models._explaining.axes import Channels, Space, crossed, joined
from eegtorch.models._fronts import FrontEnd, MatrixFront, PowerFront, TangentFront
from eegtorch.models._heads import MeasureHead
from eegtorch.models._hermitian import HermitianHead
from eegtorch.models._measure_front import MeasureFront, measure_features
from eegtorch.models._network import Network
from eegtorch.models._signal_fronts import SignalFront, WindowFront
from eegtorch.models._spec import NetworkSpec
from eegtorch.models._spectrum import SHAPE_NAMES, SpectrumFront
from eegtorch.nn import BandLayer

WAVEFORM = "waveform"


def channels_after(front: SignalFront, spec: NetworkSpec) -> Channels:
    is_only_scaled = isinstance(front, WindowFront) and not front.by_subject
    return Channels(spec.ch_names, Space.ELECTRODES if is_only_scaled else Space.WHITENED)


def _tangent(front: TangentFront, electrodes: Channels, seconds: float) -> pd.DataFrame:
    spans = axes.whole_window()
    if front.segments > 1:
        spans = pd.concat([spans, axes.segment_axis(seconds, front.segments)])
    if front.pairs:
        entries = axes.tangent_axis(electrodes)
    else:  # Diagonal matrices mix nothing.
        entries = axes.channel_axis(electrodes).assign(measure="band_power")
    return crossed(spans, axes.band_axis(front.bands), entries)


def _spectrum(front: SpectrumFront, electrodes: Channels) -> list[pd.DataFrame]:
    bins = axes.bin_axis(front.hz.cpu().numpy(), front.sfreq).assign(measure="relative_power")
    by_channel = crossed(axes.channel_axis(electrodes), bins)
    return [bins, by_channel, pd.DataFrame({"measure": SHAPE_NAMES})]


def _rows_of_measure(front: MeasureFront, name: str, spec: NetworkSpec) -> pd.DataFrame:
    """What a measure has in the place of the bands."""
    measure = MEASURES[name]
    options = measure.taken(front.options)
    if measure.rows is None:
        probe = BandSignals(torch.zeros(1, spec.n_channels, spec.n_times), spec.sfreq, front.bands)
        count = measure_features(name, probe, **options).shape[1]
        n_per_seg = min(round(spec.sfreq), spec.n_times)
        span = Band("", min(b.fmin for b in front.bands), max(b.fmax for b in front.bands))
        bins = np.arange(n_per_seg)[band_bins(span, spec.sfreq, n_per_seg)]
        segments = axes.welch_axis(n_per_seg, count // len(bins), spec.sfreq)
        frequencies = axes.bin_axis(bins * spec.sfreq / n_per_seg, spec.sfreq)
        return crossed(frequencies, segments, measure=name)
    rows = axes.measure_band_axis(name, front.bands)
    labels = measure.rows(front.bands, options)
    if measure.by_band and labels != [band.name for band in front.bands]:
        rows = pd.DataFrame({"band": labels})
    if measure.is_complex:
        return crossed(pd.DataFrame({"measure": [f"{name}_real", f"{name}_imag"]}), rows)
    return rows.assign(measure=name)


def _measure(front: MeasureFront, name: str, spec: NetworkSpec) -> pd.DataFrame:
    measure, rows = MEASURES[name], _rows_of_measure(front, name, spec)
    if front.whole_head or measure.kind == "head":
        return rows
    channels = Channels(spec.ch_names, Space.ELECTRODES)
    if measure.kind == "channel":
        return crossed(rows, axes.channel_axis(channels))
    if measure.kind == "group":
        channels = Channels(front.group_names, Space.GROUPS)
    if measure.is_complex:
        return crossed(rows, axes.upper_axis(channels))
    return crossed(rows, axes.distinct_pair_axis(channels, name))


def _courses(part: CourseFront | CourseHead, channels: Channels, seconds: float) -> pd.DataFrame:
    bands, spans = part.layer.current_bands(), axes.segment_axis(seconds, part.segments)
    pairs = axes.upper_axis(channels)
    return crossed(axes.band_axis(bands), pairs, spans, measure=part.layer.measure)


def _parts_of_front(front: FrontEnd, spec: NetworkSpec) -> Sequence[pd.DataFrame]:
    electrodes, seconds = Channels(spec.ch_names, Space.ELECTRODES), spec.n_times / spec.sfreq
    if isinstance(front, MatrixFront):
        return [axes.measure_matrices(front.layer.measures[0], front.layer.bands, electrodes)]
    if isinstance(front, PowerFront):
        spans, bands = axes.segment_axis(seconds, front.segments), axes.band_axis(front.layer.bands)
        measure = "relative_power" if front.layer.relative else "band_power"
        return [crossed(spans, bands, axes.channel_axis(electrodes), measure=measure)]
    if isinstance(front, TangentFront):
        return [_tangent(front, electrodes, seconds)]
    if isinstance(front, SpectrumFront):
        return _spectrum(front, electrodes)
    if isinstance(front, MeasureFront):
        return [_measure(front, name, spec) for name in front.measures]
    if isinstance(front, CourseFront):
        return [_courses(front, electrodes, seconds)]
    assert isinstance(front, SignalFront), f"The features of {type(front).__name__} have no names."
    samples = axes.segment_axis(seconds, front.shape[1])
    return [crossed(axes.channel_axis(channels_after(front, spec)), samples, measure=WAVEFORM)]


def front_names(network: Network) -> dict[str, pd.DataFrame]:
    """For each branch, a row for each of its front end's flattened features."""
    return {
        branch: joined(_parts_of_front(front, network.spec), branch=branch)
        for branch, front in network.fronts().items()
    }


def _filters_of(layer: BandLayer) -> Channels:
    assert layer.spatial is not None
    return Channels.of_filters(len(layer.spatial.weight))


def head_names(head: nn.Module, spec: NetworkSpec) -> dict[nn.Module, list[pd.DataFrame]]:
    """A built-in head's layers that give standardised features, with the names of those."""
    seconds = spec.n_times / spec.sfreq
    if isinstance(head, CourseHead):
        return {head.norm: [_courses(head, _filters_of(head.layer), seconds)]}
    if isinstance(head, MeasureHead):
        filters, bands = _filters_of(head.layer), head.layer.current_bands()
        pairs = [
            crossed(
                axes.measure_band_axis(name, bands),
                axes.distinct_pair_axis(filters, name),
                measure=name,
            )
            for name in head.layer.measures
        ]
        spans = axes.segment_axis(seconds, head.segments)
        power = crossed(spans, axes.band_axis(bands), axes.channel_axis(filters))
        return {head.norm: [*pairs, power.assign(measure="band_power")]}
    if not isinstance(head, HermitianHead):
        return {}
    filters = Channels.of_filters(head.projection.real.shape[1])
    band_axis = axes.band_axis(head.bands.bands)
    names: dict[nn.Module, list[pd.DataFrame]] = {
        head.tangent: [crossed(band_axis, axes.tangent_axis(filters))]
    }
    if head.pairs is not None:
        measures = pd.DataFrame({"measure": head.pairs[0].measures})
        names[head.pairs] = [crossed(band_axis, measures, axes.upper_axis(filters))]
    return names


def signal_names(spec: NetworkSpec) -> pd.DataFrame:
    """Of a window that is split into the usual bands: ``(bands, channels, times)``."""
    bands = axes.band_axis(axes.usual_bands(spec.sfreq))
    electrodes = axes.channel_axis(Channels(spec.ch_names, Space.ELECTRODES))
    samples = axes.segment_axis(spec.n_times / spec.sfreq, spec.n_times)
    return joined([crossed(bands, electrodes, samples, measure=WAVEFORM)])
