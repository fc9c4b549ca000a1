"""A network that judges a subject at once, from one vector for all their windows."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from eegtorch.models._fronts import Calibration
from eegtorch.models._heads import LinearHead
from eegtorch.models._network import Branch, Network, Tensors, calibration_sample
from eegtorch.models._spec import NetworkSpec

# A subject's pooled summaries in each condition; None stands for recordings without one.
ByCondition = Mapping[str | None, Tensors]


class CohortNetwork(Network):
    """``forward`` judges single windows, and ``subject_logits`` a subject.

    A subject's vector has a slot for the features of the mean over the ``conditions``. With two or
    more, a slot for each follows, with its difference from that mean.
    """

    centre: Tensor
    weight: Tensor
    bias: Tensor
    n_subjects: Tensor

    def __init__(
        self, spec: NetworkSpec, branches: Mapping[str, Branch], calibrated: bool = False
    ) -> None:
        super().__init__(spec, branches, calibrated)
        self.conditions = tuple(map(str, spec.options["conditions"] or ()))
        self.sizes = [math.prod(front.shape) for front in self.fronts().values()]
        slots = 1 + len(self.conditions) * (len(self.conditions) > 1)
        self.register_buffer("centre", torch.zeros(slots, sum(self.sizes)))
        self.register_buffer("weight", torch.zeros(spec.n_classes, *self.centre.shape))
        self.register_buffer("bias", torch.zeros(spec.n_classes))
        self.register_buffer("n_subjects", torch.zeros(()))

    def linear_parts(self) -> list[tuple[Branch, LinearHead]]:
        return [(branch, cast(LinearHead, branch.heads[0])) for _, branch in self._branches()]

    def judges_subjects(self, label_level: str) -> bool:
        """Other labels, or a part that is not linear, leave it to train on windows."""
        is_linear = all(isinstance(head, LinearHead) for _, head in self.linear_parts())
        return is_linear and label_level == "subject"

    def subject_logits_of(
        self,
        summaries_of: Callable[[np.ndarray], Tensors],
        conditions: Sequence[str | None],
        calibration: Calibration | None = None,
    ) -> Tensor:
        return self.subject_logits(self.by_condition(summaries_of, conditions), calibration)

    def by_condition(
        self, summaries_of: Callable[[np.ndarray], Tensors], conditions: Iterable[str | None]
    ) -> ByCondition:
        """``conditions`` has one for each of a subject's windows."""
        rows: dict[str | None, list[int]] = {}
        for row, name in enumerate(conditions):
            rows.setdefault(name, []).append(row)
        samples = {name: calibration_sample(np.array(places)) for name, places in rows.items()}
        return {name: self.pool(summaries_of(sample)) for name, sample in samples.items()}

    def pool(self, summaries: Tensors) -> Tensors:
        return {name: front.pool(summaries[name]) for name, front in self.fronts().items()}

    def overall(self, subject: ByCondition) -> Tensors:
        """Conditions weigh alike. Others than the model's count only if there is nothing else."""
        used = [subject[name] for name in self.conditions if name in subject]
        return self.pool(stacked(used or list(subject.values())))

    def vector(
        self, subject: ByCondition, calibration: Calibration | None = None
    ) -> tuple[Tensor, Tensor]:
        """(slots, features), and which slots the subject has."""
        names = self.conditions if len(self.centre) > 1 else ()
        overall = self.overall(subject)
        summaries = stacked([overall, *(subject.get(name, overall) for name in names)])
        features = self.features(summaries, calibration)
        flat = torch.cat([part.flatten(1) for part in features.values()], 1)
        compared = sum(name in subject for name in names) > 1
        present = [True, *(compared and name in subject for name in names)]
        return torch.cat([flat[:1], flat[1:] - flat[0]]), flat.new_tensor(present)[:, None]

    def subject_logits(
        self, subject: ByCondition, calibration: Calibration | None = None
    ) -> Tensor:
        vector, present = self.vector(subject, calibration)
        logits = (self.weight * ((vector - self.centre) * present)).sum((1, 2)) + self.bias
        return self.in_target_unit(logits)


def stacked(parts: list[Tensors]) -> Tensors:
    return {name: torch.stack([part[name] for part in parts]) for name in parts[0]}
