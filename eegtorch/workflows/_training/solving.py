"""The branches that are logistic or ridge regressions, which are solved and need no epochs."""

import math
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch._settings import is_given
from eegtorch.models import Network, Tensors, batches, fit_ridge, newton_steps

History = list[dict[str, float]]
_PART_BYTES = 2**22  # on a CPU, so that it stays in the cache
_DEVICE_PART_BYTES = _KEPT_BYTES = 2**28
_NOT_FINITE = "The training loss is not finite; check the measures' values."
_INNER_FOLDS, _FEWEST_TO_HOLD_OUT = 5, 3
# On a model's own penalty. How much of a number EEG explains differs far more than for classes.
_PENALTY_FACTORS = np.geomspace(0.01, 3000, 10)


class _Parts:
    """Rows of a table in pieces on a device. They are gathered once, unless they are many."""

    def __init__(self, table: Tensor, rows: np.ndarray, device: torch.device) -> None:
        each = table[0].numel() * table.itemsize
        budget = _PART_BYTES if device.type == "cpu" else _DEVICE_PART_BYTES
        self._table, self._device = table, device
        self._rows = list(batches(rows, max(1, budget // each)))
        self._cached = list(self._gathered()) if each * len(rows) <= _KEPT_BYTES else None

    def _gathered(self) -> Iterator[Tensor]:
        for rows in self._rows:
            index = torch.tensor(rows, device=self._table.device)
            yield self._table.index_select(0, index).flatten(1).to(self._device)

    def __iter__(self) -> Iterator[Tensor]:
        return self._gathered() if self._cached is None else iter(self._cached)


@torch.no_grad()
def solve_heads(
    network: Network,
    features: Tensors,
    labels: np.ndarray,
    class_weights: Tensor,
    rows: dict[str, np.ndarray],
    device: torch.device,
) -> tuple[Tensors, History]:
    """Fit the convex heads on the labelled ones of ``rows["train"]``.

    Returns their logits as tables like the ``features``, and their losses on each set of ``rows``
    after each step.
    """
    heads, weights = network.convex_heads(), class_weights.to(device)
    labelled_rows = {
        key: split_rows[labels[split_rows] >= 0]
        for key, split_rows in rows.items()
        if len(split_rows)
    }
    truth = {
        key: torch.tensor(labels[split_rows], device=device)
        for key, split_rows in labelled_rows.items()
    }
    parts = {
        (name, key): _Parts(features[name], split_rows, device)
        for name in heads
        for key, split_rows in labelled_rows.items()
    }
    solvers = [
        newton_steps(head, parts[name, "train"], truth["train"], weights[truth["train"]])
        for name, head in heads.items()
    ]
    history: History = []
    for _ in zip_longest(*solvers):
        logits = {
            (name, key): torch.cat([heads[name](x) for x in split_parts])
            for (name, key), split_parts in parts.items()
        }
        history.append({})
        for key, wanted in truth.items():
            joint = torch.stack([network.weight_of(n) * logits[n, key] for n in heads]).sum(0)
            loss = torch.nn.functional.cross_entropy(joint, wanted, weights)
            history[-1][f"{key}_loss"] = float(loss)
        if not math.isfinite(history[-1]["train_loss"]):
            raise InputError(_NOT_FINITE)
    tables = {name: features[name].new_zeros(len(labels), len(weights)) for name in heads}
    for (name, key), split_logits in logits.items():
        tables[name][torch.tensor(labelled_rows[key], device=tables[name].device)] = (
            split_logits.to(tables[name])
        )
    return tables, history


def inner_folds_of(subjects: np.ndarray) -> np.ndarray:
    """Each row's fold: of whole subjects, or with too few of them a stretch of the rows."""
    names, owners = np.unique(subjects, return_inverse=True)
    if len(names) >= _FEWEST_TO_HOLD_OUT:
        return owners % _INNER_FOLDS
    return np.arange(len(subjects)) * min(_INNER_FOLDS, len(subjects)) // len(subjects)


@torch.no_grad()
def solve_ridges(
    network: Network,
    features: Tensors,
    labels: np.ndarray,
    rows: dict[str, np.ndarray],
    device: torch.device,
    subjects: np.ndarray,
    n_examples: int,
) -> tuple[Tensors, History]:
    """As :func:`solve_heads`, for a number. Inner folds choose a penalty that is not given."""
    train, parts = rows["train"], network.spec.options.get("parts", ())
    y = torch.tensor(labels[train], device=device)
    folds = torch.tensor(inner_folds_of(subjects[train]), device=device)
    factors = _PENALTY_FACTORS * len(train) / n_examples
    if any(map(is_given, ["model.penalty", *(f"model.parts.{part}.penalty" for part in parts)])):
        factors = np.array([len(train) / n_examples])
    every, tables, summary = np.concatenate(list(rows.values())), {}, {}
    for name, head in network.convex_heads().items():
        n_features = head.weight.shape[1]
        penalties = (head.penalty * n_features * factors).tolist()
        ridge = fit_ridge(_Parts(features[name], train, device), y, folds, penalties)
        head.weight.copy_(ridge.weight / head.gain)
        head.bias.copy_(ridge.bias)
        summary[f"{name}_penalty"] = ridge.penalty / n_features
        table = tables[name] = features[name].new_zeros(len(labels), 1)
        values = torch.cat(list(map(head, _Parts(features[name], every, device))))
        table[torch.tensor(every, device=table.device)] = values.to(table)
    weights = {name: network.weight_of(name) for name in tables}
    joint = sum(weights[name] * tables[name][:, 0].cpu().numpy() for name in tables)
    errors = joint / sum(weights.values()) - labels
    for key, split_rows in rows.items():
        if len(split_rows):
            summary[f"{key}_loss"] = float(np.square(errors[split_rows]).mean() / 2)
    if not math.isfinite(summary["train_loss"]):
        raise InputError(_NOT_FINITE)
    return tables, [summary]
