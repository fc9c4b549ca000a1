"""Cross-validation: a fresh network and calibration for each fold."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch

from eegtorch._wording import LOG
from eegtorch.data import Fold, validation_rows
from eegtorch.models import Network, NetworkSpec, build
from eegtorch.stats import balanced_accuracy, confusion
from eegtorch.workflows._training.feature_store import FeatureStore, class_numbers
from eegtorch.workflows._training.fit import Fitter, History

# Takes a fold's index, its network, and the test rows that it predicted.
AfterFit = Callable[[int, Network, np.ndarray], None]


@dataclass
class HeldOut:
    """The test windows of all folds, with their class probabilities."""

    rows: list[np.ndarray] = field(default_factory=list)
    probabilities: list[np.ndarray] = field(default_factory=list)
    histories: list[History] = field(default_factory=list)


@dataclass(frozen=True)
class Learner:
    """Trains networks of one kind on parts of a store."""

    store: FeatureStore
    spec: NetworkSpec
    fitter: Fitter

    def fit(
        self, name: str, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> tuple[Network, History]:
        """A fresh network on ``rows``. ``number`` is that of the fold, or 0 for the final one."""
        fitter = replace(self.fitter, seed=self.fitter.seed * 1_000 + number)
        torch.manual_seed(fitter.seed)
        store, rows = self.store, self.store.usable(rows)
        network = build(self.spec, calibrated=store.calibrated).eval()
        store.start(network, rows)
        store.fill(network, store.summaries.with_mirrors(rows))
        validation = validation_rows(table, rows, fitter.settings.validation, fitter.seed)
        history = fitter.fit(f"{name}-{store.name}", network, store, table, rows, validation)
        store.finish(network, rows)
        return network.cpu().eval(), history

    def cross_validate(
        self,
        table: pd.DataFrame,
        folds: list[Fold],
        fallback: HeldOut | None,
        prefix: str = "",
        after_fit: AfterFit | None = None,
    ) -> HeldOut:
        """``fallback`` gives the predictions for subjects who cannot be calibrated."""
        result, truth = HeldOut(), class_numbers(table["label"], self.spec.classes)
        for k, fold in enumerate(folds):
            shape = len(fold.test), len(self.spec.classes)
            probabilities = fallback.probabilities[k].copy() if fallback else np.empty(shape)
            test = self.store.usable(fold.test)
            if len(test) and len(self.store.usable(fold.train)):
                network, history = self.fit(f"{prefix}fold{k + 1}", table, fold.train, k + 1)
                self.store.fill(network, test)
                probabilities[np.isin(fold.test, test)] = self.store.probabilities(network, test)
                result.histories += [history] * bool(history)
                if after_fit:
                    after_fit(k, network, test)
            result.rows.append(fold.test)
            result.probabilities.append(probabilities)
            score = balanced_accuracy(
                confusion(truth[fold.test], probabilities.argmax(1), shape[1])
            )
            LOG.info(
                "%sfold %d of %d, %s: %.3f by window",
                prefix,
                k + 1,
                len(folds),
                self.store.name,
                score,
            )
        return result
