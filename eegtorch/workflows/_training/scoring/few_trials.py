"""The score against the number of trials that a new subject is calibrated on.

Every count is scored on the same windows, the later half of each subject's. The trials are their
first, without labels.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax

from eegtorch.models import Network, Tensors, calibration_sample, fewest_to_calibrate
from eegtorch.workflows._training.feature_store import FeatureStore
from eegtorch.workflows._training.learner import HeldOut
from eegtorch.workflows._training.scoring.held_out import held_out_table
from eegtorch.workflows._training.target import Target

_COUNTS = (2, 5, 10, 20, 40)
_MOST_SCORED = 64  # of a subject's windows


class _AfterTrials(NamedTuple):
    """``logits`` still lack ``pull`` times the uncalibrated mean logits of the rows ``trials``.

    A fold's uncalibrated network may be in another process, but its predictions come back.
    """

    logits: np.ndarray
    trials: np.ndarray
    pull: float


# For each subject: the rows that are scored, and the result for each count of trials.
Trials = list[tuple[np.ndarray, dict[int, _AfterTrials]]]


def _earlier_and_later(table: pd.DataFrame, label_level: str) -> tuple[np.ndarray, np.ndarray]:
    """Recordings that each hold one class take turns."""
    if label_level == "recording":
        by_entry = table.groupby("entry")["entry"]
        turn = by_entry.cumcount()
        is_late = turn >= by_entry.transform("size") / 2
        earlier = turn[~is_late].sort_values(kind="stable").index
        return earlier.to_numpy(), table.index[is_late].to_numpy()
    half = len(table) // 2
    return table.index[:half].to_numpy(), table.index[half:].to_numpy()


@torch.no_grad()
def after_few_trials(store: FeatureStore, network: Network, test: np.ndarray) -> Trials:
    if not store.calibrated or store.label_level == "subject" or network.spec.continuous:
        return []
    by_unit, table = [], store.summaries.windows.table
    network.to(store.summaries.device)
    for unit_rows in store.units(test):
        earlier, later = _earlier_and_later(table.iloc[unit_rows], store.label_level)
        later, outputs = calibration_sample(later, _MOST_SCORED), {}
        scored: Tensors = store.summaries.of(network, later)
        for count in _COUNTS:
            if fewest_to_calibrate(network) <= count <= len(earlier):
                calibration = network.calibrate(store.summaries.of(network, earlier[:count]))[0]
                logits = network.classify(network.features(scored, calibration), calibration)
                pull = 0.0
                if network.population is not None:
                    spread = calibration["spread"]
                    pull = 1 - float(
                        network.population.trust_in_mean(spread.new_tensor(count), spread, False)
                    )
                outputs[count] = _AfterTrials(logits.cpu().numpy(), earlier[:count], pull)
        by_unit.append((later, outputs))
    return by_unit


def calibration_curve(
    trials: Trials,
    table: pd.DataFrame,
    target: Target,
    without: pd.DataFrame,
    with_all: pd.DataFrame,
) -> list[dict[str, Any]]:
    """``without`` and ``with_all`` are the held-out predictions for no trials and for all.

    A count is left out unless every subject has so many trials.
    """
    by_count: dict[int, HeldOut] = defaultdict(HeldOut)
    without, with_all = (part[part["repeat"] == 1] for part in (without, with_all))
    for rows, outputs in trials:
        for count, after in outputs.items():
            plain = np.log(without.loc[after.trials, target.columns].to_numpy(float).clip(1e-30))
            by_count[count].rows.append(rows)
            by_count[count].outputs.append(softmax(after.logits + after.pull * plain.mean(0), 1))
    tables: dict[int | str, pd.DataFrame] = {
        count: held_out_table(table, held_out, target)
        for count, held_out in by_count.items()
        if len(held_out.rows) == len(trials)
    }
    if not tables:
        return []
    scored = np.concatenate([rows for rows, _ in trials])
    first, last = without.loc[scored], with_all.loc[scored]
    points = []
    for key, predictions in {0: first, **tables, "all": last}.items():
        scores = target.against_chance(target.tally(predictions), 1)
        del scores["errors_above_chance"]
        points.append({"trials": key, **scores})
    return points
