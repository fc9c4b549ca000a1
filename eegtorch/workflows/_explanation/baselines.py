"""What a prediction is compared with."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from eegtorch._wording import counted
from eegtorch.models import MIN_CALIBRATION_WINDOWS, NamedFeatures, NetworkSpec, TrainedModel
from eegtorch.workflows._explanation.subjects import Recordings, Unit

TRAINING_MEAN = "the mean features of the training set"
_MOST_WINDOWS = 64


class Baseline(NamedTuple):
    """Without ``windows``, it is the mean features that the model holds."""

    description: str
    windows: Tensor | None = None


def _sample_of(recordings: Recordings, owner: str) -> Baseline:
    # At random, as an even sample could fall in step with the order of the trials.
    count = len(recordings.table)
    rows = np.random.default_rng(0).permutation(count)[:_MOST_WINDOWS]
    sample = f"{len(rows)} of " if len(rows) < count else ""
    return Baseline(f"{sample}the {counted(count, 'window')} of {owner}", recordings.take(rows))


def _white_noise(spec: NetworkSpec, scale: float) -> Baseline:
    """Of the size that reaches a user's network as 1, as its training data did."""
    shape = _MOST_WINDOWS, spec.n_channels, spec.n_times
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return Baseline("white noise, unrelated between channels", noise / scale)


def _holds_several_classes(model: TrainedModel, windows: Tensor | None) -> bool:
    """Windows that all hold what is to be found would leave nothing to explain."""
    if model.label_level != "window":
        return False
    return model.target is not None or len(model(windows).argmax(1).unique()) > 1


def choose_baseline(
    model: TrainedModel, unit: Unit, features: NamedFeatures, given: Recordings | None
) -> Baseline:
    if given is not None:
        return _sample_of(given, "the baseline recordings")
    table = unit.recordings.table
    if len(table) >= MIN_CALIBRATION_WINDOWS:
        owner = "the subject" if table["subject"].nunique() == 1 else f"the {model.aligned_by}"
        of_recordings = _sample_of(unit.recordings, owner)
        if unit.calibration is not None or _holds_several_classes(model, of_recordings.windows):
            return of_recordings
    if features.users_scale is None:
        return Baseline(TRAINING_MEAN)
    return _white_noise(model.spec, features.users_scale)
