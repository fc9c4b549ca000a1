"""Training the cohort model: one vector a subject, and no gradient steps."""

import copy
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eegtorch._checks import as_list, check_choice
from eegtorch._provenance import described
from eegtorch._settings import unused
from eegtorch._wide import to_wide_device
from eegtorch._wording import LOG, listed
from eegtorch.data import Corpus
from eegtorch.models import (
    ByCondition,
    CohortNetwork,
    Network,
    NetworkSpec,
    Tensors,
    calibration_sample,
    stacked,
    summarize_rows,
)
from eegtorch.workflows._shared.team import ALONE, Team
from eegtorch.workflows._training.feature_store import FeatureStore, Judge, Summaries
from eegtorch.workflows._training.feature_table import moved_to
from eegtorch.workflows._training.fit import Fitter, History
from eegtorch.workflows._training.inner_folds import fit_by_inner_folds, subject_weights
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.loop import step_keys
from eegtorch.workflows._training.target import target_of

# A condition that fewer have may be one group's alone, and so give the label away.
_SHARED_BY = 0.8
_LEAST_PENALTY = 1e-6
# The mix that another has to beat. A free choice among few subjects costs more than it finds.
_USUAL_PARTS = ("spectrum", "tangent")
_DIFFERENCES_PRIOR = 0.05
_FEWEST_FOR_A_NUMBER = 5


def _on(device: str | torch.device, subject: ByCondition) -> ByCondition:
    return {name: moved_to(device, summary) for name, summary in subject.items()}


class SubjectStore(FeatureStore):
    """Each subject's pooled summaries. All their windows get the subject's outputs.

    If it is ``calibrated``, each site is, on its windows among the given rows.
    """

    def __init__(self, summaries: Summaries, calibrated: bool = False) -> None:
        super().__init__(summaries)
        self.name, self.calibrated = "calibrated" if calibrated else "uncalibrated", calibrated
        self._calibrations: dict[bytes, Tensors] = {}
        conditions = np.array([entry.condition for entry in summaries.corpus.entries], object)
        self._conditions = conditions[summaries.windows.table["entry"]]
        self._pooled: dict[bytes, ByCondition] = {}

    @torch.no_grad()
    def pooled(self, network: CohortNetwork, rows: np.ndarray) -> ByCondition:
        if (key := rows.tobytes()) not in self._pooled:
            summaries_of = partial(summarize_rows, network, self.summaries.windows_at(rows))
            self._pooled[key] = network.by_condition(summaries_of, self._conditions[rows])
        return self._pooled[key]

    def prepare(self, network: Network, team: Team) -> None:
        device = self.summaries.device
        cohort = cast(CohortNetwork, network.to(device))
        subjects = self.summaries.by_subject(np.arange(len(self.summaries.windows)))
        for subject_rows, pooled in team.each(
            lambda subject_rows: _on("cpu", self.pooled(cohort, subject_rows)), subjects
        ):
            self._pooled[subject_rows.tobytes()] = _on(device, pooled)

    def example(self, network: Network, rows: np.ndarray) -> Tensors:
        cohort = cast(CohortNetwork, network)
        return cohort.overall(self.pooled(cohort, rows))

    def forget(self) -> None:
        self._calibrations.clear()

    def fill(self, network: Network, rows: np.ndarray, team: Team = ALONE) -> None:
        pass

    @torch.no_grad()
    def _calibration(self, network: Network, unit_rows: np.ndarray) -> Tensors | None:
        if not self.calibrated:
            return None
        if (key := unit_rows.tobytes()) not in self._calibrations:
            summaries_of = partial(summarize_rows, network, self.summaries.windows_at(unit_rows))
            places = np.arange(len(unit_rows))
            self._calibrations[key] = network.calibrate_on(places, summaries_of)[1]
        return self._calibrations[key]

    def subjects(
        self, network: Network, rows: np.ndarray
    ) -> list[tuple[np.ndarray, Tensors | None]]:
        """Each one's rows and calibration."""
        return [
            (subject_rows, self._calibration(network, unit))
            for unit in self.units(rows)
            for subject_rows in self.summaries.by_subject(unit)
        ]

    @torch.no_grad()
    def logits(self, network: Network, rows: np.ndarray) -> Tensor:
        cohort = cast(CohortNetwork, network.to(self.summaries.device))
        result = cohort.bias.new_empty(len(rows), network.spec.n_classes)
        for subject_rows, calibration in self.subjects(cohort, rows):
            places = torch.tensor(np.searchsorted(rows, subject_rows), device=result.device)
            result[places] = cohort.subject_logits(self.pooled(cohort, subject_rows), calibration)
        return result

    def outputs(self, network: Network, rows: np.ndarray) -> np.ndarray:
        return target_of(network.spec).outputs(network, self.logits(network, rows))

    def judge(self, network: Network, unit_rows: np.ndarray) -> Judge:
        calibration = self._calibration(network.to(self.summaries.device), unit_rows)

        def judged(rows: np.ndarray, summaries: Tensors) -> np.ndarray:
            def taken(places: np.ndarray) -> Tensors:
                return {name: values[places] for name, values in summaries.items()}

            logits = network.subject_logits_of(taken, list(self._conditions[rows]), calibration)
            return target_of(network.spec).outputs(network, logits.expand(len(rows), -1))

        return judged


