"""The measures as a scikit-learn transformer, and the published classical baselines on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.validation import check_is_fitted

from eegtorch import functional
from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.functional import MEASURES, Bands, BandSignals
from eegtorch.models._measure_front import measure_features

_BATCH = 128


class MeasureTransformer(TransformerMixin, BaseEstimator):
    """Turn ``(windows, channels, times)`` into ``(windows, features)``.

    ``measure`` is a pairwise measure, ``"gfs"``, a logarithm of power (``"band_power"``,
    ``"relative_power"``, ``"power_ratio"``, ``"spectrogram"``) or ``"tangent"``, whose reference
    is the mean over the windows given to ``fit``. ``options`` go to a pairwise or tangent measure.

    >>> MeasureTransformer("wpli", 160, ["beta"]).fit_transform(np.ones((6, 19, 640))).shape
    (6, 171)
    """

    def __init__(
        self,
        measure: str,
        sfreq: float,
        bands: Bands,
        *,
        options: Mapping[str, Any] | None = None,
        device: str = "cpu",
    ) -> None:
        self.measure, self.sfreq, self.bands = measure, sfreq, bands
        self.options, self.device = options, device

    def _batches(self, windows: Any) -> Any:
        windows = np.asarray(windows)
        if windows.ndim != 3:
            raise InputError(f"X must be (windows, channels, times), not {windows.shape}.")
        for start in range(0, len(windows), _BATCH):
            yield torch.tensor(
                np.ascontiguousarray(windows[start : start + _BATCH]), device=self.device
            )

    def fit(self, X: Any, y: Any = None) -> "MeasureTransformer":
        check_choice("measure", self.measure, [*MEASURES, "tangent"])
        self.n_channels_ = next(self._batches(X)).shape[1]
        if self.measure == "tangent":
            sums = [self._spectra(x).sum(0) for x in self._batches(X)]
            self.reference_ = (torch.stack(sums).sum(0) / len(X)).cpu().numpy()
        return self

    def _spectra(self, x: torch.Tensor) -> torch.Tensor:
        return functional.cross_spectra(x, self.sfreq, self.bands)

    def _features(self, x: torch.Tensor) -> torch.Tensor:
        options = self.options or {}
        if x.shape[1] != self.n_channels_:
            raise InputError(f"X has {x.shape[1]} channels, but fit saw {self.n_channels_}.")
        if self.measure == "tangent":
            reference = torch.tensor(self.reference_, device=self.device)
            return functional.tangent_space(self._spectra(x), reference, **options).flatten(1)
        signals = BandSignals(x, self.sfreq, self.bands)
        return measure_features(self.measure, signals, **options).flatten(1)

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.concatenate([self._features(x).cpu().numpy() for x in self._batches(X)])


def baseline(
    name: str, sfreq: float, *, measure: str = "abs_cpcc", bands: Bands = ("beta",), seed: int = 0
) -> Pipeline:
    """A classical baseline on raw windows: ``logistic``, ``svm``, ``knn`` or ``tree``."""
    classifiers = {
        "logistic": LogisticRegression(class_weight="balanced", max_iter=2000),
        "svm": SVC(class_weight="balanced"),
        "knn": KNeighborsClassifier(),
        "tree": DecisionTreeClassifier(class_weight="balanced", random_state=seed),
    }
    check_choice("baseline", name, classifiers)
    features = MeasureTransformer(measure, sfreq, bands)
    return make_pipeline(features, StandardScaler(), classifiers[name])
