"""A model that predicts a number, as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import assert_all_finite, check_is_fitted, column_or_1d

from eegtorch.estimators._base import ModelEstimator


class Regressor(RegressorMixin, ModelEstimator):
    """Any built-in or registered model as a scikit-learn regressor.

    It is :class:`Classifier` for a number, which may belong to each trial or to each subject. A
    saved model calls it ``y``.

    Parameters
    ----------
    model, sfreq, ch_names, calibrate, unit, experiment
        As in :class:`Classifier`.
    preprocess, windows, fitting, trainer, device, random_state
        The same.

    Attributes
    ----------
    model_, n_features_in_, sfreq_, ch_names_
        As in :class:`Classifier`.

    Notes
    -----
    Calibration takes each subject's mean out of the features, so a calibrated model predicts only
    how a subject's trials differ. For a number that belongs to the subject, such as age, give
    ``groups`` to ``fit``, or set ``calibrate=False``.

    Examples
    --------
    The number is the logarithm of the first channel's size:

    >>> import numpy as np
    >>> from eegtorch.estimators import Regressor
    >>> rng = np.random.default_rng(0)
    >>> X, y = rng.normal(0, 1e-5, (80, 2, 320)), rng.normal(size=80)
    >>> X[:, 0] *= np.exp(y[:, None] / 2)
    >>> regressor = Regressor("band_power", sfreq=160, calibrate=False).fit(X[:60], y[:60])
    >>> regressor.score(X[60:], y[60:]) > 0.9
    True
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model on all trials.

        Parameters
        ----------
        X : array_like or mne.Epochs
            ``(trials, channels, times)``.
        y : array_like
            ``(trials,)`` numbers.
        groups : array_like, optional
            ``(trials,)`` subjects.

        Returns
        -------
        Regressor
            The estimator.
        """
        assert_all_finite(y := column_or_1d(y, dtype=float, warn=True), input_name="y")
        self._fit(X, y, groups, "y")
        return self

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Give each trial's number.

        Parameters
        ----------
        X, groups
            As in :meth:`fit`.

        Returns
        -------
        ndarray
            ``(trials,)``.
        """
        check_is_fitted(self)
        return self._outputs(X, groups, ["prediction"])[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> float:
        """Give scikit-learn's R², which is against the mean of this ``y``.

        Parameters
        ----------
        X, y, groups
            As in :meth:`fit`.
        sample_weight : array_like, optional
            Each trial's weight.

        Returns
        -------
        float
            1 at best, and below 0 if that mean does better.
        """
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))
