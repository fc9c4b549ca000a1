"""A trained model: its networks, and all that is needed to apply them to a recording."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

import eegtorch
from eegtorch._checks import check_choice, check_number
from eegtorch._errors import InputError
from eegtorch._wide import has_float64
from eegtorch.models._fronts import Calibration
from eegtorch.models._network import Network, Tensors
from eegtorch.models._spec import NetworkSpec

if TYPE_CHECKING:
    import pandas as pd

# With fewer windows, a subject's own mean and spread are worse than the training set's.
MIN_CALIBRATION_WINDOWS = 10
# For windows that are set aside to calibrate on, with a network that shrinks what they give.
_FEWEST_TO_SHRINK = 2
# With fewer, a site's mean says as much of who is ill there as of its equipment.
_FEWEST_OF_A_SITE = 5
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
    summaries = [network.summarize(x) for x in parts]
    return {name: torch.cat([part.pop(name) for part in summaries]) for name in list(summaries[0])}


def _sent_to(device: torch.device, windows: Tensor) -> Tensor:
    """A network casts its input to its own dtype, but float64 may not get that far."""
    return (windows if has_float64(device) else windows.float()).to(device)


def summarize_rows(
    network: Network, x: Any, rows: np.ndarray, on_cpu: int = _CPU_BATCH_SAMPLES
) -> Tensors:
    """``x`` is indexed like an array of windows."""
    like = next(iter(network.fronts().values())).mean
    size = windows_at_once(network.spec, like.device, on_cpu)
    parts = (_sent_to(like.device, torch.as_tensor(x[part])) for part in batches(rows, size))
    return summarize_batches(network, parts)


class TrainedModel(nn.Module):
    """A model's networks, with all that is needed to apply them to a recording.

    Maps raw ``(windows, channels, times)`` in volts to logits for ``classes``, or to the number
    ``target``. It holds a network for use without calibration and, if trained with it, one for use
    with it. You usually get one from :func:`load`, after :func:`eegtorch.train`.

    Parameters
    ----------
    uncalibrated : torch.nn.Module
        A network from :func:`build`.
    calibrated : torch.nn.Module or None
        One for the same spec from ``build(spec, calibrated=True)``.
    pipeline : dict
        The preprocessing and the windows, as :meth:`eegtorch.data.Pipeline.to_dict` gives them.
    label_level : {"window", "recording", "subject"}
        What a label belongs to.
    aligned_by : str, optional
        The column, such as ``"site"``, whose recordings share a calibration; by default a
        subject's do.
    training_data : dict, optional
        What :func:`eegtorch.train` notes of its data, by which recordings are later found to be
        unfamiliar, or to have been trained on. It holds neither samples nor subjects' names.

    Attributes
    ----------
    spec : NetworkSpec
        The architecture, its options and its sizes.
    classes : list of str
        The class of each logit; for a number, its name.
    target : str or None
        The name of the number that it predicts; None for a classifier.
    ch_names : list of str
        The channels, in the order of the input.
    sfreq : float
        The input's sampling rate in Hz.

    Notes
    -----
    Calling the model does not apply ``pipeline``, and checks only the shape. Windows with another
    unit, channel order or filter give wrong logits without an error; :meth:`predict` prepares
    them.

    Examples
    --------
    Untrained networks stand in for trained ones here:

    >>> import torch
    >>> from eegtorch import data, models
    >>> windows = {"ch_names": ["C3", "C4"], "sfreq": 160, "n_times": 640}
    >>> spec = models.NetworkSpec(architecture="tangent", classes=["left", "right"], **windows)
    >>> networks = models.build(spec), models.build(spec, calibrated=True)
    >>> model = models.TrainedModel(*networks, data.Pipeline().to_dict(), "window").eval()
    >>> x = 1e-5 * torch.randn(20, 2, 640)  # one subject's windows
    >>> model(x, model.calibrate(x)).shape
    torch.Size([20, 2])
    >>> model.why_not_calibrate(n_windows=5, n_recordings=1)
    'calibration needs 10 windows or more'
    """

    # For a model that the first release pickled whole.
    target: str | None = None
    aligned_by: str | None = None
    training_data: dict[str, Any] | None = None

    def __init__(
        self,
        uncalibrated: Network,
        calibrated: Network | None,
        pipeline: dict[str, Any],
        label_level: str,
        *,
        aligned_by: str | None = None,
        training_data: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.uncalibrated, self.calibrated = uncalibrated, calibrated
        self.pipeline, self.label_level = pipeline, label_level
        self.spec = uncalibrated.spec
        self.classes = list(self.spec.classes)
        self.target = self.classes[0] if self.spec.continuous else None
        self.aligned_by, self.training_data = aligned_by, training_data
        self.ch_names = list(self.spec.ch_names)
        self.sfreq = self.spec.sfreq

    def network(self, calibrated: bool) -> Network:
        """One of the model's two networks.

        Parameters
        ----------
        calibrated : bool
            Whether to give the one for use with calibration. It is an error if the model has none.

        Returns
        -------
        torch.nn.Module
            The network itself, not a copy.
        """
        if not calibrated:
            return self.uncalibrated
        if self.calibrated is None:
            raise InputError("This model was trained without calibration; use it without.")
        return self.calibrated

    def why_not_calibrate(
        self, n_windows: int, n_recordings: int, n_subjects: int = 1
    ) -> str | None:
        """Why a subject with this much data is better served without calibration, if so.

        Parameters
        ----------
        n_windows, n_recordings : int
            How many windows the subject has, and how many recordings they come from.
        n_subjects : int
            For a model that is ``aligned_by`` site, how many people they come from.

        Returns
        -------
        str or None
            The reason, or None if nothing speaks against calibrating.
        """
        if self.calibrated is None:
            return "the model was trained without calibration"
        of_site = n_subjects if self.aligned_by else None
        return calibration_obstacle(self.label_level, n_windows, n_recordings, of_site)

    @torch.no_grad()
    def calibrate(
        self,
        x: Tensor | Any,
        *,
        labels: Sequence[Any] | None = None,
        class_shares: Mapping[str, float] | None = None,
    ) -> dict[str, Tensor]:
        """Take a calibration from one subject's windows. The model does not change.

        With fewer windows than the training subjects had, it is shrunk towards no calibration.

        Parameters
        ----------
        x : Tensor or ndarray
            ``(windows, channels, times)`` in volts: 2 or more, or 10 for a model without a
            temperature. Of more than 512, an evenly spread 512 are used.
        labels : sequence, optional
            Each window's class. Only their fractions are used; nothing is trained.
        class_shares : mapping of str to float, optional
            The same as counts or fractions, such as ``{"rest": 1}``. Without either, the classes
            should be about as common among the windows as in training.

        Returns
        -------
        dict of str to Tensor
            The ``calibration`` for calling the model, or for :func:`export`.
        """
        network = self.network(True)
        if len(x) < (fewest := fewest_to_calibrate(network)):
            raise InputError(f"Calibration needs {fewest} windows, not {len(x)}.")
        if labels is not None:
            if class_shares is not None or len(labels) != len(x):
                raise InputError(f"Give a label for each of the {len(x)} windows, or class_shares.")
            class_shares = Counter(map(str, np.asarray(labels).tolist()))
        summaries_of, shares = partial(summarize_rows, network, x), shares_of(self, class_shares)
        return network.calibrate_on(np.arange(len(x)), summaries_of, shares, self.uncalibrated)[1]

    @property
    def judges_subjects(self) -> bool:
        """Whether it is a cohort model, which takes all of a subject's windows at once."""
        return self.uncalibrated.judges_subjects(self.label_level)

    @torch.no_grad()
    def subject_probabilities(
        self,
        x: Tensor | Any,
        conditions: Sequence[str | None] | None = None,
        calibration: Calibration | None = None,
    ) -> Tensor:
        """Judge one subject from all their windows.

        A cohort model pools the windows first, up to 512 of each condition. For any other, this is
        the mean of the windows' probabilities.

        Parameters
        ----------
        x : Tensor or ndarray
            ``(windows, channels, times)`` in volts.
        conditions : sequence of str or None, optional
            Each window's condition, if known. Only a cohort model uses them.
        calibration : mapping of str to Tensor, optional
            From :meth:`calibrate`, such as that of the subject's site.

        Returns
        -------
        Tensor
            ``(classes,)`` probabilities, or ``(1,)`` with the number.
        """
        network = self.network(calibration is not None)
        if conditions is None:
            conditions = [None] * len(x)
        if not 0 < len(x) == len(conditions):
            raise InputError(
                f"Give one or more windows and a condition for each, not {len(x)} windows and "
                f"{len(conditions)} conditions."
            )
        summaries_of = partial(summarize_rows, network, x)
        if self.judges_subjects:
            return network.predicted(
                network.subject_logits_of(summaries_of, conditions, calibration)
            )
        parts = map(summaries_of, batches(np.arange(len(x))))
        logits = [network.classify(network.features(s, calibration), calibration) for s in parts]
        return network.predicted(torch.cat(logits)).mean(0)

    def predict(self, source: Any, groups: Any = None, **options: Any) -> "pd.DataFrame":
        """Preprocess arrays or recordings as in training, and predict each window.

        Parameters
        ----------
        source : array, MNE Raw or Epochs, or other input
            As for :func:`eegtorch.predict`. An array is ``(trials, channels, times)`` or
            ``(channels, times)``, by default in volts and with the model's channels and rate.
        groups : array_like, optional
            Each trial's subject, by whom they are calibrated; by default they are one subject's.
        **options
            Those of :func:`eegtorch.predict`, such as ``calibrate`` and ``reading``.

        Returns
        -------
        DataFrame
            The table that :func:`eegtorch.predict` gives without ``out``.
        """
        # The workflows build on this module, so theirs is looked up only when it is called.
        trials = source if groups is None else (source, None, groups)
        return eegtorch.predict(self, trials, None, **options)

    def forward(self, x: Tensor | np.ndarray, calibration: Calibration | None = None) -> Tensor:
        """Classify windows.

        Parameters
        ----------
        x : Tensor or ndarray
            Preprocessed ``(windows, channels, times)`` in volts.
        calibration : mapping of str to Tensor, optional
            From :meth:`calibrate`. With it, the calibrated network is used.

        Returns
        -------
        Tensor
            ``(windows, classes)`` logits, or ``(windows, 1)`` with the number.
        """
        if not isinstance(x, Tensor):
            x = _sent_to(next(self.buffers()).device, torch.tensor(np.ascontiguousarray(x)))
        return self.network(calibration is not None)(x, calibration)


