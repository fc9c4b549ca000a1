"""What a report shows of the connectivity behind a classifier."""

import numpy as np
import pandas as pd
import torch

from eegtorch.data import WindowSet
from eegtorch.functional import Band, connectivity, resolve_bands
from eegtorch.models import MeasureFront, Network, TangentFront, batches
from eegtorch.nn import BandLayer, ShapedBands
from eegtorch.report import Explanation
from eegtorch.workflows._training.scoring.learned import band_shapes, spatial_patterns
from eegtorch.workflows._training.target import Classes, Target, target_of

_MAX_BANDS_SHOWN = 6


def _band_table(network: Network) -> pd.DataFrame:
    rows = []
    for branch, module in network.branches.items():
        for layer in module.modules():
            if isinstance(layer, BandLayer | ShapedBands | MeasureFront | TangentFront):
                now = layer.current_bands() if isinstance(layer, BandLayer) else layer.bands
                edges = layer.band_edges if isinstance(layer, BandLayer) else None
                learned = edges and any(part.requires_grad for part in edges.parameters())
                rows += [
                    (branch, *first, *(last[1:] if learned else (np.nan, np.nan)))
                    for first, last in zip(layer.bands, now, strict=True)
                ]
    columns = ["branch", "band", "fmin", "fmax", "learned fmin", "learned fmax"]
    return pd.DataFrame(rows, columns=columns).dropna(axis=1, how="all")


def _shown_bands(table: pd.DataFrame, sfreq: float) -> tuple[Band, ...]:
    if table.empty:
        return resolve_bands("alpha" if sfreq >= 26 else (sfreq / 4, sfreq / 2), sfreq)
    first = table[table["branch"] == table["branch"].iloc[0]].drop_duplicates("band")
    rows = first[["band", "fmin", "fmax"]].head(_MAX_BANDS_SHOWN)
    return tuple(Band(*row) for row in rows.itertuples(index=False))


def _as_classes(
    target: Target, table: pd.DataFrame, held_out: pd.DataFrame | None
) -> tuple[list[str], np.ndarray, np.ndarray | None]:
    """Their names, each window's class, and the held-out evidence. A number is cut in two."""
    evidence = None
    if isinstance(target, Classes):
        if held_out is not None:
            logits = np.log(held_out[target.columns].to_numpy().clip(1e-12))
            evidence = logits - logits.mean(1)[:, None]
        return list(target.names), target.numbers(table["label"]), evidence
    if held_out is not None:
        evidence = np.outer(held_out["prediction"] - held_out["training_mean"], [-1, 1])
    is_high = table["label"] > table["label"].mean()
    return (
        [f"{side} {target.names[0]}" for side in ("low", "high")],
        is_high.to_numpy(int),
        evidence,
    )


def explain(
    network: Network, windows: WindowSet, held_out: pd.DataFrame | None, label_level: str
) -> Explanation:
    """Class means of absCPCC, and each pair's correlation with the held-out evidence for a class.

    That is taken of absCPCC and of imCPCC. It is an activation pattern, so it works for any
    architecture, and is within subjects unless the label belongs to the subject.
    """
    spec, table, bands = network.spec, windows.table, _band_table(network)
    shown = _shown_bands(bands, spec.sfreq)
    classes, numbers, held_out_evidence = _as_classes(target_of(spec), table, held_out)
    n_classes, size = len(classes), 2 * len(shown) * spec.n_channels**2
    members = np.eye(n_classes)[numbers]
    evidence, tested = np.zeros((len(table), n_classes)), np.zeros(len(table), bool)
    if held_out is not None:
        evidence[held_out.index], tested[held_out.index] = held_out_evidence, True
    groups = table.groupby("subject" if label_level != "subject" else np.zeros(len(table))).indices
    sums, cross, spread = np.zeros((n_classes, size)), np.zeros((n_classes, size)), np.zeros(size)
    for rows in groups.values():
        scored, total = rows[tested[rows]], np.zeros(size)
        evidence[scored] -= evidence[scored].sum(0) / max(len(scored), 1)
        for batch in batches(rows):
            x = torch.from_numpy(windows.take(batch))
            cpcc = connectivity(x, spec.sfreq, shown, measure="cpcc")
            values = torch.stack([cpcc.abs(), cpcc.imag.abs()], 1).flatten(1).double().numpy()
            sums += members[batch].T @ values
            cross += evidence[batch].T @ values
            total += tested[batch] @ values
            spread += tested[batch] @ values**2
        spread -= total**2 / max(len(scored), 1)
    norm = np.sqrt(np.outer((evidence**2).sum(0), spread.clip(0)))
    shape = n_classes, 2, len(shown), spec.n_channels, spec.n_channels
    drivers = np.divide(cross, norm, out=np.zeros_like(cross), where=norm > 1e-9).reshape(shape)
    means = (sums / members.sum(0).clip(1)[:, None]).reshape(shape)[:, 0]
    names = [band.name for band in shown]
    learned = band_shapes(network), spatial_patterns(network, windows, numbers, n_classes)
    bands = bands.drop(columns="branch", errors="ignore").drop_duplicates()
    return Explanation(
        classes, spec.ch_names, names, means, None if held_out is None else drivers, bands, *learned
    )
