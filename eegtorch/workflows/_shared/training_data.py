"""What a model keeps of its training data: who was in it, what their EEG was like, and the cues.

A recording's profile is the mean over its windows of each band's power, of how much of that all
channels share, and of each channel's size. One is unfamiliar if its profile lies further from the
training set's than those of 95% of held-out training subjects did.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from eegtorch._errors import InputError
from eegtorch._wording import counted, listed
from eegtorch.data import Preprocessing, WindowSet
from eegtorch.models import TrainedModel, batches, calibration_sample
from eegtorch.workflows._shared.band_powers import band_powers

_FALSE_ALARMS = 0.05
_FEWEST_SUBJECTS, _MOST_FOLDS = 4, 40
# A profile from fewer windows is noisier, so each of these numbers has a limit of its own.
_LENGTHS = (1, 2, 4, 8, 16, 32)
_LEAST_SPREAD = 0.05  # of a logarithm, so that what never varied in training does not rule
_MARK_SAMPLES = 129
_DAMAGED = "The model's training_data are damaged; copy it again."


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _name_mark(subject: str) -> str:
    return _digest(subject.encode(errors="backslashreplace"))


def _window_marks(windows: np.ndarray) -> list[str | None]:
    """From the ups and downs of the first samples, which no unit or rounding changes."""
    steps = np.sign(np.diff(windows[:, :2, :_MARK_SAMPLES])).astype(np.int8)
    return [
        _digest(window_steps.tobytes()) if np.count_nonzero(window_steps) >= 48 else None
        for window_steps in steps
    ]


def _window_profiles(windows: np.ndarray, steps: Preprocessing) -> np.ndarray:
    """(windows, 2 bands + channels)."""
    powers = band_powers(windows, steps).astype(float)
    if not powers.size:
        return np.zeros((len(windows), 0))
    head = powers.mean(1)
    shared = np.logaddexp(band_powers(windows.mean(1), steps) - head, -5)
    return np.hstack([head, shared, (powers - head[:, None]).mean(2)])


class _Spread(NamedTuple):
    """``whitener`` is for the bands, and ``scales`` for the channels, which may be many."""

    whitener: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, profiles: np.ndarray, n_channels: int, n_subjects: int) -> "_Spread":
        bands, channels = profiles[:, :-n_channels], profiles[:, -n_channels:]
        covariance, size = np.cov(bands.T, bias=True), bands.shape[1]
        shrinkage = size / (size + 4 * n_subjects)
        variances = shrinkage * covariance.diagonal() + _LEAST_SPREAD**2
        shrunk = (1 - shrinkage) * covariance + np.diag(variances)
        scales = np.sqrt((channels.var(0) + channels.var(0).mean()) / 2 + _LEAST_SPREAD**2)
        return cls(np.linalg.inv(np.linalg.cholesky(shrunk)), scales)

    def distance(self, offsets: np.ndarray) -> np.ndarray:
        bands, channels = np.split(offsets, [len(self.whitener)], -1)
        squares = np.square(bands @ self.whitener.T).mean(-1)
        return np.sqrt(squares + np.square(channels / self.scales).mean(-1))


def _limit(distances: np.ndarray, n_subjects: int) -> float:
    """What a new subject's distance exceeds at the rate of ``_FALSE_ALARMS``."""
    if (n_subjects + 1) * _FALSE_ALARMS >= 1:
        return float(np.quantile(distances, 1 - _FALSE_ALARMS, method="weibull"))
    # So few subjects cannot show so rare a distance, and a log-normal tail stands in.
    logs = np.log(distances.clip(1e-6))
    errors = scipy.special.stdtrit(n_subjects - 1, 1 - _FALSE_ALARMS) * np.sqrt(1 + 1 / n_subjects)
    of_tail = np.exp(logs.mean() + errors * logs.std(ddof=1))
    return float(max(of_tail, np.quantile(distances, 1 - _FALSE_ALARMS)))


def _recordings(windows: WindowSet) -> Iterator[tuple[str, np.ndarray]]:
    """Each one's subject and rows."""
    for rows in windows.table.groupby("entry").indices.values():
        yield windows.table["subject"].iloc[rows[0]], rows


def _profiles(windows: WindowSet, rows: np.ndarray) -> np.ndarray:
    """(lengths, features): of a recording's first windows, and last of all that are looked at."""
    steps, sample = windows.pipeline.preprocessing, calibration_sample(rows, _LENGTHS[-1])
    needed = np.union1d(rows[: _LENGTHS[-2]], sample)
    each = _window_profiles(windows.take(needed), steps)
    starts = [each[:length].mean(0) for length in _LENGTHS[:-1]]
    return np.array([*starts, each[np.isin(needed, sample)].mean(0)])


def _usual_eeg(windows: WindowSet) -> dict[str, Any] | None:
    subjects, rows = zip(*_recordings(windows), strict=True)
    names, owners = np.unique(subjects, return_inverse=True)
    if len(names) < _FEWEST_SUBJECTS:
        return None
    profiles = np.array([_profiles(windows, subject_rows) for subject_rows in rows])
    if not profiles.size:
        return None
    whole, distances = profiles[:, -1], np.empty(profiles.shape[:2])
    n_channels, folds = len(windows.pipeline.preprocessing._output_names), owners % _MOST_FOLDS
    for fold in np.unique(folds):
        others = whole[folds != fold]
        spread = _Spread.of(others, n_channels, len(names))
        distances[folds == fold] = spread.distance(profiles[folds == fold] - others.mean(0))
    spread = _Spread.of(whole, n_channels, len(names))
    return {
        "centres": [whole.mean(0).round(4).tolist()],
        **{key: values.round(4).tolist() for key, values in spread._asdict().items()},
        "limits": [round(_limit(column, len(names)), 4) for column in distances.T],
    }


