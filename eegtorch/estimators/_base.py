"""What the classifier and the regressor share: from trials to a trained model, and back."""

import copy
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from eegtorch import models, workflows
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._trials import as_trials, check_finite, is_mne_epochs
from eegtorch._wording import LOG, listed

_LARGEST_SEED = 2**20


class ModelEstimator(BaseEstimator):
    # With metadata routing on, the groups that a splitter gets arrive here too.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    __metadata_request__predict = {"groups": True}  # noqa: RUF012
    __metadata_request__predict_proba = {"groups": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        model: Any = None,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        calibrate: bool | None = None,
        *,
        unit: str | None = None,
        experiment: str | None = None,
        preprocess: Any = None,
        windows: Any = None,
        fitting: Any = None,
        trainer: Mapping[str, Any] | None = None,
        device: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.model, self.sfreq, self.ch_names, self.calibrate = model, sfreq, ch_names, calibrate
        self.unit, self.experiment, self.preprocess = unit, experiment, preprocess
        self.windows, self.fitting, self.trainer = windows, fitting, trainer
        self.device, self.random_state = device, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _hardware(self) -> dict[str, Any]:
        """Lightning's options for the device."""
        device = usable_device(self.device)
        return {"accelerator": device.type, "devices": [device.index] if device.index else 1}

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(_LARGEST_SEED))

    def _fit(self, X: Any, y: np.ndarray, groups: Any, target: str | None) -> None:
        trials, sfreq, names = as_trials(X, self.sfreq), self.sfreq, self.ch_names
        if is_mne_epochs(trials):
            sfreq, names = trials.info["sfreq"], trials.ch_names if names is None else names
        elif sfreq is None:
            raise InputError("An array states no sampling rate; give sfreq in Hz.")
        else:
            check_finite(trials)
            names = [f"Ch{k + 1}" for k in range(trials.shape[1])] if names is None else names
        if {"accelerator", "devices"} & set(self.trainer or {}):
            raise InputError("An estimator takes its hardware from device=, not from trainer=.")
        reading = {"unit": self.unit, "sfreq": sfreq}
        if self.ch_names is not None or not is_mne_epochs(trials):
            reading["ch_names"] = tuple(map(str, names))
        with torch.random.fork_rng(devices=[]):
            self.model_ = workflows.fit_model(
                (trials, y, groups),
                experiment=self.experiment,
                model=self.model,
                target=target,
                preprocessing=self.preprocess,
                windowing=self.windows,
                reading=reading,
                fit=self.fitting,
                trainer={**(self.trainer or {}), **self._hardware()},
                calibrate=self.calibrate,
                seed=self._seed(),
            )
        self.sfreq_, self.ch_names_ = float(sfreq), list(map(str, names))
        self.n_features_in_ = len(self.ch_names_)

    def _outputs(self, X: Any, groups: Any, columns: list[str]) -> np.ndarray:
        """(trials, columns): the mean over each trial's windows."""
        trials, reading = as_trials(X), dict[str, Any](unit=self.unit)
        if not is_mne_epochs(trials):
            check_finite(trials)
            if trials.shape[1] != self.n_features_in_:
                raise InputError(
                    f"X has {trials.shape[1]} channels, but fit saw {self.n_features_in_}."
                )
            reading |= {"sfreq": self.sfreq_, "ch_names": self.ch_names_}
        elif self.ch_names is not None:
            reading["ch_names"] = self.ch_names_
        model = copy.copy(self.model_)
        # Every trial needs an answer, however large its amplitude.
        steps = model.pipeline["preprocessing"] | {"reject": None}
        model.pipeline = model.pipeline | {"preprocessing": steps}
        try:
            table = model.predict((trials, None, groups), reading=reading, trainer=self._hardware())
        finally:
            model.cpu()
        count = len(trials.events) if is_mne_epochs(trials) else len(trials)
        if len(lost := np.setdiff1d(np.arange(count), table["trial"])):
            raise InputError(
                f"Trial {listed(list(map(str, lost)), 5)}, counted from 0, gives no window: it is "
                "flat, has missing samples, or is marked as bad. Drop it."
            )
        if (
            model.judges_subjects
            and count > 1
            and groups is None
            and table["subject"].nunique() == 1
        ):
            LOG.warning("The cohort model takes all these trials for one subject's; give groups.")
        return table.groupby("trial")[columns].mean().to_numpy(float)

    def save(self, folder: str | Path) -> None:
        """Write the fitted model as :func:`eegtorch.train` does, for all commands to use.

        Parameters
        ----------
        folder : str or Path
            One that does not exist yet, or is empty.
        """
        check_is_fitted(self)
        models.save(self.model_, folder)
