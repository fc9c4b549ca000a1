"""Cross-validation: a fresh network and calibration for each fold."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from eegtorch._settings import is_given, unused
from eegtorch._wording import LOG, listed
from eegtorch.data import Corpus, Fold, validation_rows
from eegtorch.models import Network, NetworkSpec, build, calibration_sample, learn_band_shapes
from eegtorch.workflows._shared.team import Team
from eegtorch.workflows._training.feature_store import CalibratedStore, FeatureStore, Summaries
from eegtorch.workflows._training.fit import Fitter, History
from eegtorch.workflows._training.loop import step_keys, warn_of_watchers
from eegtorch.workflows._training.target import Classes, Target, target_of
from eegtorch.workflows._training.temperature import InnerPredictions, InnerResult

# From a fold's index, its network and the test rows that it predicted, to any further findings.
AfterFit = Callable[[int, Network, np.ndarray], Any]
_POPULATION_WINDOWS = 256


class Tested(NamedTuple):
    """The test ``rows`` that a fold's network could predict."""

    rows: np.ndarray
    outputs: np.ndarray
    history: History
    score: float
    findings: Any = None


@dataclass
class HeldOut:
    """The test windows of all folds, with the outputs for each."""

    rows: list[np.ndarray] = field(default_factory=list)
    outputs: list[np.ndarray] = field(default_factory=list)
    histories: list[History] = field(default_factory=list)
    findings: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Learner:
    """Trains networks of one kind on parts of a store."""

    takes_steps: ClassVar[bool] = True  # whether its fitter's settings can matter
    store: FeatureStore
    spec: NetworkSpec
    fitter: Fitter
    chosen: dict[str, Any] = field(default_factory=dict)  # by the last fit's inner folds, if any
    inner: dict[str, InnerResult] = field(default_factory=dict)  # under the fit that it serves
    fewest_to_validate: int = 3  # subjects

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

    @property
    def target(self) -> Target:
        return target_of(self.spec)

    def notes(self) -> list[str]:
        return []

    def fresh_network(self) -> Network:
        return build(self.spec, calibrated=self.store.calibrated).eval()

    def _plan(
        self, network: Network, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> tuple[Fitter, np.ndarray]:
        """A fit's own seed and schedule, and its validation rows."""
        fitter = replace(self.fitter, seed=self._seed(number))
        fitter = fitter.suited_to(network, len(self.store.summaries.with_mirrors(rows)))
        share = fitter.schedule.validation
        return fitter, validation_rows(table, rows, share, fitter.seed, self.fewest_to_validate)

    def _seed(self, number: int) -> int:
        return self.fitter.seed * 1_000 + number

    def as_run(
        self, network: Network, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> dict[str, Any]:
        """The settings with which ``fit`` trains such a network on these rows."""
        fitter, validation = self._plan(network, table, self.store.usable(rows), number)
        return fitter.as_run(network, len(validation) > 0)

    def warn_unused(self, network: Network, table: pd.DataFrame) -> None:
        fitter, validation = self._plan(network, table, table.index.to_numpy(), 0)
        solved, name = fitter.solved(network), self.spec.architecture
        if not self.store.summaries.mirrored:
            unused("these classes or channels have no known mirror image", "fit.mirror")
        if not network.convex_heads():
            unused(f"the model {name} has no part that could be solved", "fit.solver")
        if len(solved) == len(network.branches):
            kind = "ridge" if self.spec.continuous else "logistic"
            reason = (
                f"the model {name} is a {kind} regression, which is solved without gradient "
                "steps unless fit.solver=adam"
            )
            unused(reason, *step_keys(fitter.trainer))
        elif solved:
            keys = ("fit.optimizer", "fit.scheduler", "fit.loss", "fit.weight_decay")
            if given := list(filter(is_given, keys)):
                LOG.warning(
                    "The branch %s is solved, and so cannot use %s; fit.solver=adam trains it like "
                    "the others.",
                    *(listed(solved), listed(given)),
                )
        if fitter.wave_batches is None or fitter.settings._stated():
            unused("it only shortens the default schedule of a time-course branch", "fit.quick")
        if not len(validation):
            reason = "no subjects are held out for validation"
            if fitter.schedule.validation:
                reason = "there are too few subjects to hold some out for validation"
            unused(reason, "fit.validation", "fit.patience", "fit.finish_epochs")
            if len(solved) < len(network.branches):
                warn_of_watchers(fitter.settings, fitter.trainer, reason)

    def fit(
        self, name: str, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> tuple[Network, History]:
        """A fresh network on ``rows``. ``number`` is that of the fold, or 0 for the final one."""
        torch.manual_seed(self._seed(number))
        store, rows = self.store, self.store.usable(rows)
        network = self.fresh_network()
        self.target.fit_scale(network, table.iloc[rows], store.label_level)
        self.learn_bands(network, table, rows)
        both, filled = store.summaries.with_mirrors(rows), store.start(network, rows)
        fitter, validation = self._plan(network, table, rows, number)
        store.fill(network, both[~np.isin(both, filled)], fitter.within_a_fit)
        history = fitter.fit(f"{name}-{store.name}", network, store, table, rows, validation)
        store.finish(network, rows)
        if name in self.inner:
            temperature = self.inner[name].held_out.temperature(self.target.unit(store.label_level))
            network.temperature = torch.tensor(temperature)
        return network.cpu().eval(), history

    def learn_bands(self, network: Network, table: pd.DataFrame, rows: np.ndarray) -> None:
        """On an example for each subject and label, which pools their windows."""
        if not (fronts := network.learning_fronts()):
            return
        store, part = self.store, table.iloc[rows]
        places = list(part.groupby(["subject", "label"]).indices.values())
        places = [places[k] for k in calibration_sample(np.arange(len(places)))]
        examples = [store.example(network, rows[example_places]) for example_places in places]
        firsts = part.iloc[[example_places[0] for example_places in places]]
        codes = self.target.coded(firsts["label"], network)
        codes = codes[:, None] if self.spec.continuous else np.eye(self.spec.n_classes)[codes]
        groups = np.zeros(len(firsts))
        if store.calibrated:
            groups = firsts[store.summaries.calibration_column].factorize()[0]
        for name, front in fronts.items():
            learn_band_shapes(
                front, torch.stack([example[name] for example in examples]), codes, groups
            )
        store.forget()

    @torch.no_grad()
    def add_population(
        self, name: str, network: Network, table: pd.DataFrame, rows: np.ndarray
    ) -> None:
        """Let a fitted network correct a calibration on few or lopsided windows."""
        store = self.store
        if not store.calibrated or store.label_level == "subject" or network.temperature is None:
            return
        rows = store.usable(rows)
        fitted = self.predictions(table, rows, store.outputs(network, rows))
        # The training subjects' variances, towards which those of few windows are shrunk.
        sample = calibration_sample(rows, _POPULATION_WINDOWS)
        summaries = store.summaries.of(network.to(store.summaries.device), sample)
        network.keep_calibration(network.calibrate(summaries)[0])
        network.population = self.inner[name].population(fitted).to(store.summaries.device)

    def predictions(
        self, table: pd.DataFrame, rows: np.ndarray, outputs: np.ndarray
    ) -> InnerPredictions:
        windows, store = table.iloc[rows], self.store
        column = "subject" if store.label_level == "subject" else store.summaries.calibration_column
        truth = Classes(self.spec.classes).numbers(windows["label"])
        return InnerPredictions.of(outputs, truth, windows[column])

    def tuned(
        self,
        name: str,
        start: Network,
        table: pd.DataFrame,
        rows: np.ndarray,
        unlabelled: np.ndarray | None = None,
    ) -> Network:
        """A copy of a trained network, fitted further on ``rows``, which the store has filled."""
        network = copy.deepcopy(start)
        if len(rows):
            self.fitter.fit(name, network, self.store, table, rows, rows[:0], unlabelled)
        return network.cpu().eval()

    def test(
        self, prefix: str, table: pd.DataFrame, k: int, fold: Fold, after_fit: AfterFit | None
    ) -> Tested | None:
        test = self.store.usable(fold.test)
        if not (len(test) and len(self.store.usable(fold.train))):
            return None
        name = f"{prefix}fold{k + 1}"
        network, history = self.fit(name, table, fold.train, k + 1)
        self.store.fill(network, test, self.fitter.within_a_fit)
        outputs = self.store.outputs(network, test)
        score = self.score(table.iloc[test], outputs)
        if self.fitter.within_a_fit.rank == 0:
            self.fitter.logs.add(f"{name}-{self.store.name}", [{f"test_{self.target.key}": score}])
        return Tested(test, outputs, history, score, after_fit and after_fit(k, network, test))

    def score(self, table: pd.DataFrame, outputs: np.ndarray) -> float:
        """Of these windows, counted as in the headline score."""
        target, unit = self.target, self.target.unit(self.store.label_level)
        units = table[["subject", "entry", "label"]].copy()
        units[target.columns] = outputs
        if unit != "window":
            keys = ["subject", "label"] if unit == "subject" else ["subject", "label", "entry"]
            units = units.groupby(keys)[target.columns].mean().reset_index()
        return target.plain_score(target.with_prediction(units))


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
    target = learners[0].target
    unit = target.unit(learners[0].store.label_level)

    def test(job: tuple[Learner, int]) -> Tested | None:
        learner, k = job
        return learner.test(
            prefix, table, k, folds[k], after_fit if learner is learners[-1] else None
        )

    def report(job: tuple[Learner, int], tested: Tested | None) -> None:
        if tested:
            place = f"{prefix}fold {job[1] + 1} of {len(folds)}, {job[0].store.name}"
            LOG.info("%s: %.3f by %s", place, tested.score, unit)

    jobs = list(product(learners, range(len(folds))))
    results = {learner.store.name: HeldOut([fold.test for fold in folds]) for learner in learners}
    first = results[learners[0].store.name]
    for (learner, k), tested in zip(jobs, team.map(test, jobs, report), strict=True):
        result, shape = results[learner.store.name], (len(folds[k].test), len(target.columns))
        outputs = np.empty(shape) if result is first else first.outputs[k].copy()
        if tested:
            outputs[np.isin(folds[k].test, tested.rows)] = tested.outputs
            if tested.history:
                result.histories.append(tested.history)
            if tested.findings:
                result.findings.append(tested.findings)
        result.outputs.append(outputs)
    return results
