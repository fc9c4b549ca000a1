"""The measures as a scikit-learn transformer, and the published classical baselines on it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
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
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from eegtorch import functional
from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._trials import as_trials, check_finite, is_mne_epochs
from eegtorch._wide import wide_device
from eegtorch._wording import listed
from eegtorch.functional import MEASURES, Bands, BandSignals
from eegtorch.models._measure_front import measure_features

_BATCH = 128


def _opened(trials: Any, sfreq: float | None) -> tuple[np.ndarray, float | None, list[str] | None]:
    """The samples, their rate, and the names that Epochs have."""
    trials, names = as_trials(trials, sfreq), None
    if is_mne_epochs(trials):
        # A trigger channel holds the labels.
        rows = [k for k, kind in enumerate(trials.get_channel_types()) if kind != "stim"]
        sfreq, names = float(trials.info["sfreq"]), [trials.ch_names[k] for k in rows]
        trials = trials.get_data(rows, verbose="error")
    check_finite(trials)
    return trials, sfreq, names


class MeasureTransformer(TransformerMixin, BaseEstimator):
    """A measure as a scikit-learn transformer.

    Turns ``(windows, channels, times)`` into ``(windows, features)``, band after band. Each pair
    counts once, or in both directions for a directed measure, and the diagonal is left out. A
    complex measure gives its real parts and then its imaginary ones.

    Parameters
    ----------
    measure : str
        A measure's name: a pairwise one, ``"gfs"``, or a power, which comes as its logarithm
        (``"band_power"``, ``"relative_power"``, ``"power_ratio"``, ``"spectrogram"``). Or
        ``"tangent"``, for :func:`eegtorch.functional.tangent_space` at the mean cross-spectra of
        the windows given to :meth:`fit`.
    sfreq, bands
        As in :class:`eegtorch.nn.Connectivity`. With Epochs, ``sfreq`` may be None.
    options : mapping, optional
        The measure's own keywords; for ``"tangent"``, ``shrinkage``.
    device : str
        Where PyTorch computes. The input and the output are NumPy arrays on any device.
    ch_names : sequence of str, optional
        For the names of the features; by default those of the Epochs, or Ch1, Ch2 and so on.

    Attributes
    ----------
    n_channels_, n_features_in_ : int
        The number of channels that :meth:`fit` saw.
    reference_ : ndarray
        For ``"tangent"`` only: complex ``(bands, channels, channels)``.

    Examples
    --------
    Of the pairs (0, 1), (0, 2) and (1, 2), only those with the last channel have a lag:

    >>> import numpy as np
    >>> from eegtorch import models
    >>> phase = 2 * np.pi * 10 * np.arange(640) / 160
    >>> X = np.array([[np.sin(phase), np.sin(phase), np.cos(phase)]])
    >>> models.MeasureTransformer("wpli", 160, "alpha").fit_transform(X).round(2).tolist()
    [[0.0, 1.0, 1.0]]
    """

    def __init__(
        self,
        measure: str,
        sfreq: float | None,
        bands: Bands,
        *,
        options: Mapping[str, Any] | None = None,
        device: str = "cpu",
        ch_names: Sequence[str] | None = None,
    ) -> None:
        self.measure, self.sfreq, self.bands = measure, sfreq, bands
        self.options, self.device, self.ch_names = options, device, ch_names

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that an earlier release pickled lacks what came later."""
        later: dict[str, Any] = {"ch_names": None}
        if "n_channels_" in state:
            count = state["n_channels_"]
            later |= {"n_features_in_": count, "sfreq_": state["sfreq"], "ch_names_": None}
        super().__setstate__(later | state)

    def _batches(self, windows: np.ndarray) -> Iterator[torch.Tensor]:
        dtype = np.float32 if windows.dtype in (np.float16, np.float32) else np.float64
        device = usable_device(self.device)
        if dtype is np.float64:
            device = wide_device(device)
        for start in range(0, len(windows), _BATCH):
            part = np.ascontiguousarray(windows[start : start + _BATCH], dtype)
            yield torch.tensor(part, device=device)

    def fit(self, X: Any, y: Any = None) -> "MeasureTransformer":
        """Note the channels and, for ``"tangent"``, take the reference.

        Parameters
        ----------
        X : array_like or mne.Epochs
            Raw ``(windows, channels, times)``.
        y : array_like, optional
            Ignored.

        Returns
        -------
        MeasureTransformer
            The transformer.
        """
        check_choice("measure", self.measure, [*MEASURES, "tangent"])
        windows, sfreq, names = _opened(X, self.sfreq)
        if sfreq is None:
            raise InputError("An array states no sampling rate; give sfreq in Hz.")
        if self.ch_names is not None:
            names = list(map(str, self.ch_names))
        if names is not None and len(names) != windows.shape[1]:
            raise InputError(f"X has {windows.shape[1]} channels, but ch_names {len(names)}.")
        self.n_channels_ = self.n_features_in_ = windows.shape[1]
        self.sfreq_, self.ch_names_, self._n_times = sfreq, names, windows.shape[2]
        if self.measure == "tangent":
            sums = [self._spectra(x).sum(0) for x in self._batches(windows)]
            self.reference_ = (torch.stack(sums).sum(0) / len(windows)).cpu().numpy()
        return self

    def _spectra(self, x: torch.Tensor) -> torch.Tensor:
        return functional.cross_spectra(x, self.sfreq_, self.bands)

    def _features(self, x: torch.Tensor) -> torch.Tensor:
        """(windows, bands or the like, pairs or channels)."""
        options = self.options or {}
        if self.measure == "tangent":
            spectra = self._spectra(x)
            return functional.tangent_space(spectra, spectra.new_tensor(self.reference_), **options)
        return measure_features(self.measure, BandSignals(x, self.sfreq_, self.bands), **options)

    def _row_names(self, count: int) -> list[str]:
        bands = functional.resolve_bands(self.bands, self.sfreq_)
        names = [band.name for band in bands]
        if self.measure == "tangent":
            return names
        measure = MEASURES[self.measure]
        if measure.is_complex:
            return [f"{name} {part}" for part in ("real", "imag") for name in names]
        if measure.rows is None:
            return [str(k + 1) for k in range(count)]
        rows = measure.rows(bands, self.options or {})
        return rows if len(rows) == count else names

    def _place_names(self, count: int) -> list[str]:
        names = self.ch_names_ or [f"Ch{k + 1}" for k in range(self.n_channels_)]
        kind = "pair" if self.measure == "tangent" else MEASURES[self.measure].kind
        if kind in ("channel", "head"):
            return names if kind == "channel" else ["head"]
        if kind == "group":
            groups = (self.options or {})["groups"]
            names = ["+".join(names[k] for k in group) for group in groups]
        pairs = list(itertools.combinations(names, 2))
        if self.measure == "tangent":
            upper = itertools.combinations_with_replacement(names, 2)
            real = [a if a == b else f"{a}-{b} real" for a, b in upper]
            return [*real, *(f"{a}-{b} imag" for a, b in pairs)]
        if count == len(pairs):
            return [f"{a}-{b}" for a, b in pairs]
        return [*(f"{a}->{b}" for a, b in pairs), *(f"{b}->{a}" for a, b in pairs)]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name each feature by its measure, band and channels, such as ``wpli alpha C3-C4``.

        Parameters
        ----------
        input_features : None
            Ignored; the channels are named by ``ch_names``.

        Returns
        -------
        ndarray of str
            ``(features,)``.
        """
        check_is_fitted(self)
        shape = (1, self.n_channels_, vars(self).get("_n_times", round(4 * self.sfreq_)))
        noise = np.random.default_rng(0).normal(size=shape)
        _, n_rows, n_places = self._features(next(self._batches(noise))).shape
        rows, places = self._row_names(n_rows), self._place_names(n_places)
        return np.array([f"{self.measure} {a} {b}" for a in rows for b in places], object)

    def transform(self, X: Any) -> np.ndarray:
        """Compute each window's features.

        Parameters
        ----------
        X : array_like or mne.Epochs
            Raw ``(windows, channels, times)``, with the channels that :meth:`fit` saw.

        Returns
        -------
        ndarray
            ``(windows, features)``.
        """
        check_is_fitted(self)
        windows, _, names = _opened(X, self.sfreq_)
        if windows.shape[1] != self.n_channels_:
            raise InputError(f"X has {windows.shape[1]} channels, but fit saw {self.n_channels_}.")
        if names and self.ch_names is None and self.ch_names_ not in (None, names):
            raise InputError(
                f"X has the channels {listed(names)}, but fit saw {listed(self.ch_names_)}."
            )
        parts = (self._features(x).flatten(1) for x in self._batches(windows))
        return np.concatenate([part.cpu().numpy() for part in parts])


def baseline(
    name: str, sfreq: float, *, measure: str = "abs_cpcc", bands: Bands = ("beta",), seed: int = 0
) -> Pipeline:
    """A classical classifier on a measure of raw windows, as a scikit-learn pipeline.

    Parameters
    ----------
    name : {"logistic", "svm", "knn", "tree"}
        Logistic regression, a support vector machine with an RBF kernel, five nearest neighbours or
        a decision tree. All but ``"knn"`` weigh the classes equally.
    sfreq, measure, bands
        As in :class:`MeasureTransformer`.
    seed : int
        Seeds the tree. The others are not random.

    Returns
    -------
    sklearn.pipeline.Pipeline
        An unfitted :class:`MeasureTransformer`, ``StandardScaler`` and classifier, for
        ``(windows, channels, times)``.

    Notes
    -----
    scikit-learn's default splits put a subject's windows on both sides, so their scores do not hold
    for new people. Split by subject, as ``GroupKFold`` does.

    References
    ----------
    Rozman (n.d.), Movement recognition based on electroencephalography

    Examples
    --------
    In class 1, the two channels share a source:

    >>> import numpy as np
    >>> from eegtorch import models
    >>> X, y = np.random.default_rng(0).normal(size=(40, 2, 640)), np.arange(40) % 2
    >>> X[y == 1, 1] += X[y == 1, 0]
    >>> models.baseline("logistic", 160).fit(X[:20], y[:20]).score(X[20:], y[20:])
    1.0
    """
    classifiers = {
        "logistic": LogisticRegression(class_weight="balanced", max_iter=2000),
        "svm": SVC(class_weight="balanced"),
        "knn": KNeighborsClassifier(),
        "tree": DecisionTreeClassifier(class_weight="balanced", random_state=seed),
    }
    check_choice("baseline", name, classifiers)
    features = MeasureTransformer(measure, sfreq, bands)
    return make_pipeline(features, StandardScaler(), classifiers[name])
