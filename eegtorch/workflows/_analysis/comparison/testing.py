"""The test that a design calls for, and its corrections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch.stats import Friedman, RankRegression, RankTest, Scores, Shuffles, rank_test
from eegtorch.workflows._analysis.comparison.design import Design
from eegtorch.workflows._analysis.comparison.study import Study

PANEL = ["measure", "band", "condition"]


def _panel_numbers(index: pd.DataFrame) -> np.ndarray:
    return index.groupby(PANEL, sort=False).ngroup().to_numpy()


def panels_of(index: pd.DataFrame) -> list[np.ndarray]:
    """The features of each measure, band and condition."""
    number = _panel_numbers(index)
    return [np.flatnonzero(number == k) for k in range(number.max() + 1)]


@dataclass(frozen=True, eq=False)
class Sample:
    """``sides`` holds each side's (subjects, features); ``index`` names the features."""

    index: pd.DataFrame
    sides: tuple[np.ndarray, ...]

    def chosen(self, rows: np.ndarray) -> "Sample":
        index = self.index.iloc[rows].reset_index(drop=True)
        return Sample(index, tuple(values[:, rows] for values in self.sides))


def _models(sample: Sample, design: Design) -> list[Friedman | RankRegression]:
    """One after another, as the conditions lie. Each has its own scores and covariates."""
    if design.paired:
        return [Friedman(np.stack(sample.sides))]
    values, conditions = np.vstack(sample.sides), sample.index["condition"]
    return [
        RankRegression(values[:, conditions == name], *design.predictors(name))
        for name in conditions.unique()
    ]


def tested(sample: Sample, design: Design, study: Study) -> RankTest:
    if design.is_plain:
        return rank_test(sample.sides[0], sample.sides[1], design.test, method=study.method)
    return RankTest(*np.hstack([model.test() for model in _models(sample, design)]))


def effect_interval(sample: Sample, design: Design) -> np.ndarray:
    if design.is_plain:
        return stats.rank_effect_interval(sample.sides[0], sample.sides[1], design.test)
    return np.hstack([model.interval() for model in _models(sample, design)])


def _shuffles(sample: Sample, design: Design, study: Study) -> Shuffles:
    models: list[Any] = (
        [Scores.of(sample.sides[0], sample.sides[1], design.test)]
        if design.is_plain
        else _models(sample, design)
    )
    return Shuffles.joined([model.shuffles(study.permutations, study.seed) for model in models])


def _ends(sample: Sample) -> np.ndarray:
    """(2, features): each panel's channels as nodes of their own; -1 for what is no pair."""
    if "channel" not in sample.index:
        return np.full((2, len(sample.index)), -1)
    nodes, names = pd.factorize(sample.index[["channel", "channel_2"]].to_numpy().T.ravel())
    ends = nodes.reshape(2, -1) + len(names) * _panel_numbers(sample.index)
    return np.where(sample.index["channel_2"] != "", ends, -1)


def corrected(sample: Sample, p: np.ndarray, design: Design, study: Study) -> dict[str, Any]:
    """The columns of corrected p-values, and with the network-based statistic each component."""
    p_fdr, p_max, p_network = np.empty((3, len(p)))
    network = np.zeros(len(p), int)
    # A table of medians has one row a panel, and is corrected as a whole.
    by_panel = study.family == "panel" and "channel" in sample.index
    for rows in panels_of(sample.index) if by_panel else [np.arange(len(p))]:
        family = sample.chosen(rows)
        shuffles = _shuffles(family, design, study)
        p_fdr[rows], p_max[rows] = stats.fdr(p[rows]), stats.largest_p(shuffles)
        if study.correction == "network":
            p_network[rows], components = stats.network_p(
                shuffles, _ends(family), study.network_edge_p
            )
            network[rows] = np.where(components > 0, components + network.max(), 0)
    columns: dict[str, Any] = {"p_fdr": p_fdr, "p_max": p_max}
    if study.correction == "network":
        columns["p_network"] = p_network
        if "channel" in sample.index:
            columns["network"] = pd.factorize(np.append(0, network))[0][1:]
    return columns
