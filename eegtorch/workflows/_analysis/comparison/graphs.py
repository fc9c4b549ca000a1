"""Graph measures of each subject's mean matrices, as further features."""

import numpy as np
import pandas as pd
import torch

from eegtorch import stats
from eegtorch._arrays import mean_of_known
from eegtorch._errors import InputError
from eegtorch.functional import GRAPH_MEASURES, MEASURES, proportional_threshold
from eegtorch.workflows._analysis.comparison.bias import DRAWS, Values, debiased, rebiased
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._shared.notes import Notes

_FEWEST_NODES = 3


def _weights(name: str, values: np.ndarray, channels: int) -> np.ndarray:
    """From (..., places) to (..., channels, channels)."""
    measure = MEASURES[name]
    a, b = measure.places(channels)
    matrices = np.full((*values.shape[:-1], channels, channels), float(measure.neutral))
    matrices[..., b, a] = 2 * measure.neutral - values if measure.directed else values
    matrices[..., a, b] = values
    return measure.edge_weights(matrices)


def _at_one_floor(name: str, drawn: np.ndarray) -> np.ndarray:
    """The values and the second floor, less the first, on a floor that all subjects share.

    A graph needs weights above 0. The second floor's graph holds what noise alone does to it.
    """
    measure = MEASURES[name]
    floor = measure.neutral if measure.signed else float(mean_of_known(drawn[1:].ravel()))
    return rebiased(name, debiased(name, drawn[[0, 2]], drawn[1]), floor)


def graph_values(
    index: pd.DataFrame,
    drawn: np.ndarray,
    levels: np.ndarray,
    ch_names: list[str],
    of_pairs: list[str],
    study: Study,
    notes: Notes | None,
) -> tuple[pd.DataFrame, Values]:
    """Of ``(values and floors, ..., features)``. As size counts, all have the same channels.

    What was not measured at all, such as a session that a subject lacks, stays NaN.
    """
    rows, columns = [], []
    edges = index[index["measure"].isin(of_pairs) & (index["channel_2"] != "")]
    for (name, band), pairs in edges.groupby(["measure", "band"], sort=False):
        values = drawn[..., pairs.index]
        layers = np.concatenate([values[:2], _at_one_floor(str(name), values)])
        weights = _weights(str(name), layers, len(ch_names))
        lacking = np.isnan(weights[0]).sum(-1) == len(ch_names) - 1
        is_absent = lacking.all(-1)
        is_common = ~lacking[~is_absent].any(0)
        if notes is not None:
            notes.name("Graphs leave out what any subject lacks", np.array(ch_names)[~is_common])
        if is_common.sum() < _FEWEST_NODES:
            raise InputError(
                f"graphs needs {_FEWEST_NODES} channels that are sound in all subjects; try "
                "preprocess.interpolate=true."
            )
        graphs = torch.from_numpy(np.nan_to_num(weights[..., is_common, :][..., is_common]))
        if study.density is not None:
            graphs = (proportional_threshold(graphs, study.density) > 0).double()
        of_head = stats.quartiles(np.moveaxis(levels[..., pairs.index], -1, 0))[1]
        for kind in study.graph_measures:
            feature = f"{pairs['feature'].iloc[0]} {kind.replace('_', ' ')}"
            rows.append({"measure": f"{name} {kind}", "band": band, "feature": feature})
            measured, floor, even, chance = (GRAPH_MEASURES[kind](g).numpy() for g in graphs)
            excess = np.repeat((even - chance)[None], DRAWS, 0)
            packed = Values(measured, floor, excess, of_head).packed()
            columns.append(np.where(is_absent, np.nan, packed))
    table = pd.DataFrame(rows)
    order = table.groupby("measure", sort=False).ngroup().argsort(kind="stable")
    return table.iloc[order], Values.unpacked(np.stack(columns, -1)[..., order])
