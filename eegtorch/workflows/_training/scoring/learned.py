"""What an end-to-end model has learned: the shapes of its bands, and its sources on the scalp."""

import numpy as np
import torch
from torch import Tensor

from eegtorch import functional as F
from eegtorch.data import WindowSet
from eegtorch.models import HermitianHead, Network, calibration_sample
from eegtorch.nn import ShapedBands
from eegtorch.report import BandShape, Patterns

_POINTS = 100
_MOST_SUBJECTS, _MOST_WINDOWS = 48, 128


@torch.no_grad()
def band_shapes(network: Network) -> list[BandShape]:
    shares, shapes = torch.linspace(0, 1, _POINTS), []
    seconds = shares.numpy() * network.spec.n_times / network.spec.sfreq
    for layer in network.modules():
        if isinstance(layer, ShapedBands) and layer.log_gain.requires_grad:
            for k, (band, weight) in enumerate(
                zip(layer.bands, layer.weights(shares), strict=True)
            ):
                hz = torch.linspace(band.fmin, band.fmax, _POINTS)
                gain = layer.gain(k, hz).numpy()
                shapes.append(BandShape(band.name, hz.numpy(), gain, seconds, weight.numpy()))
    for front in network.learning_fronts().values():
        for band, (edges, gains), weight in zip(
            front.bands, front.amplitude_gains(), front.weights().tolist(), strict=True
        ):
            steady = np.full(_POINTS, weight)
            shapes.append(BandShape(band.name, edges.ravel(), gains.repeat(2), seconds, steady))
    return shapes


def _on_the_scalp(covariances: Tensor) -> Tensor:
    """Complex (..., channels) as real maps under the average reference, with a peak of +1."""
    centred = covariances - covariances.mean(-1, keepdim=True)
    maps = (centred * (-0.5j * centred.square().sum(-1, keepdim=True).angle()).exp()).real
    return (maps / maps.gather(-1, maps.abs().argmax(-1, keepdim=True))).nan_to_num()


@torch.no_grad()
def spatial_patterns(
    network: Network, windows: WindowSet, numbers: np.ndarray, n_classes: int
) -> Patterns | None:
    """For each class and band, the mix of the learned filters whose power differs most.

    The classifier could undo any rotation of the filters, so a single one means nothing. A map is
    that source's covariance with the channels, as filter weights also cancel noise.
    """
    branches = {name: part.get_submodule("heads.0") for name, part in network.branches.items()}
    name = next((key for key, head in branches.items() if isinstance(head, HermitianHead)), None)
    if name is None or not isinstance(head := branches[name], HermitianHead):
        return None
    front = network.fronts()[name]
    subjects = list(windows.table.groupby("subject").indices.values())
    logs, labels, covariances = [], [], []
    for k in calibration_sample(np.arange(len(subjects)), _MOST_SUBJECTS):
        rows = calibration_sample(subjects[k], _MOST_WINDOWS)
        x, batch_labels = torch.tensor(windows.take(rows)), torch.tensor(numbers[rows])
        plain = front.summarize(x)
        features = front.calibrate(plain)[1] if front.by_subject else front.features(plain)
        sources = head.projection.signals(head.bands(features))
        matrices = F.mean_product(sources)
        whitener = torch.view_as_complex(head.recentre.statistics)
        if front.by_subject:
            whitener = F.robust_whitener(matrices, head.recentre.shrinkage)
        logs.append(F.matrix_log(F.shrink(whitener @ matrices @ whitener, 1e-3)))
        labels.append(batch_labels)
        products = (head.bands(plain) @ (whitener @ sources).mH).mean(0)
        covariances.append(products / torch.linalg.matrix_norm(products, keepdim=True))
    every, classes = torch.cat(logs), torch.cat(labels)
    means = torch.stack([every[classes == k].mean(0) for k in range(n_classes)])
    values, vectors = torch.linalg.eigh((means - means.mean(0)).nan_to_num())
    most = values.abs().argmax(-1, keepdim=True)
    source = vectors.take_along_dim(most[..., None], -1)
    maps = _on_the_scalp((torch.stack(covariances).nan_to_num().mean(0) @ source)[..., 0])
    change = values.gather(-1, most)[..., 0].expm1()
    return Patterns([band.name for band in head.bands.bands], maps.numpy(), change.numpy())