def trained_cue_events(model: TrainedModel) -> dict[str, list[str]]:
    """The event names that each cue meant in training. Older models do not say."""
    stored = (model.training_data or {}).get("cue_events", {})
    if not isinstance(stored, dict) or not all(
        isinstance(names, list) and all(isinstance(name, str) for name in names)
        for names in stored.values()
    ):
        raise InputError(_DAMAGED)
    return stored


def _cue_events(windows: WindowSet, earlier: TrainedModel | None) -> dict[str, list[str]]:
    """A tuned model is for the new recordings, so their names replace the earlier ones of a cue."""
    events = (trained_cue_events(earlier) if earlier else {}) | windows.cue_events
    return {cue: list(events[cue]) for cue in windows.pipeline.windowing.cues if cue in events}


def describe_training(windows: WindowSet, earlier: TrainedModel | None = None) -> dict[str, Any]:
    """A model's ``training_data``. That of an ``earlier`` one, which was tuned, is added to."""
    subjects, rows = zip(*_recordings(windows), strict=True)
    firsts = batches(np.array([subject_rows[0] for subject_rows in rows]))
    marks = {mark for batch in firsts for mark in _window_marks(windows.take(batch)) if mark}
    description = dict((earlier and earlier.training_data) or {})
    if earlier is None:
        description["usual"] = _usual_eeg(windows)
    elif usual := description.get("usual"):
        centre = (
            np.mean([_profiles(windows, subject_rows)[-1] for subject_rows in rows], 0)
            .round(4)
            .tolist()
        )
        description["usual"] = usual | {"centres": [*usual["centres"], centre]}
    return description | {
        "is_complete": earlier is None or bool(description.get("is_complete")),
        "subjects": sorted({*description.get("subjects", ()), *map(_name_mark, subjects)}),
        "recordings": sorted({*description.get("recordings", ()), *marks}),
        "cue_events": _cue_events(windows, earlier),
    }


class Familiarity:
    """``obstacle`` says why the model cannot tell what is unfamiliar, if so."""

    def __init__(self, model: TrainedModel, steps: Preprocessing) -> None:
        self._steps, self.obstacle = steps, ""
        description: Mapping[str, Any] = model.training_data or {}
        if "usual" not in description:
            self.obstacle = "it holds no description of its training data; train it again"
        elif description["usual"] is None:
            self.obstacle = f"that takes {_FEWEST_SUBJECTS} training subjects or more"
        else:
            try:
                arrays = {
                    key: np.array(values, float) for key, values in description["usual"].items()
                }
                self._spread = _Spread(arrays["whitener"], arrays["scales"])
                self._centres, self._limits = arrays["centres"], arrays["limits"]
                silence = np.zeros((1, model.spec.n_channels, model.spec.n_times), np.float32)
                self.is_unfamiliar(silence.__getitem__, np.arange(1))
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                raise InputError(_DAMAGED) from error

    def notes(self, unfamiliar: Sequence[str], n_subjects: int) -> list[str]:
        """Of the subjects that were found to be, or that it cannot tell."""
        if self.obstacle:
            return [
                "The model cannot tell whether a recording is unfamiliar, that is, unlike its "
                f"training data: {self.obstacle}."
            ]
        if not unfamiliar:
            return []
        return [
            f"The EEG of {len(unfamiliar)} of {counted(n_subjects, 'subject')} is unfamiliar, that "
            f"is, unlike the training data: {listed(unfamiliar, 5)}. Distrust those predictions. "
            f"About {_FALSE_ALARMS:.0%} of people like the training subjects are marked too."
        ]

    def is_unfamiliar(
        self, take: Callable[[np.ndarray], np.ndarray], rows: np.ndarray
    ) -> bool | None:
        """``take`` gives windows, and ``rows`` are those of one recording."""
        if self.obstacle:
            return None
        sample = calibration_sample(rows, _LENGTHS[-1])
        profile = _window_profiles(take(sample), self._steps).mean(0)
        limit = np.interp(np.log(len(sample)), np.log(_LENGTHS), self._limits)
        return bool(self._spread.distance(profile - self._centres).min() > limit)


def seen_in_training(model: TrainedModel, windows: WindowSet) -> tuple[list[str], list[str]]:
    """The subjects with a recording that it was trained on, and the others with a known name."""
    description, subjects = model.training_data or {}, windows.table["subject"]
    marks, names = set(description.get("recordings", ())), set(description.get("subjects", ()))
    is_known = [
        mark in marks
        for rows in batches(np.arange(len(windows)))
        for mark in _window_marks(windows.take(rows))
    ]
    by_samples = list(subjects[is_known].unique())
    others = (name for name in subjects.unique() if name not in by_samples)
    return by_samples, [name for name in others if _name_mark(name) in names]
