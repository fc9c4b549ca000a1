"""A linear classifier on the time courses of connectivity."""

import math

from torch import Tensor, nn

from eegtorch._errors import InputError
from eegtorch.functional import Bands
from eegtorch.models._fronts import FrontEnd, check_segments
from eegtorch.models._heads import LinearHead
from eegtorch.models._network import Branch
from eegtorch.models._signal_fronts import BandWhitenedFront
from eegtorch.models._spec import NetworkSpec, unused_options
from eegtorch.nn import DynamicConnectivity


def _segment_means(courses: Tensor, segments: int) -> Tensor:
    return nn.functional.adaptive_avg_pool1d(courses.flatten(1, 2), segments).flatten(1)


class CourseFront(FrontEnd):
    """Each band's and pair's time course, averaged within each segment of the window."""

    def __init__(self, layer: DynamicConnectivity, size: int, segments: int) -> None:
        super().__init__((size,))
        self.layer, self.segments = layer, segments

    def summarize(self, x: Tensor) -> Tensor:
        return _segment_means(self.layer(x), self.segments)


class CourseHead(nn.Module):
    """The same features behind spatial filters and band edges that are trained through them."""

    def __init__(self, layer: DynamicConnectivity, linear: LinearHead, segments: int) -> None:
        super().__init__()
        self.layer, self.linear, self.segments = layer, linear, segments
        self.norm = nn.BatchNorm1d(linear.weight.shape[1], affine=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(self.norm(_segment_means(self.layer(x), self.segments)))


def dynamic(
    spec: NetworkSpec,
    *,
    method: str = "rici",
    measure: str = "abs_cpcc",
    bands: Bands = ("theta", "alpha", "beta"),
    window: float | None = 0.5,
    max_window: float | None = None,
    hop: float | None = 0.125,
    gamma: float = 1.96,
    rc: float = 0.8,
    effective_samples: bool = False,
    segments: int = 4,
    n_filters: int | None = None,
    shrinkage: float = 0.02,
    penalty: float = 0.5,
) -> dict[str, Branch]:
    """With ``n_filters``, spatial filters and band edges are learned; else they are fixed."""
    check_segments(spec, segments)
    if measure == "cpcc":
        raise InputError("A classifier needs a real measure; for cpcc use abs_cpcc or im_cpcc.")
    if n_filters is not None and not (isinstance(n_filters, int) and n_filters >= 2):
        raise InputError(f"model.n_filters must be null or at least 2, not {n_filters!r}.")
    sources = min(n_filters or spec.n_channels, spec.n_channels)
    if method == "sstd" and max_window is not None:
        unused_options("SSTD chooses its widths itself, up to max_window", "dynamic", "window")
        window = None
    layer = DynamicConnectivity(
        measure,
        spec.sfreq,
        bands,
        method=method,
        window=window,
        max_window=max_window,
        hop=hop,
        gamma=gamma,
        rc=rc,
        effective_samples=effective_samples,
        learn_bands=n_filters is not None,
        n_channels=None if n_filters is None else spec.n_channels,
        n_filters=None if n_filters is None else sources,
    )
    if sources < 2:
        raise InputError("The dynamic model needs at least 2 channels; use model=band_power.")
    size = len(layer.bands) * math.comb(sources, 2) * segments
    linear = LinearHead(size, len(spec.classes), penalty)
    if n_filters is None:
        unused_options("nothing is whitened without model.n_filters", "dynamic", "shrinkage")
        return {"dynamic": Branch(CourseFront(layer, size, segments), [linear])}
    front = BandWhitenedFront(spec, shrinkage, spec.sfreq)
    return {"dynamic": Branch(front, [CourseHead(layer, linear, segments)])}