def _part_names(network: CohortNetwork) -> list[str]:
    return [name.rpartition("_")[0] for name in network.branches]


def _candidates(network: CohortNetwork) -> tuple[np.ndarray, np.ndarray]:
    """Mixes and their priors: the usual parts together, and each part alone.

    Each is taken in the mean over conditions, in their differences too, and in those alone.
    """
    parts, usual = network.linear_parts(), np.isin(_part_names(network), _USUAL_PARTS)
    shares = [branch.weight**2 / max(head.penalty, _LEAST_PENALTY) for branch, head in parts]
    mixes = np.vstack([usual | ~usual.any(), np.eye(len(parts))]) * shares
    priors = np.ones((2, len(mixes)))
    priors[0, 0] = priors.size - 1
    if len(network.centre) == 1:
        return mixes, priors
    ways = [1, _DIFFERENCES_PRIOR, _DIFFERENCES_PRIOR]
    return np.kron([[1, 0], [1, 1], [0, 1]], mixes), np.kron(ways, priors)


@torch.no_grad()
def fit_subjects(
    network: CohortNetwork, store: SubjectStore, table: pd.DataFrame, rows: np.ndarray, seed: int
) -> dict[str, Any]:
    """Fit in place, and say what was chosen. An earlier fit counts by its number of subjects."""
    groups, calibrations = zip(*store.subjects(network, rows), strict=True)
    subjects = [store.pooled(network, subject_rows) for subject_rows in groups]
    first_rows = [subject_rows[0] for subject_rows in groups]
    labels = target_of(network.spec).coded(table["label"].iloc[first_rows], network)
    if not network.n_subjects:
        network.keep_calibration(network.calibrate(stacked([*map(network.overall, subjects)]))[0])
    vectors = zip(*map(network.vector, subjects, calibrations), strict=True)
    x, present = (torch.stack(part).cpu().double().numpy() for part in vectors)
    weights = subject_weights(labels)[:, None, None] * present
    centre = (weights * x).sum(0) / weights.sum(0).clip(1e-12)
    parts = np.split((x - centre) * present, np.cumsum(network.sizes)[:-1], -1)
    slots = [slice(1), slice(1, None)][: len(centre)]
    blocks = [part[:, slot].reshape(len(x), -1) for slot in slots for part in parts]
    fit = fit_by_inner_folds(blocks, labels, network.spec.n_classes, *_candidates(network), seed)

    sizes = network.sizes * len(slots)
    shaped = [w.T.reshape(w.shape[1], -1, size) for w, size in zip(fit.weights, sizes, strict=True)]
    by_slot = [
        np.concatenate(shaped[k : k + len(parts)], 2) for k in range(0, len(sizes), len(parts))
    ]
    network.n_subjects += len(x)
    weight = torch.tensor(np.concatenate(by_slot, 1)).to(network.weight)
    network.weight.lerp_(weight, len(x) / network.n_subjects)
    network.bias.lerp_(torch.tensor(fit.bias).to(network.bias), len(x) / network.n_subjects)
    network.centre.copy_(torch.tensor(centre))
    names = _part_names(network)
    if len(slots) > 1:
        names += [f"{name}, between conditions" for name in names]
    return {"shares": dict(zip(names, fit.shares.tolist(), strict=True)), "penalty": fit.penalty}


