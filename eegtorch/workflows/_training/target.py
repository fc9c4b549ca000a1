"""What a model predicts, classes or a number, and how that is coded and scored.

Scores come from a tally: sums for each subject, so that resampling subjects costs little.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eegtorch import stats
from eegtorch._wide import to_wide_device
from eegtorch.models import Network, NetworkSpec, balancing_weights
from eegtorch.workflows._shared.predictions import probability_columns, with_likeliest


class Target(ABC):
    """``key`` names the headline score. ``columns`` are those of a held-out window's outputs."""

    key: ClassVar[str]
    unlabelled: ClassVar[float]  # the code of a window without a label
    chance: float
    columns: list[str]

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    @abstractmethod
    def unit(self, label_level: str) -> str:
        """What the headline score counts."""

    @abstractmethod
    def fit_scale(self, network: Network, table: pd.DataFrame, label_level: str) -> None:
        """Give a fresh network what it keeps of its training labels."""

    @abstractmethod
    def coded(self, labels: pd.Series, network: Network) -> np.ndarray:
        """The labels as the network's heads are to give them."""

    @abstractmethod
    def class_weights(self, coded: np.ndarray) -> Tensor | None: ...

    @abstractmethod
    def outputs(self, network: Network, logits: Tensor) -> np.ndarray:
        """(windows, columns)."""

    @abstractmethod
    def with_prediction(self, table: pd.DataFrame) -> pd.DataFrame: ...

    @abstractmethod
    def tally(self, predictions: pd.DataFrame) -> np.ndarray: ...

    @abstractmethod
    def score(self, tally: np.ndarray) -> float: ...

    @abstractmethod
    def resampled(self, tally: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def errors_above_chance(self, tally: np.ndarray, repeats: int) -> float: ...

    @abstractmethod
    def all_scores(self, predictions: pd.DataFrame, positive: str | None) -> dict[str, Any]: ...

    def plain_score(self, predictions: pd.DataFrame) -> float:
        return self.score(self.tally(predictions))

    def against_chance(self, tally: np.ndarray, repeats: int) -> dict[str, Any]:
        return {
            self.key: self.score(tally),
            f"{self.key}_interval": stats.interval(self.resampled(tally), len(tally)),
            "errors_above_chance": self.errors_above_chance(tally, repeats),
        }


class Classes(Target):
    key, unlabelled = "balanced_accuracy", -1

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(names)
        self.chance, self.columns = 1 / len(names), probability_columns(names)

    def numbers(self, labels: pd.Series) -> np.ndarray:
        places = {name: k for k, name in enumerate(self.names)}
        return labels.map(places).to_numpy(np.int64, copy=True)

    def unit(self, label_level: str) -> str:
        return "subject" if label_level == "subject" else "window"

    def fit_scale(self, network: Network, table: pd.DataFrame, label_level: str) -> None:
        pass

    def coded(self, labels: pd.Series, network: Network) -> np.ndarray:
        return self.numbers(labels)

    def class_weights(self, coded: np.ndarray) -> Tensor:
        return balancing_weights(np.bincount(coded, minlength=len(self.names)))

    def outputs(self, network: Network, logits: Tensor) -> np.ndarray:
        return to_wide_device(logits).double().softmax(-1).cpu().numpy()

    def with_prediction(self, table: pd.DataFrame) -> pd.DataFrame:
        return with_likeliest(table, self.names)

    def tally(self, predictions: pd.DataFrame) -> np.ndarray:
        truth, predicted = (self.numbers(predictions[key]) for key in ("label", "prediction"))
        subjects = predictions["subject"].to_numpy()
        return stats.subject_confusions(truth, predicted, subjects, len(self.names))

    def score(self, tally: np.ndarray) -> float:
        return stats.balanced_accuracy(tally.sum(0))

    def resampled(self, tally: np.ndarray) -> np.ndarray:
        return stats.resampled_scores(tally)

    def errors_above_chance(self, tally: np.ndarray, repeats: int) -> float:
        return stats.errors_above_chance(tally, repeats)

    def all_scores(self, predictions: pd.DataFrame, positive: str | None) -> dict[str, Any]:
        return stats.classification_scores(
            self.numbers(predictions["label"]),
            predictions[self.columns].to_numpy(),
            predictions["subject"].to_numpy(),
            positive=1 if positive is None else self.names.index(positive),
        )


class Number(Target):
    """Each prediction comes with the mean of its model's training labels, which it has to beat."""

    key, unlabelled = "r2", np.nan

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(names)
        self.chance, self.columns = 0.0, ["prediction", "training_mean"]

    def unit(self, label_level: str) -> str:
        return label_level

    def fit_scale(self, network: Network, table: pd.DataFrame, label_level: str) -> None:
        values = one_row_each(table, label_level)["label"].to_numpy()
        network.target_mean.fill_(values.mean())
        network.target_scale.fill_(values.std() or 1.0)

    def coded(self, labels: pd.Series, network: Network) -> np.ndarray:
        scores = (labels - float(network.target_mean)) / float(network.target_scale)
        return scores.to_numpy(np.float32, copy=True)

    def class_weights(self, coded: np.ndarray) -> None:
        return None

    def outputs(self, network: Network, logits: Tensor) -> np.ndarray:
        both = torch.cat([logits, network.target_mean.expand_as(logits)], -1)
        return both.cpu().double().numpy()

    def with_prediction(self, table: pd.DataFrame) -> pd.DataFrame:
        return table

    def tally(self, predictions: pd.DataFrame) -> np.ndarray:
        keys = ("label", *self.columns, "subject")
        return stats.subject_sums(*(predictions[key].to_numpy() for key in keys))

    def score(self, tally: np.ndarray) -> float:
        return float(np.nan_to_num(stats.scores_of_sums(tally.sum(0))["r2"]))

    def resampled(self, tally: np.ndarray) -> np.ndarray:
        return np.nan_to_num(stats.scores_of_sums(stats.resampled_sums(tally))["r2"])

    def errors_above_chance(self, tally: np.ndarray, repeats: int) -> float:
        error = float(np.std(self.resampled(tally))) if len(tally) > 1 else 0
        return self.score(tally) / error if error else 0.0

    def all_scores(self, predictions: pd.DataFrame, positive: str | None) -> dict[str, Any]:
        keys = ("label", "prediction", "subject", "training_mean")
        return stats.regression_scores(*(predictions[key].to_numpy() for key in keys))


def target_of(spec: NetworkSpec) -> Classes | Number:
    return Number(spec.classes) if spec.continuous else Classes(spec.classes)


def one_row_each(table: pd.DataFrame, level: str) -> pd.DataFrame:
    """The first window of each subject or recording, or every window."""
    if level == "window":
        return table
    return table.drop_duplicates("subject" if level == "subject" else "entry")
