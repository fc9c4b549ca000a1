"""Cross-validation: a fresh network and calibration for each fold."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from eegtorch._channels import mirror_order
from eegtorch.data import Corpus, Fold, WindowSet, validation_rows
from eegtorch.models import Network, NetworkSpec, build
from eegtorch.stats import balanced_accuracy, confusion
from eegtorch.workflows._shared.progress import LOG
from eegtorch.workflows._training.feature_store import FeatureStore, Summaries
from eegtorch.workflows._training.fit import Fitter, History


@dataclass
class HeldOut:
    """The test windows of all folds, with their class probabilities."""

    rows: list[np.ndarray] = field(default_factory=list)
    probabilities: list[np.ndarray] = field(default_factory=list)
    histories: list[History] = field(default_factory=list)


def class_numbers(labels: pd.Series, classes: tuple[str, ...]) -> np.ndarray:
    return labels.map({name: k for k, name in enumerate(classes)}).to_numpy(np.int64, copy=True)


def summaries_for(
    corpus: Corpus, windows: WindowSet, spec: NetworkSpec, fitter: Fitter, scratch: Path
) -> Summaries:
    mirrored = fitter.settings.mirror and corpus.mirror_classes is not None
    mirror = mirror_order(spec.ch_names) if mirrored else None
    return Summaries(windows, mirror, fitter.device(), scratch)


class Learner:
    """Trains networks of one kind, with or without calibration, on parts of a window set."""

    def __init__(
        self,
        corpus: Corpus,
        summaries: Summaries,
        spec: NetworkSpec,
        fitter: Fitter,
        *,
        calibrated: bool,
    ) -> None:
        self.spec, self.fitter, self.calibrated = spec, fitter, calibrated
        self.name = "calibrated" if calibrated else "uncalibrated"
        self.mirror_classes = corpus.mirror_classes
        self.store = FeatureStore(summaries, corpus.label_level)

    def labels(self, table: pd.DataFrame) -> np.ndarray:
        """Class numbers for every row of the store."""
        labels = table["label"]
        if self.store.mirror:
            labels = pd.concat([labels, labels.map(self.mirror_classes)])
        return class_numbers(labels, self.spec.classes)

    def usable(self, rows: np.ndarray) -> np.ndarray:
        return self.store.calibratable(rows) if self.calibrated else rows

    def cache(self, network: Network, rows: np.ndarray, *, mirrors: bool) -> None:
        if self.calibrated:
            self.store.fill_calibrated(network, rows, mirrors=mirrors)
        else:
            self.store.fill(network, self.store.with_mirrors(rows) if mirrors else rows)

    def fit(
        self, name: str, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> tuple[Network, History]:
        """A fresh network on ``rows``. ``number`` varies the seed from fold to fold."""
        fitter = replace(self.fitter, seed=self.fitter.seed * 1_000 + number)
        torch.manual_seed(fitter.seed)
        network, rows = build(self.spec), self.usable(rows)
        if not self.calibrated:
            self.store.fit_calibration(network, rows)
        self.cache(network, rows, mirrors=True)
        validation = validation_rows(table, rows, fitter.settings.validation, fitter.seed)
        stage = f"{name}-{self.name}"
        history = fitter.fit(stage, network, self.store, self.labels(table), rows, validation)
        return network.cpu().eval(), history

    def cross_validate(
        self, table: pd.DataFrame, folds: list[Fold], fallback: HeldOut | None, prefix: str = ""
    ) -> HeldOut:
        """``fallback`` gives the predictions for subjects who cannot be calibrated."""
        result, truth = HeldOut(), class_numbers(table["label"], self.spec.classes)
        for k, fold in enumerate(folds):
            shape = len(fold.test), len(self.spec.classes)
            probabilities = fallback.probabilities[k].copy() if fallback else np.empty(shape)
            test = self.usable(fold.test)
            if len(test) and len(self.usable(fold.train)):
                network, history = self.fit(f"{prefix}fold{k + 1}", table, fold.train, k + 1)
                self.cache(network, test, mirrors=False)
                probabilities[np.isin(fold.test, test)] = self.store.probabilities(network, test)
                result.histories.append(history)
            result.rows.append(fold.test)
            result.probabilities.append(probabilities)
            score = balanced_accuracy(
                confusion(truth[fold.test], probabilities.argmax(1), shape[1])
            )
            LOG.info(
                "%sfold %d of %d, %s: %.3f by window", prefix, k + 1, len(folds), self.name, score
            )
        return result
