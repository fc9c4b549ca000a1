"""A trained model: its networks, and all that is needed to apply them to a recording."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegtorch._errors import InputError
from eegtorch.models._cohort import CohortNetwork, judges_subjects
from eegtorch.models._fronts import Calibration
from eegtorch.models._network import Network, Tensors, calibration_sample
from eegtorch.models._spec import NetworkSpec

# With fewer windows, a subject's own mean and spread are worse than the training set's.
MIN_CALIBRATION_WINDOWS = 10
# On a CPU, a batch that stays in the cache is faster than a large one.
_CPU_BATCH_SAMPLES, _DEVICE_BATCH_SAMPLES = 2**17, 2**23


def windows_at_once(
    spec: NetworkSpec, device: torch.device, on_cpu: int = _CPU_BATCH_SAMPLES
) -> int:
    samples = on_cpu if device.type == "cpu" else _DEVICE_BATCH_SAMPLES
    return max(1, samples // (spec.n_channels * spec.n_times))


def batches(rows: np.ndarray, size: int = 128) -> Iterator[np.ndarray]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def summarize_batches(network: Network, parts: Iterable[Tensor]) -> Tensors:
    found = [network.summarize(x) for x in parts]
    return {name: torch.cat([part.pop(name) for part in found]) for name in list(found[0])}


def summarize_rows(
    network: Network, x: Any, rows: np.ndarray, on_cpu: int = _CPU_BATCH_SAMPLES
) -> Tensors:
    """``x`` is indexed like an array of windows."""
    like = next(iter(network.fronts().values())).mean
    size = windows_at_once(network.spec, like.device, on_cpu)
    parts = (torch.as_tensor(x[part]).to(like.device) for part in batches(rows, size))
    return summarize_batches(network, parts)


def pooled_by_condition(
    network: CohortNetwork,
    summaries_of: Callable[[np.ndarray], Tensors],
    conditions: Iterable[str | None],
) -> dict[str | None, Tensors]:
    """``conditions`` has one for each of a subject's windows."""
    rows: dict[str | None, list[int]] = {}
    for row, name in enumerate(conditions):
        rows.setdefault(name, []).append(row)
    samples = {name: calibration_sample(np.array(own)) for name, own in rows.items()}
    return {name: network.pool(summaries_of(own)) for name, own in samples.items()}


class TrainedModel(nn.Module):
    """Maps raw ``(windows, channels, times)`` in volts to logits for ``classes``.

    It holds a network for use without calibration and, if trained with it, one for use with it.
    ``pipeline`` describes the preprocessing and the windows. ``label_level`` is what a label
    belongs to: a window, a recording or a subject.
    """

    def __init__(
        self,
        uncalibrated: Network,
        calibrated: Network | None,
        pipeline: dict[str, Any],
        label_level: str,
    ) -> None:
        super().__init__()
        self.uncalibrated, self.calibrated = uncalibrated, calibrated
        self.pipeline, self.label_level = pipeline, label_level
        self.spec = uncalibrated.spec
        self.classes = list(self.spec.classes)
        self.ch_names = list(self.spec.ch_names)
        self.sfreq = self.spec.sfreq

    def network(self, calibrated: bool) -> Network:
        if not calibrated:
            return self.uncalibrated
        if self.calibrated is None:
            raise InputError("This model was trained without calibration; use it without.")
        return self.calibrated

    def why_not_calibrate(self, n_windows: int, n_recordings: int) -> str | None:
        """Why a subject with this much data is better served without calibration, if so."""
        if self.calibrated is None:
            return "the model was trained without calibration"
        return calibration_obstacle(self.label_level, n_windows, n_recordings)

    @torch.no_grad()
    def calibrate(self, x: Tensor | Any) -> dict[str, Tensor]:
        """A calibration from one subject's unlabelled windows, which should cover every class."""
        network = self.network(True)
        if len(x) < MIN_CALIBRATION_WINDOWS:
            raise InputError(f"Calibration needs {MIN_CALIBRATION_WINDOWS} windows, not {len(x)}.")
        return network.calibrate_on(np.arange(len(x)), partial(summarize_rows, network, x))[1]

    @property
    def judges_subjects(self) -> bool:
        """Whether it is a cohort model, which takes all of a subject's windows at once."""
        return judges_subjects(self.uncalibrated, self.label_level)

    @torch.no_grad()
    def subject_probabilities(
        self, x: Tensor | Any, conditions: Sequence[str | None] | None = None
    ) -> Tensor:
        """One subject's ``(classes,)`` from their windows, and each window's condition if known.

        A cohort model pools the windows first. For any other, this is the mean over the windows.
        """
        network, conditions = (
            self.uncalibrated,
            [None] * len(x) if conditions is None else conditions,
        )
        if not 0 < len(x) == len(conditions):
            raise InputError(
                f"Give one or more windows and a condition for each, not {len(x)} windows and "
                f"{len(conditions)} conditions."
            )
        if self.judges_subjects and isinstance(network, CohortNetwork):
            subject = pooled_by_condition(network, partial(summarize_rows, network, x), conditions)
            return network.subject_logits(subject).softmax(-1)
        parts = (summarize_rows(network, x, rows) for rows in batches(np.arange(len(x))))
        return torch.cat([network.classify(network.features(s)) for s in parts]).softmax(-1).mean(0)

    def forward(self, x: Tensor, calibration: Calibration | None = None) -> Tensor:
        return self.network(calibration is not None)(x, calibration)


def calibration_obstacle(label_level: str, n_windows: int, n_recordings: int) -> str | None:
    if label_level == "subject":
        return "the label belongs to the subject, so calibrating by subject would erase it"
    if label_level == "recording" and n_recordings < 2:
        return "one recording holds one class, so calibrating on it alone would erase the signal"
    if n_windows < MIN_CALIBRATION_WINDOWS:
        return f"calibration needs {MIN_CALIBRATION_WINDOWS} windows or more"
    return None