def fewest_to_calibrate(network: Network) -> int:
    """Of windows that are set aside for it. Those that are also predicted must be more."""
    return MIN_CALIBRATION_WINDOWS if network.population is None else _FEWEST_TO_SHRINK


def shares_of(model: TrainedModel, class_shares: Mapping[str, float] | None) -> Tensor | None:
    """The user's ``class_shares`` as fractions, in the order of the classes."""
    if class_shares is None:
        return None
    if not isinstance(class_shares, Mapping):
        example = f"{{{model.classes[0]}:1}}"
        raise InputError(f"class_shares maps classes to counts or fractions, such as {example}.")
    if model.network(True).population is None:
        raise InputError(
            "This model cannot correct a calibration for the class proportions. That takes a "
            "classifier of windows, from train with fit.temperature=true on enough data."
        )
    shares = torch.zeros(len(model.classes))
    for name, share in class_shares.items():
        check_choice("class in labels or class_shares", str(name), model.classes)
        check_number(f"class_shares.{name}", share)
        shares[model.classes.index(str(name))] = float(share)
    if not shares.sum() > 0:
        raise InputError("class_shares needs a class with a share above 0.")
    return shares / shares.sum()


def calibration_obstacle(
    label_level: str,
    n_windows: int,
    n_recordings: int,
    n_subjects: int | None = None,
    fewest: int = MIN_CALIBRATION_WINDOWS,
) -> str | None:
    """``n_subjects`` are those of a site that is calibrated as a whole."""
    if label_level == "subject":
        if n_subjects is None:
            return "the label belongs to the subject, so calibrating by subject would erase it"
        if n_subjects < _FEWEST_OF_A_SITE:
            return f"aligning a site needs {_FEWEST_OF_A_SITE} subjects or more"
    if label_level == "recording" and n_recordings < 2:
        return "one recording holds one class, so calibrating on it alone would erase the signal"
    if n_windows < fewest:
        return f"calibration needs {fewest} windows or more"
    return None
