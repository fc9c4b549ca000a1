"""Plan and run the inner fits, from whose predictions the other fits take their temperatures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegtorch._settings import unused
from eegtorch._wording import LOG
from eegtorch.data import Fold
from eegtorch.workflows._training.learner import Learner
from eegtorch.workflows._training.temperature import (
    InnerPredictions,
    InnerResult,
    halvings,
    holds_every_class,
    shared_split,
)

_FIRST_SEED = 500  # beyond those of the folds


class _InnerFit(NamedTuple):
    """``tests`` has the rows to predict, under the name of the fit that they serve."""

    learner: Learner
    number: int
    train: np.ndarray
    tests: dict[str, np.ndarray]


def _usable(learner: Learner, table: pd.DataFrame, splits: Sequence[Fold]) -> list[Fold]:
    """With only the rows that the learner can take; none unless all have enough of each class."""
    splits = [Fold(*map(learner.store.usable, split)) for split in splits]
    unit, n_classes = learner.target.unit(learner.store.label_level), learner.spec.n_classes
    if all(holds_every_class(table, rows, unit, n_classes) for split in splits for rows in split):
        return splits
    return []


def _splits(
    learner: Learner, table: pd.DataFrame, folds: Sequence[Fold], repeats: int
) -> Iterator[tuple[str, Fold]]:
    """The inner splits of each fold and of the final fit, under its name."""

    def first_usable(ways: Iterator[list[Fold]]) -> list[Fold]:
        return next(filter(None, (_usable(learner, table, way) for way in ways)), [])

    column, size = learner.store.summaries.calibration_column, len(folds) // repeats
    network = learner.fresh_network()
    # Solved fits are quick, so a fold can afford to hear of all its training subjects.
    n_ways = 3 if len(learner.fitter.solved(network)) == len(network.branches) else 1
    for k, fold in enumerate(folds):
        of_repeat, splits = folds[k - k % size :][:size], []
        for way in range(1, n_ways + 1) if size > 2 else ():
            splits += _usable(learner, table, [shared_split(of_repeat, k % size, way)])
        for split in splits or first_usable(halvings(table, fold.train, column))[:n_ways]:
            yield f"fold{k + 1}", split
    for split in first_usable(halvings(table, table.index.to_numpy(), column)):
        yield "final", split


def _planned(
    learner: Learner, table: pd.DataFrame, folds: Sequence[Fold], repeats: int
) -> list[_InnerFit]:
    """The final model's come first, so that their seeds do not depend on the folds."""
    fits: dict[bytes, _InnerFit] = {}
    splits = sorted(_splits(learner, table, folds, repeats), key=lambda item: item[0] != "final")
    for name, (train, test) in splits:
        fit = fits.setdefault(train.tobytes(), _InnerFit(learner, len(fits) + 1, train, {}))
        fit.tests[name] = test
    return list(fits.values())


def _gathered(
    learner: Learner, table: pd.DataFrame, parts: Sequence[tuple[np.ndarray, np.ndarray]]
) -> InnerPredictions:
    """``parts`` are rows with their outputs. Of two outputs for a row, the first counts."""
    rows, outputs = (np.concatenate(values) for values in zip(*parts, strict=True))
    rows, firsts = np.unique(rows, return_index=True)
    return learner.predictions(table, rows, outputs[firsts])


def _wants_temperature(learner: Learner) -> bool:
    """The cohort model's own inner folds give it one."""
    is_wanted = learner.takes_steps and learner.fitter.settings.temperature
    return is_wanted and not learner.spec.continuous


def temperature_notes(learner: Learner) -> list[str]:
    if not _wants_temperature(learner) or "final" in learner.inner:
        return []
    return ["There were too few data to fit a temperature, so the probabilities may be off."]


def fit_inner(
    learners: Sequence[Learner], table: pd.DataFrame, folds: Sequence[Fold] = (), repeats: int = 1
) -> None:
    """Fill each learner's ``inner``, unless it needs no temperature."""
    first = learners[0]
    if first.spec.continuous:
        unused("a number has no probabilities", "fit.temperature")
    if not _wants_temperature(first):
        return

    def predicted(fit: _InnerFit) -> tuple[dict[str, np.ndarray], float]:
        # With half the subjects it must still stop early, as the fits that it serves do.
        learner, outputs = replace(fit.learner, fewest_to_validate=2), {}
        network = learner.fit(f"inner{fit.number}", table, fit.train, _FIRST_SEED + fit.number)[0]
        fitted = learner.predictions(table, fit.train, learner.store.outputs(network, fit.train))
        for name, rows in fit.tests.items():
            learner.store.fill(network, rows, learner.fitter.within_a_fit)
            outputs[name] = learner.store.outputs(network, rows)
        return outputs, float(np.median(fitted.spreads()))

    fits = [fit for learner in learners for fit in _planned(learner, table, folds, repeats)]
    if fits:
        LOG.info("Fitting on halves of the training data, for the temperatures")
    results = list(zip(fits, first.fitter.across_fits.map(predicted, fits), strict=True))
    for learner in learners:
        parts, spreads = defaultdict(list), defaultdict(list)
        for fit, (outputs, spread) in results:
            for name in outputs if fit.learner is learner else ():
                parts[name].append((fit.tests[name], outputs[name]))
                spreads[name].append(spread)
        for name, part_outputs in parts.items():
            held_out = _gathered(learner, table, part_outputs)
            uncalibrated = first.inner[name].held_out if name in first.inner else held_out
            spread = float(np.mean(spreads[name]))
            learner.inner[name] = InnerResult(held_out, spread, uncalibrated.prior_windows())
