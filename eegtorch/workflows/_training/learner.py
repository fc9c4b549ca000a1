"""Cross-validation: a fresh network and calibration for each fold."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from eegtorch._wording import LOG
from eegtorch.data import Corpus, Fold, validation_rows
from eegtorch.models import Network, NetworkSpec, build
from eegtorch.stats import balanced_accuracy, confusion
from eegtorch.workflows._shared.team import Team
from eegtorch.workflows._training.feature_store import (
    CalibratedStore,
    FeatureStore,
    Summaries,
    class_numbers,
)
from eegtorch.workflows._training.fit import Fitter, History

# From a fold's index, its network and the test rows that it predicted, to any further findings.
AfterFit = Callable[[int, Network, np.ndarray], Any]


class Tested(NamedTuple):
    """The test ``rows`` that a fold's network could predict."""

    rows: np.ndarray
    probabilities: np.ndarray
    history: History
    findings: Any = None


@dataclass
class HeldOut:
    """The test windows of all folds, with their class probabilities."""

    rows: list[np.ndarray] = field(default_factory=list)
    probabilities: list[np.ndarray] = field(default_factory=list)
    histories: list[History] = field(default_factory=list)
    findings: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Learner:
    """Trains networks of one kind on parts of a store."""

    store: FeatureStore
    spec: NetworkSpec
    fitter: Fitter
    chosen: dict[str, Any] = field(default_factory=dict)  # by the last fit's inner folds, if any

    @classmethod
    def on(cls, summaries: Summaries, spec: NetworkSpec, fitter: Fitter, calibrated: bool) -> Self:
        store = CalibratedStore(summaries) if calibrated else FeatureStore(summaries)
        return cls(store, spec, fitter)

    @staticmethod
    def suits(network: Network, label_level: str) -> bool:
        return True

    @staticmethod
    def settled(options: dict[str, Any], corpus: Corpus) -> dict[str, Any]:
        """The model's options, with those that the data decide."""
        return options

    def notes(self) -> list[str]:
        return []

    def fresh_network(self) -> Network:
        return build(self.spec, calibrated=self.store.calibrated).eval()

    def fit(
        self, name: str, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> tuple[Network, History]:
        """A fresh network on ``rows``. ``number`` is that of the fold, or 0 for the final one."""
        fitter = replace(self.fitter, seed=self.fitter.seed * 1_000 + number)
        torch.manual_seed(fitter.seed)
        store, rows = self.store, self.store.usable(rows)
        network = self.fresh_network()
        both, filled = store.summaries.with_mirrors(rows), store.start(network, rows)
        store.fill(network, both[~np.isin(both, filled)], fitter.within_a_fit)
        fitter = fitter.suited_to(network, len(both))
        validation = validation_rows(table, rows, fitter.settings.validation, fitter.seed)
        history = fitter.fit(f"{name}-{store.name}", network, store, table, rows, validation)
        store.finish(network, rows)
        return network.cpu().eval(), history

    def tuned(
        self,
        start: Network,
        table: pd.DataFrame,
        rows: np.ndarray,
        unlabelled: np.ndarray | None = None,
    ) -> Network:
        """A copy of a trained network, fitted further on ``rows``, which the store has filled."""
        network = copy.deepcopy(start)
        if len(rows):
            self.fitter.fit("tuning", network, self.store, table, rows, rows[:0], unlabelled)
        return network.cpu().eval()

    def test(
        self, prefix: str, table: pd.DataFrame, k: int, fold: Fold, after_fit: AfterFit | None
    ) -> Tested | None:
        test = self.store.usable(fold.test)
        if not (len(test) and len(self.store.usable(fold.train))):
            return None
        network, history = self.fit(f"{prefix}fold{k + 1}", table, fold.train, k + 1)
        self.store.fill(network, test, self.fitter.within_a_fit)
        probabilities = self.store.probabilities(network, test)
        return Tested(test, probabilities, history, after_fit and after_fit(k, network, test))


def cross_validate(
    learners: list[Learner],
    table: pd.DataFrame,
    folds: list[Fold],
    team: Team,
    prefix: str = "",
    after_fit: AfterFit | None = None,
) -> dict[str, HeldOut]:
    """The first learner stands in for subjects whom the last cannot calibrate on.

    ``after_fit`` is for the last.
    """
    classes = learners[0].spec.classes
    truth = class_numbers(table["label"], classes)

    def test(job: tuple[Learner, int]) -> Tested | None:
        learner, k = job
        return learner.test(
            prefix, table, k, folds[k], after_fit if learner is learners[-1] else None
        )

    def report(job: tuple[Learner, int], tested: Tested | None) -> None:
        if tested:
            counts = confusion(truth[tested.rows], tested.probabilities.argmax(1), len(classes))
            place = f"{prefix}fold {job[1] + 1} of {len(folds)}, {job[0].store.name}"
            LOG.info("%s: %.3f by window", place, balanced_accuracy(counts))

    jobs = list(product(learners, range(len(folds))))
    results = {learner.store.name: HeldOut([fold.test for fold in folds]) for learner in learners}
    first = results[learners[0].store.name]
    for (learner, k), tested in zip(jobs, team.map(test, jobs, report), strict=True):
        result, shape = results[learner.store.name], (len(folds[k].test), len(classes))
        probabilities = np.empty(shape) if result is first else first.probabilities[k].copy()
        if tested:
            probabilities[np.isin(folds[k].test, tested.rows)] = tested.probabilities
            if tested.history:
                result.histories.append(tested.history)
            if tested.findings:
                result.findings.append(tested.findings)
        result.probabilities.append(probabilities)
    return results
