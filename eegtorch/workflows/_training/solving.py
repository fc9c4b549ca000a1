"""The branches that are logistic regressions, which are solved and need no epochs."""

import math
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.models import Network, Tensors, batches, newton_steps

History = list[dict[str, float]]
_PART_BYTES = 2**22  # on a CPU, so that it stays in the cache
_DEVICE_PART_BYTES = _KEPT_BYTES = 2**28


class _Parts:
    """Rows of a table in pieces on a device. They are gathered once, unless they are many."""

    def __init__(self, table: Tensor, rows: np.ndarray, device: torch.device) -> None:
        each = table[0].numel() * table.itemsize
        budget = _PART_BYTES if device.type == "cpu" else _DEVICE_PART_BYTES
        self._table, self._device = table, device
        self._rows = list(batches(rows, max(1, budget // each)))
        self._kept = list(self._gathered()) if each * len(rows) <= _KEPT_BYTES else None

    def _gathered(self) -> Iterator[Tensor]:
        for rows in self._rows:
            index = torch.tensor(rows, device=self._table.device)
            yield self._table.index_select(0, index).flatten(1).to(self._device)

    def __iter__(self) -> Iterator[Tensor]:
        return self._gathered() if self._kept is None else iter(self._kept)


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
    heads, weights = network.to(device).convex_heads(), class_weights.to(device)
    known = {key: own[labels[own] >= 0] for key, own in rows.items() if len(own)}
    truth = {key: torch.tensor(labels[own], device=device) for key, own in known.items()}
    parts = {
        (name, key): _Parts(features[name], own, device)
        for name in heads
        for key, own in known.items()
    }
    solvers = [
        newton_steps(head, parts[name, "train"], truth["train"], weights[truth["train"]])
        for name, head in heads.items()
    ]
    history: History = []
    for _ in zip_longest(*solvers):
        logits = {
            (name, key): torch.cat([heads[name](x) for x in own])
            for (name, key), own in parts.items()
        }
        history.append({})
        for key, wanted in truth.items():
            joint = torch.stack([network.weight_of(n) * logits[n, key] for n in heads]).sum(0)
            loss = torch.nn.functional.cross_entropy(joint, wanted, weights)
            history[-1][f"{key}_loss"] = float(loss)
        if not math.isfinite(history[-1]["train_loss"]):
            raise InputError("The training loss is not finite; check the measures' values.")
    tables = {name: features[name].new_zeros(len(labels), len(weights)) for name in heads}
    for (name, key), own in logits.items():
        tables[name][torch.tensor(known[key], device=tables[name].device)] = own.to(tables[name])
    return tables, history
