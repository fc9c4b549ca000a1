"""A model that predicts classes, as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from eegtorch.estimators._base import ModelEstimator


class Classifier(ClassifierMixin, ModelEstimator):
    """Any built-in or registered model as a scikit-learn classifier.

    It fits the model that :func:`eegtorch.train` would save, without cross-validation or an output
    folder. ``X`` is ``(trials, channels, times)`` or MNE's Epochs, and ``groups`` has each trial's
    subject. Without ``groups``, the ``subject`` in the Epochs' metadata counts, or else all trials
    are one subject's.

    Parameters
    ----------
    model : str, callable or mapping, optional
        As in :func:`eegtorch.train`, such as ``"temporal"`` or
        ``{"name": "tangent", "bands": ["alpha"]}``; by default the experiment's, or ``"tangent"``.
    sfreq : float, optional
        The sampling rate in Hz. Epochs have their own.
    ch_names : sequence of str, optional
        The channels of an array. Without them, nothing is mirrored, and a saved model cannot find
        its channels in a file.
    calibrate : bool, optional
        Align each subject on their own unlabelled trials, in ``fit`` and in ``predict``; by default
        as in :func:`eegtorch.train`.
    unit : {"V", "mV", "uV", "nV"}, optional
        That of an array; by default volts. MOABB's arrays are in microvolts.
    experiment : str, optional
        The presets of :func:`eegtorch.train`, such as ``"motor_rhythms"``.
    preprocess : Preprocessing or mapping, optional
        Applied to each trial by itself.
    windows : Windowing or mapping, optional
        By default a window is a whole trial. ``offset`` counts from an array's first sample, or
        from the time 0 of Epochs. A trial with several windows gets their mean.
    fitting : Fitting or mapping, optional
        The ``fit`` of :func:`eegtorch.train`: epochs, optimiser, loss and so on.
    trainer : mapping, optional
        Options of ``lightning.Trainer``, such as ``callbacks``.
    device : str
        ``"cpu"``, ``"cuda"``, ``"cuda:N"``, or ``"auto"`` for a GPU if there is one.
    random_state : int, RandomState or None
        Fixes the initial weights and the batches.

    Attributes
    ----------
    model_ : eegtorch.models.TrainedModel
        The fitted model, on the CPU.
    classes_ : ndarray
        The sorted labels.
    n_features_in_ : int
        The number of channels.
    sfreq_, ch_names_
        The rate and the channels that ``fit`` saw.

    Notes
    -----
    With calibration, a trial's prediction depends on the subject's other trials in the same call.
    There should be 10 or more, and of every class; with fewer, the uncalibrated network is used.
    Classes with names such as ``left_hand`` and ``right_hand`` are also learned from mirrored
    trials.

    Examples
    --------
    In class 1, the two channels share a source:

    >>> import numpy as np
    >>> from eegtorch.estimators import Classifier
    >>> X, y = np.random.default_rng(0).normal(0, 1e-5, (60, 2, 320)), np.arange(60) % 2
    >>> X[y == 1, 1] += X[y == 1, 0]
    >>> subjects = np.arange(60) // 20
    >>> classifier = Classifier("tangent", sfreq=160, ch_names=["C3", "C4"])
    >>> classifier.fit(X[:40], y[:40], groups=subjects[:40]).score(X[40:], y[40:])
    1.0
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model on all trials.

        Parameters
        ----------
        X : array_like or mne.Epochs
            ``(trials, channels, times)``.
        y : array_like
            ``(trials,)`` labels.
        groups : array_like, optional
            ``(trials,)`` subjects.

        Returns
        -------
        Classifier
            The estimator.
        """
        check_classification_targets(y := column_or_1d(y, warn=True))
        self._fit(X, y, groups, None)
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """Give each trial's class probabilities, which take all classes to be equally common.

        Parameters
        ----------
        X, groups
            As in :meth:`fit`.

        Returns
        -------
        ndarray
            ``(trials, classes)``, in the order of ``classes_``.
        """
        check_is_fitted(self)
        probabilities = self._outputs(X, groups, [f"p_{name!s}" for name in self.classes_])
        return probabilities / probabilities.sum(1, keepdims=True)

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Give each trial's most probable class.

        Parameters
        ----------
        X, groups
            As in :meth:`fit`.

        Returns
        -------
        ndarray
            ``(trials,)`` of ``classes_``.
        """
        places = self.predict_proba(X, groups).argmax(1)
        return self.classes_[places]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> float:
        """Give the accuracy. With unequal classes, prefer ``scoring="balanced_accuracy"``.

        Parameters
        ----------
        X, y, groups
            As in :meth:`fit`.
        sample_weight : array_like, optional
            Each trial's weight.

        Returns
        -------
        float
            The fraction of the trials that are predicted right.
        """
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))
