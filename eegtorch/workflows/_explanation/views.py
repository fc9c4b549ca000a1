"""Two ways to divide the change of one output: among the features, and over the signal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import fft
from torch import Tensor

from eegtorch.models import (
    ARC,
    LINE,
    ByCondition,
    CohortNetwork,
    NamedFeatures,
    NetworkSpec,
    Parts,
    Tensors,
    batches,
    front_names,
    integrated_gradients,
    signal_names,
    usual_bands,
    windows_at_once,
)

Take = Callable[[np.ndarray], Tensor]
_BATCH_SAMPLES = 2**18


@dataclass(frozen=True)
class View:
    """``table`` has names and their ``evidence``.

    Over the pairs of a window and a baseline, ``typical_change`` is the mean size of the output's
    change, and ``typical_miss`` that of what the parts leave of it.
    """

    table: pd.DataFrame
    change: float
    typical_change: float
    typical_miss: float

    @property
    def unexplained(self) -> float:
        return self.change - float(self.table["evidence"].sum(skipna=False))


class Pairing(NamedTuple):
    """Windows, the baseline windows that they are compared with, and each pair's weight."""

    rows: np.ndarray
    baseline_rows: np.ndarray
    weights: np.ndarray


def pair_up(rows: np.ndarray, n_baselines: int) -> Pairing:
    """On each side all windows weigh the same, with far fewer pairs than every combination.

    Both sides are laid along one line, and each overlap is a pair.
    """
    length = len(rows) * n_baselines
    edges = np.union1d(np.arange(0, length + 1, n_baselines), np.arange(0, length + 1, len(rows)))
    starts = edges[:-1]
    return Pairing(rows[starts // n_baselines], starts // len(rows), np.diff(edges) / length)


def _averaged(
    parts_of: Callable[[np.ndarray, np.ndarray], Parts],
    names: Sequence[pd.DataFrame],
    pairing: Pairing,
    spec: NetworkSpec,
) -> View:
    sums: dict[int, np.ndarray] = {}
    changes, totals = np.empty((2, len(pairing.rows)))
    size = windows_at_once(spec, torch.device("cpu"), _BATCH_SAMPLES)
    for batch in batches(np.arange(len(pairing.rows)), size):
        parts = parts_of(pairing.rows[batch], pairing.baseline_rows[batch])
        changes[batch], totals[batch] = parts.change.numpy(), parts.totals().numpy()
        for k, values in enumerate(parts.values):
            if values is not None:
                sums[k] = sums.get(k, 0) + pairing.weights[batch] @ values.flatten(1).numpy()
    tables = [names[k].assign(evidence=evidence) for k, evidence in sums.items()]
    table = pd.concat(tables or [names[0].assign(evidence=0.0)], ignore_index=True)
    means = np.stack([changes, abs(changes), abs(totals - changes)]) @ pairing.weights
    return View(table, *means.tolist())


def feature_view(
    features: NamedFeatures, contrast: Tensor, take: Take, rows: np.ndarray, baseline: Tensor | None
) -> View:
    """``contrast`` weighs the outputs. Without ``baseline`` windows, the features start at 0."""

    def parts_of(rows: np.ndarray, others: np.ndarray) -> Parts:
        ends = features.of(take(rows))
        if baseline is None:
            starts = [torch.zeros_like(values) for values in ends]
        else:
            starts = features.of(baseline[others])
        return integrated_gradients(lambda at: features.outputs(at) @ contrast, starts, ends, LINE)

    pairing = pair_up(rows, 1 if baseline is None else len(baseline))
    return _averaged(parts_of, features.names, pairing, features.network.spec)


def _by_band(x: Tensor, sfreq: float) -> Tensor:
    """(windows, bands, channels, times), whose bands add up to ``x``.

    By cosine transform, in which a drift does not leak into every band.
    """
    hz = np.arange(x.shape[-1]) * sfreq / (2 * x.shape[-1])
    masks = np.stack([(band.fmin <= hz) & (hz < band.fmax) for band in usual_bands(sfreq)])
    return torch.from_numpy(fft.idct(fft.dct(x.numpy())[:, None] * masks[:, None]))


def signal_view(
    features: NamedFeatures, contrast: Tensor, take: Take, rows: np.ndarray, baseline: Tensor
) -> View:
    """Through the whole network, back to each band, electrode and sample of the window."""
    network, spec = features.network, features.network.spec
    split = partial(_by_band, sfreq=spec.sfreq)

    def score(values: Sequence[Tensor]) -> Tensor:
        return network(values[0].sum(1), features.calibration) @ contrast

    def parts_of(rows: np.ndarray, others: np.ndarray) -> Parts:
        return integrated_gradients(score, [split(baseline[others])], [split(take(rows))], ARC)

    return _averaged(parts_of, [signal_names(spec)], pair_up(rows, len(baseline)), spec)


def cohort_view(
    network: CohortNetwork,
    calibration: Tensors | None,
    contrast: Tensor,
    subject: ByCondition,
    baseline: Sequence[ByCondition],
) -> View:
    """The model is linear in a subject's vector, so each part is a weight times a difference."""

    def centred(one: ByCondition) -> Tensor:
        vector, present = network.vector(one, calibration)
        return (vector - network.centre) * present

    difference = centred(subject)
    start = network.in_target_unit(network.bias)
    if baseline:
        difference = difference - torch.stack([centred(other) for other in baseline]).mean(0)
        start = torch.stack([network.subject_logits(b, calibration) for b in baseline]).mean(0)
    evidence = torch.tensordot(contrast, network.weight, 1) * difference
    if network.spec.continuous:
        evidence = evidence * network.target_scale
    names = pd.concat(front_names(network).values())
    slots = [names]
    for condition in network.conditions[: len(difference) - 1]:
        slots.append(names.assign(branch=names["branch"] + f", {condition} less the mean"))
    table = pd.concat(slots, ignore_index=True).assign(evidence=evidence.flatten().double().numpy())
    change = float((network.subject_logits(subject, calibration) - start) @ contrast)
    return View(table, change, abs(change), abs(change - float(evidence.sum())))
