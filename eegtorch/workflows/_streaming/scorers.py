"""What a stream computes from each window: a model's prediction, or a connectivity measure."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._channels import channel_groups, find_pairs
from eegtorch._errors import InputError
from eegtorch.functional import MEASURES, Bands, BandSignals, resolve_bands
from eegtorch.models import MIN_CALIBRATION_WINDOWS, Tensors, TrainedModel
from eegtorch.workflows._shared.lopsided import Leaning, narrow_spread
from eegtorch.workflows._shared.predictions import output_columns

Record = dict[str, Any]
# An update applies from this many seconds of signal on, so that it is the same windows that get
# it on a fast machine and on a slow one.
_UPDATE_DELAY = 2.0
_SHARE_NEW_BEFORE_UPDATE = 1 / 8
_ROUNDING_SECONDS = 1e-6


def _spacing(model: TrainedModel) -> float:
    """The seconds between windows that overlap by half, and so count as two."""
    return model.spec.n_times / model.sfreq / 2 - _ROUNDING_SECONDS


class RunningCalibration:
    """A calibration on the last ``keep`` windows that overlap by at most half.

    Updates are computed in a thread of their own. Only if ``patient`` is a late one waited for.
    """

    def __init__(
        self,
        model: TrainedModel,
        keep: int,
        class_shares: Mapping[str, float] | None = None,
        *,
        patient: bool,
    ) -> None:
        self._model, self._class_shares, self._patient = model, class_shares, patient
        self._spacing = _spacing(model)
        self._windows: deque[Tensor] = deque(maxlen=keep)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="calibration")
        self._current: Tensors | None = None
        self._update: Future[Tensors] | None = None
        self._last_onset, self._due, self._new = -math.inf, 0.0, 0

    def at(self, onset: float) -> Tensors | None:
        if self._update and onset >= self._due and (self._patient or self._update.done()):
            self._current, self._update = self._update.result(), None
        return self._current

    def add(self, onset: float, window: Tensor) -> None:
        if onset < self._last_onset + self._spacing:
            return
        self._windows.append(window)
        self._last_onset, self._new = onset, self._new + 1
        count = len(self._windows)
        enough = count >= MIN_CALIBRATION_WINDOWS and self._new >= count * _SHARE_NEW_BEFORE_UPDATE
        if enough and self._update is None:
            self._update = self._thread.submit(self._fit, list(self._windows))
            self._due, self._new = onset + _UPDATE_DELAY - _ROUNDING_SECONDS, 0

    def _fit(self, windows: list[Tensor]) -> Tensors:
        return self._model.calibrate(torch.stack(windows), class_shares=self._class_shares)

    def lopsided(self) -> str:
        if self._current is None or self._class_shares is not None:
            return ""
        return narrow_spread(self._model, self._current)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)


class Scorer:
    """``columns`` names the numbers in a record, which are also the outlet's channels."""

    event: str
    stream_type: str
    columns: list[str]

    def score(self, onset: float, window: Tensor) -> Record:
        raise NotImplementedError

    def learn(self, onset: float, window: Tensor) -> None:
        """Called once the window's result has gone out."""

    def lopsided(self) -> str:
        """Why its calibration now looks so, if it does."""
        return ""

    def close(self) -> None:
        pass


class ModelScorer(Scorer):
    event = "prediction"

    def __init__(
        self,
        model: TrainedModel,
        fixed: Tensors | None,
        running: RunningCalibration | None,
        leaning: Leaning | None = None,
    ) -> None:
        self._model, self._fixed, self._running, self._leaning = model, fixed, running, leaning
        self._spacing, self._watched_at = _spacing(model), -math.inf
        self.columns = output_columns(model.spec)
        self.stream_type = "Probabilities" if model.target is None else "Prediction"

    def score(self, onset: float, window: Tensor) -> Record:
        calibration = self._running.at(onset) if self._running else self._fixed
        logits = self._model(window[None], calibration)[0]
        outputs = self._model.uncalibrated.predicted(logits).cpu().numpy()
        if self._leaning and math.isfinite(onset) and onset >= self._watched_at + self._spacing:
            self._leaning.add(outputs[None])
            self._watched_at = onset
        record: Record = {}
        if self._model.target is None:
            record["prediction"] = self._model.classes[outputs.argmax()]
        record.update(zip(self.columns, outputs.tolist(), strict=True))
        return record | {"calibrated": calibration is not None}

    def learn(self, onset: float, window: Tensor) -> None:
        if self._running:
            self._running.add(onset, window)

    def lopsided(self) -> str:
        if self._running:
            return self._running.lopsided()
        return self._leaning.warning() if self._leaning else ""

    def close(self) -> None:
        if self._running:
            self._running.close()


class ConnectivityScorer(Scorer):
    """For each band the mean over the head, or over the named pairs and then each of them."""

    event, stream_type = "connectivity", "Connectivity"

    def __init__(
        self, measure: str, bands: Bands, pairs: Any, ch_names: Sequence[str], sfreq: float
    ) -> None:
        self._name, self._measure, self._named = measure, MEASURES[measure], pairs is not None
        self._sfreq, self._bands = sfreq, resolve_bands(bands, sfreq)
        self._places: Any = ()
        self._options: dict[str, Any] = {}
        if self._measure.kind == "pair":
            chosen = np.array(find_pairs("pairs", pairs, ch_names)).T
            self._places = chosen if self._named else np.hstack([chosen, chosen[::-1]])
        elif self._measure.kind == "group" and not self._named:
            self._options = {"groups": channel_groups(None, ch_names)}
            self._places = self._measure.places(len(self._options["groups"]))
        elif self._named or self._measure.rows is None:
            raise InputError(f"{measure} cannot be streamed{' for pairs=' if self._named else ''}.")
        labels = ["", *(f" {a}-{b}" for a, b in np.reshape(pairs if self._named else [], (-1, 2)))]
        rows = self._measure.rows(self._bands, {}) if self._measure.rows else []
        self.columns = [row + label for row in rows for label in labels]

    def score(self, onset: float, window: Tensor) -> Record:
        x = 1e6 * window if self._measure.is_power else window
        signals = BandSignals(x, self._sfreq, self._bands)
        measured = self._measure.compute(signals, **self._options).cpu().numpy()
        each = measured[:, *self._places].reshape(len(measured), -1)
        values = np.hstack([each.mean(1, keepdims=True), *([each] if self._named else [])])
        numbers = dict(zip(self.columns, values.ravel().tolist(), strict=True))
        return {"measure": self._name, **numbers}
