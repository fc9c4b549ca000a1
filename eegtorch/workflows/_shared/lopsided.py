"""Signs that a calibration's windows hold other shares of the classes than the training data."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from eegtorch._wording import LOG, listed
from eegtorch.data import Corpus, Recording, epochs_at, is_epoched
from eegtorch.models import MIN_CALIBRATION_WINDOWS, Population, Tensors, TrainedModel

_ADVICE = "Give class_shares, or labelled recordings of every class as calibrate_on."
# The fraction of the windows that would have to change class for the shares to be the usual ones.
_MOST_IN_EXCESS = 0.4
_NARROW = 0.85  # of the training subjects' median spread; it must also be below their low end
_FAR = 1.0  # of the calibration's spread


def cue_classes(corpus: Corpus) -> dict[str, str]:
    """The class that follows each cue, where all recordings agree on it."""
    classes = defaultdict(set)
    for entry in corpus.entries:
        for cue, label in entry.cue_labels.items():
            classes[cue].add(label)
    return {cue: min(labels) for cue, labels in classes.items() if len(labels) == 1}


def classes_of_cues(model: TrainedModel, cues: Iterable[str]) -> list[str | None]:
    class_of_cue = (model.training_data or {}).get("cue_classes")
    if not isinstance(class_of_cue, Mapping):
        return [None for _ in cues]
    return [class_of_cue[cue] if class_of_cue.get(cue) in model.classes else None for cue in cues]


def classes_of_epochs(
    model: TrainedModel, recording: Recording, seconds: np.ndarray
) -> list[str | None]:
    """For each of these times, the class after which its epoch is named, if any."""
    events = [event for event in recording.events if event.name in model.classes]
    if not is_epoched(recording):
        return [None for _ in seconds]
    owners = epochs_at(recording, np.array([event.onset for event in events]))
    names = {owner: event.name for owner, event in zip(owners, events, strict=True)}
    return [names.get(epoch) for epoch in epochs_at(recording, seconds)]


def population_of(model: TrainedModel) -> Population | None:
    return None if model.calibrated is None else model.calibrated.population


def shares_among(model: TrainedModel, labels: Sequence[str | None]) -> dict[str, float]:
    """Windows without a label count as those in training did."""
    population, counts = population_of(model), Counter(labels)
    assert population is not None
    usual = zip(model.classes, population.class_shares.tolist(), strict=True)
    return {name: counts[name] + share * counts[None] for name, share in usual}


def warn_of_missing_classes(model: TrainedModel, class_shares: Mapping[str, float]) -> None:
    present = {str(name) for name, share in class_shares.items() if share}
    if missing := [name for name in model.classes if name not in present]:
        LOG.warning(
            "The calibration is lopsided: it has no window of %s. It is corrected by what that "
            "does to an average subject; windows of every class are better.",
            listed(missing),
        )


def uneven_cues(model: TrainedModel, cues: Iterable[str]) -> str:
    """The warning, if there is one. The cues' names never change a subject's own calibration."""
    population, counts = population_of(model), Counter(filter(None, classes_of_cues(model, cues)))
    if population is None or not counts:
        return ""
    shares = np.array([counts[name] for name in model.classes]) / counts.total()
    if (shares - population.class_shares.cpu().numpy()).clip(0).sum() < _MOST_IN_EXCESS:
        return ""
    counted_cues = ", ".join(f"{counts[name]} {name}" for name in model.classes)
    return f"its cues are {counted_cues}, unlike those in training. {_ADVICE}"


def narrow_spread(model: TrainedModel, calibration: Tensors) -> str:
    if (population := population_of(model)) is None:
        return ""
    low, median = population.spreads.tolist()
    if calibration["spread"] >= min(low, _NARROW * median):
        return ""
    return (
        "its windows differ less than those of the training subjects did. They may be of one "
        f"class, or this person's classes may be hard to tell apart. {_ADVICE}"
    )


class Leaning:
    """Watches whether the predictions under a fixed calibration lean to one class."""

    def __init__(self, model: TrainedModel, calibration: Tensors) -> None:
        population = population_of(model)
        assert population is not None
        self._classes, self._spread = model.classes, float(calibration["spread"])
        self._expected = (population.class_shares @ population.class_logits).cpu().numpy()
        self._sum, self._count = np.zeros(len(model.classes)), 0

    def add(self, probabilities: np.ndarray) -> None:
        logits = np.log(probabilities.astype(float).clip(1e-30))
        self._sum += (logits - logits.mean(1, keepdims=True)).sum(0)
        self._count += len(logits)

    def warning(self) -> str:
        shift = self._sum / max(self._count, 1) - self._expected
        if self._count < MIN_CALIBRATION_WINDOWS or np.linalg.norm(shift) < _FAR * self._spread:
            return ""
        name = self._classes[shift.argmax()]
        return (
            f"the predictions lean far towards {name}. Unless most windows really are {name}, it "
            f"held too little of that class, or the signal has changed since. {_ADVICE}"
        )
