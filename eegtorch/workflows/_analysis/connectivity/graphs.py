"""Graph measures of recordings, and the before/after view."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eegtorch import functional as F
from eegtorch._errors import InputError
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.connectivity.recording import Measured, Settings, mean_matrices
from eegtorch.workflows._analysis.measuring import two_names

Sides = dict[str, list[Measured]]
_CONTRASTED = ("cue", "condition", "label", "file")


def _weights(name: str, matrices: np.ndarray) -> Tensor:
    return torch.from_numpy(np.nan_to_num(MEASURES[name].edge_weights(matrices))).double()


def _graph_rows(weights: Tensor, threshold: Tensor, name: str, how: Settings) -> pd.DataFrame:
    """For each band, the whole weighted graph and the unweighted ones of its strongest edges."""
    names = MEASURES[name].band_names(how.bands)
    weights, threshold = weights[: len(names)], threshold[: len(names)]
    others = ~np.eye(weights.shape[-1], dtype=bool)
    directed = MEASURES[name].directed and not MEASURES[name].is_complex
    a, b = np.nonzero(others if directed else np.triu(others))
    kinds = [
        ("weighted", weights, 0 * threshold),
        ("thresholded", (weights > threshold).double(), threshold),
    ]
    if how.density is not None:
        is_edge = F.proportional_threshold(weights, how.density) > 0
        kinds.append(("proportional", is_edge.double(), (weights * ~is_edge)[:, a, b].amax(-1)))
    tables = [
        pd.DataFrame(
            {
                "measure": name,
                "band": names,
                "graph": kind,
                "threshold": level.flatten().numpy(),
                "edges": (graph[:, a, b] > 0).sum(-1).numpy(),
                **{key: F.GRAPH_MEASURES[key](graph).numpy() for key in how.graphs},
            }
        )
        for kind, graph, level in kinds
    ]
    return pd.concat(tables, ignore_index=True)


def led_by(about: dict[str, str], table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(about, index=table.index).join(table)


def graph_tables(parts: list[Measured], how: Settings) -> tuple[pd.DataFrame, ...]:
    """Measures of whole graphs and of their channels, from each recording's mean matrices."""
    graphs, channels = [], []
    for part in parts:
        eeg = slice(len(part.ch_names) - len(part.peripheral))
        cells = [[band.name for band in how.bands], part.ch_names[eeg]]
        table = pd.MultiIndex.from_product(cells, names=["band", "channel"]).to_frame(index=False)
        table["power"] = part.power.mean(0)[:, eeg].ravel()
        for name in how.measures:
            weights = _weights(name, part.mean(name)[:, eeg, eeg])
            threshold = F.shared_threshold(weights, weights, share=how.threshold)
            graphs.append(led_by(part.about, _graph_rows(weights, threshold, name, how)))
            table[f"{name}_strength"] = F.strength(weights).flatten().numpy()
            table[f"{name}_clustering"] = F.clustering(weights).flatten().numpy()
            if "betweenness" in how.graphs:
                table[f"{name}_betweenness"] = F.betweenness(weights).flatten().numpy()
            if "modularity" in how.graphs:
                table[f"{name}_community"] = F.communities(weights).flatten().numpy()
        channels.append(led_by(part.about, table))
    return pd.concat(graphs or [pd.DataFrame()], ignore_index=True), pd.concat(
        channels, ignore_index=True
    )


def is_file_called(file: str, name: str) -> bool:
    return name in (file, Path(file).name, Path(file).stem)


def _is_called(part: Measured, column: str, name: str) -> bool:
    value = part.about[column]
    return name == value or (column == "file" and is_file_called(value, name))


def find_sides(parts: list[Measured], contrast: Any) -> Sides:
    """The recordings before and after; nothing if no contrast is given and none is evident."""
    values = {c: list(dict.fromkeys(p.about[c] for p in parts if p.about[c])) for c in _CONTRASTED}
    for column, present in values.items():
        names = present if contrast is None else two_names(contrast)
        if len(names) != 2:
            continue
        sides = {name: [p for p in parts if _is_called(p, column, name)] for name in names}
        if all(sides.values()):
            short = [Path(name).name if column == "file" else name for name in sides]
            return dict(zip(short, sides.values(), strict=True)) if len(set(short)) == 2 else sides
    if contrast is None:
        return {}
    values["file"] = [Path(name).name for name in values["file"]]
    available = "; ".join(
        f"{c}s {', '.join(present[:12])}" for c, present in values.items() if present
    )
    raise InputError(f"contrast={contrast} does not name two of one kind. There are: {available}.")


def contrast_table(sides: Sides, how: Settings, ch_names: list[str]) -> pd.DataFrame:
    """Graph measures of both sides, under their shared threshold and on their shared channels."""
    tables = []
    for name in how.measures:
        means = np.stack([mean_matrices(parts, name, ch_names) for parts in sides.values()])
        shared = ~np.isnan(means[:, 0].diagonal(0, 1, 2)).any(0)
        shared &= ~np.isin(
            ch_names, [n for side_parts in sides.values() for p in side_parts for n in p.peripheral]
        )
        if shared.sum() < 2:
            raise InputError(f"{' and '.join(sides)} share no pair of channels to contrast.")
        before, after = _weights(name, means[:, :, shared][..., shared])
        threshold = F.shared_threshold(before, after, share=how.threshold)
        for side, weights in zip(sides, (before, after), strict=True):
            tables.append(led_by({"side": side}, _graph_rows(weights, threshold, name, how)))
    return pd.concat(tables, ignore_index=True)