@torch.no_grad()
def fit_windows(network: CohortNetwork, store: SubjectStore, rows: np.ndarray) -> None:
    """Let the heads guess a subject's logits from one window, for streams and exported programs.

    A window's features are noisier than a subject's and lie elsewhere, so each part gets a factor.
    """
    sample = calibration_sample(np.arange(len(rows)))
    logits = to_wide_device(store.logits(network, rows)).double()
    if network.spec.continuous:
        logits = (logits - to_wide_device(network.target_mean)) / to_wide_device(
            network.target_scale
        )
    else:
        logits = logits - logits.mean(1, keepdim=True)
    places, parts = [], []
    for unit in store.units(rows) if store.calibrated else [rows]:
        if len(chosen := sample[np.isin(rows[sample], unit)]):
            summaries = summarize_rows(network, store.summaries.windows_at(rows), chosen)
            parts.append(network.features(summaries, store._calibration(network, unit)))
            places.append(chosen)
    targets = logits.cpu().numpy()[np.concatenate(places)]
    features = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    weights = network.weight[:, 0].split(network.sizes, 1)
    scores = torch.stack(
        [f.flatten(1) @ w.T for f, w in zip(features.values(), weights, strict=True)], -1
    )
    values = scores.cpu().double().numpy()
    centred = (values - values.mean(0)).reshape(-1, len(weights))
    factors = np.linalg.lstsq(centred, (targets - targets.mean(0)).ravel())[0].clip(0)
    bias = torch.tensor(targets.mean(0) - values.mean(0) @ factors) / len(weights)
    for (branch, head), weight, factor in zip(
        network.linear_parts(), weights, factors, strict=True
    ):
        head.weight.copy_(weight * factor / head.gain / branch.weight)
        head.bias.copy_(bias / branch.weight)


@dataclass(frozen=True)
class CohortLearner(Learner):
    takes_steps = False
    store: SubjectStore

    @classmethod
    def on(cls, summaries: Summaries, spec: NetworkSpec, fitter: Fitter, calibrated: bool) -> Self:
        return cls(SubjectStore(summaries, calibrated), spec, fitter)

    @staticmethod
    def suits(network: Network, label_level: str) -> bool:
        return network.judges_subjects(label_level)

    @staticmethod
    def settled(options: dict[str, Any], corpus: Corpus) -> dict[str, Any]:
        pairs = {(entry.condition, entry.subject) for entry in corpus.entries}
        subjects = Counter(condition for condition, _ in pairs if condition)
        if options.get("conditions") is None:
            fewest = _SHARED_BY * len(corpus.subjects)
            return options | {"conditions": sorted(c for c, n in subjects.items() if n >= fewest)}
        conditions = list(dict.fromkeys(map(str, as_list(options["conditions"]))))
        for name in conditions:
            check_choice("condition in model.conditions", name, sorted(subjects))
        return options | {"conditions": conditions}

    def notes(self) -> list[str]:
        entries, used = self.store.summaries.corpus.entries, self.spec.options["conditions"]
        served = {entry.subject for entry in entries if entry.condition in used}
        present = {entry.condition or "none" for entry in entries if entry.subject in served}
        if not (left_out := sorted(present - set(used))):
            return []
        return [
            f"The model uses the conditions {listed(used)} and leaves out "
            f"{listed(left_out)}; model.conditions changes this, and [] pools them all."
        ]

    def as_run(
        self, network: Network, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> dict[str, Any]:
        return dict(described(self.fitter.settings)) | {"optimizer": None}

    def warn_unused(self, network: Network, table: pd.DataFrame) -> None:
        reason = "the cohort model is solved on one vector a subject, without gradient steps"
        unused(reason, "fit", *step_keys(self.fitter.trainer))

    def fit(
        self, name: str, table: pd.DataFrame, rows: np.ndarray, number: int
    ) -> tuple[Network, History]:
        network = cast(CohortNetwork, self.fresh_network().to(self.store.summaries.device))
        rows = self.store.usable(rows)
        self.target.fit_scale(network, table.iloc[rows], "subject")
        self.learn_bands(network, table, rows)
        self.chosen.update(fit_subjects(network, self.store, table, rows, self.fitter.seed))
        if self.fitter.within_a_fit.rank == 0:
            run = f"{name}-{self.store.name}"
            self.fitter.logs.begin(run, run, {"model": described(self.spec.options)})
            self.fitter.logs.add(run, [{"penalty": self.chosen["penalty"]}])
        if number == 0:  # the folds' networks judge only subjects
            fit_windows(network, self.store, rows)
        return network.cpu(), []

    def tuned(
        self,
        name: str,
        start: Network,
        table: pd.DataFrame,
        rows: np.ndarray,
        unlabelled: np.ndarray | None = None,
    ) -> Network:
        """Centred on the new subjects, whose weights are averaged into the old ones."""
        network = cast(CohortNetwork, copy.deepcopy(start).to(self.store.summaries.device))
        obstacle = None
        if self.spec.continuous:
            if table["subject"].nunique() < _FEWEST_FOR_A_NUMBER:
                obstacle = f"There are fewer than {_FEWEST_FOR_A_NUMBER} new subjects"
        elif absent := sorted(set(network.spec.classes) - set(table["label"])):
            obstacle = f"No new subject is of the group {absent[0]}"
        if obstacle:
            LOG.warning("%s, so the model stays as it is.", obstacle)
        elif len(rows):
            fit_subjects(network, self.store, table, rows, self.fitter.seed)
            fit_windows(network, self.store, rows)
        return network.cpu()
