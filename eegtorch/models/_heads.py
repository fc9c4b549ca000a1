"""Heads: the trained part of a branch, which turns a front end's features into logits."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegtorch._errors import InputError
from eegtorch.functional import Bands
from eegtorch.kernels import transformed
from eegtorch.models._fronts import check_segments, log_power, pair_count, pair_values, split_time
from eegtorch.models._spec import NetworkSpec
from eegtorch.nn import ChannelJitter, MultiConnectivity


class LinearHead(nn.Module):
    """Logistic regression with a Gaussian prior, whose precision ``penalty`` is for the logit."""

    def __init__(self, n_features: int, n_classes: int, penalty: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(n_classes, n_features))
        self.bias = nn.Parameter(torch.zeros(n_classes))
        # Lets the weights arrive within a few hundred Adam steps; with few features each has
        # further to go.
        self.gain = max(4 / math.sqrt(n_features), min(120 / n_features, 4.0))
        self.penalty, self.precision = penalty, penalty * n_features * self.gain**2

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features.flatten(1), self.weight * self.gain, self.bias)


def published_head(n_features: int, n_classes: int, dropout: float) -> nn.Module:
    """Rozman's network: 100 and 10 hidden units."""
    return nn.Sequential(
        *(nn.Linear(n_features, 100), nn.LeakyReLU(), nn.Dropout(dropout)),
        *(nn.Linear(100, 10), nn.GELU(), nn.Dropout(dropout)),
        nn.Linear(10, n_classes),
    )


class _ByteDropout(nn.Dropout):
    """For channels-last images. A CPU draws numbers one by one, so here each serves eight."""

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and x.is_cpu) or torch.compiler.is_compiling() or transformed():
            return super().forward(x)
        words = x.new_empty(-(-x.numel() // 8), dtype=torch.int64).random_(-(2**63), None)
        mask = words.view(torch.uint8)[: x.numel()].to(x.dtype).ge_(256 * self.p)
        return x * mask.div_(1 - self.p).view(x.movedim(1, -1).shape).movedim(-1, 1)


class WaveHead(nn.Module):
    """A small convolutional network on the time course: spatial filters, then temporal ones."""

    def __init__(self, shape: tuple[int, ...], n_classes: int, width: int, jitter: float) -> None:
        super().__init__()
        n_channels, n_times = shape
        if n_times < 8:
            raise InputError("The windows are too short for the temporal branch; set model.wave=0.")
        self.jitter = ChannelJitter(jitter)
        self.spatial = nn.Linear(n_channels, width, bias=False)
        self.layers = nn.Sequential(
            nn.Conv2d(width, width, (1, 13), padding=(0, 6), groups=width, bias=False),
            *(nn.BatchNorm2d(width), nn.SiLU(), nn.AvgPool2d((1, 4)), _ByteDropout(0.25)),
            nn.Conv2d(width, width, (1, 5), padding=(0, 2), bias=False),
            *(nn.BatchNorm2d(width), nn.SiLU(), nn.AvgPool2d((1, 2)), _ByteDropout(0.5)),
            nn.Flatten(),
            nn.Linear(width * (n_times // 8), n_classes),
        )

    def forward(self, x: Tensor) -> Tensor:
        # As a channels-last image one row high, which convolves fastest.
        sources = self.spatial(self.jitter(x).mT)[:, None].permute(0, 3, 1, 2)
        return self.layers(sources)


class MeasureHead(nn.Module):
    """Spatial filters, bands, connectivity and power, trained together with the classifier."""

    def __init__(
        self,
        spec: NetworkSpec,
        sfreq: float,
        *,
        measures: Sequence[str],
        bands: Bands,
        n_filters: int,
        segments: int,
        learn: bool,
        jitter: float,
        penalty: float,
    ) -> None:
        super().__init__()
        check_segments(spec, segments)
        n_filters = min(n_filters, spec.n_channels)
        self.jitter = ChannelJitter(jitter)
        self.layer = MultiConnectivity(
            measures,
            sfreq,
            bands,
            learn_bands=True,
            n_channels=spec.n_channels,
            n_filters=n_filters,
        ).requires_grad_(learn)
        self.segments = segments
        per_band = pair_count(n_filters, self.layer.measures) + segments * n_filters
        size = len(self.layer.bands) * per_band
        self.norm = nn.BatchNorm1d(size, affine=False)
        self.linear = LinearHead(size, len(spec.classes), penalty)

    def forward(self, x: Tensor) -> Tensor:
        layer = self.layer
        signals = layer._signals(self.jitter(x), layer.ends)
        matrices = layer._of_signals(signals)
        parts = torch.view_as_real(split_time(signals.analytic(), self.segments)).flatten(-2)
        power = log_power((parts * parts).sum(-1).flatten(1))
        return self.linear(self.norm(torch.cat([pair_values(matrices, layer.measures), power], 1)))
