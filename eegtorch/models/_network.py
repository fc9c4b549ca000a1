"""A network is a weighted sum of branches, each a frozen front end with trained heads."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from eegtorch._errors import InputError
from eegtorch.models._fronts import Calibration, FrontEnd
from eegtorch.models._heads import LinearHead, WaveHead
from eegtorch.models._population import Population, centred_logits, count_of, spread_of
from eegtorch.models._shaped_front import ShapedFront
from eegtorch.models._spec import NetworkSpec
from eegtorch.nn import SubjectLayer, SubjectNorm, subject_statistics

Tensors = dict[str, Tensor]
MAX_CALIBRATION_WINDOWS = 512
_FRONT_BUFFERS = ("whitener", "mean", "scale")


def calibration_sample(rows: np.ndarray, most: int = MAX_CALIBRATION_WINDOWS) -> np.ndarray:
    if len(rows) <= most:
        return rows
    return rows[np.linspace(0, len(rows) - 1, most).astype(int)]


class Branch(nn.Module):
    """Several ``heads`` on one front end form an ensemble, whose logits are averaged.

    They are trained at ``pace`` times the learning rate.
    """

    def __init__(
        self, front: FrontEnd, heads: Sequence[nn.Module], weight: float = 1.0, pace: float = 1.0
    ) -> None:
        super().__init__()
        if not heads:
            raise InputError("model.members must be at least 1.")
        self.front, self.heads, self.weight = front, nn.ModuleList(heads), weight
        self.pace = pace


class Network(nn.Module):
    """Maps raw ``(windows, channels, times)`` in volts to logits.

    ``forward`` is ``classify(features(summarize(x)))``. Training caches the first two steps. A
    calibration holds each front's buffers, and the statistics of the heads' ``subject_layers``.
    For a number, the heads give standard scores, and ``classify`` gives it in its own unit.

    Training may add a ``temperature``, which divides the logits, and a ``population``. With that,
    a calibration also holds an ``offset`` on the logits, and the ``spread`` of its windows' logits.
    """

    conditions: tuple[str, ...] = ()  # those that it keeps apart in a subject
    target_mean: Tensor
    target_scale: Tensor
    temperature: Tensor | None
    population: Population | None

    def __init__(
        self, spec: NetworkSpec, branches: Mapping[str, Branch], calibrated: bool = False
    ) -> None:
        super().__init__()
        self.spec = spec
        self.branches = nn.ModuleDict(branches)
        for front in self.fronts().values():
            front.by_subject = calibrated and spec.input_scale is None
        if spec.continuous:
            self.register_buffer("target_mean", torch.zeros(()))
            self.register_buffer("target_scale", torch.ones(()))
            total = sum(branch.weight for branch in branches.values())
            for branch in branches.values():  # Each estimates the whole number, so they average.
                branch.weight /= total
        parts = self.branches.named_modules()
        self.subject_layers = {key: part for key, part in parts if isinstance(part, SubjectLayer)}
        self._leave_room_for_later_state()

    def _leave_room_for_later_state(self) -> None:
        """While these are None, the state is that of format 1."""
        self._buffers.setdefault("temperature", None)
        self._modules.setdefault("population", None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._leave_room_for_later_state()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        like = next(iter(self.fronts().values())).mean
        self.temperature, self.population = None, None
        if f"{prefix}temperature" in state:
            self.temperature = like.new_ones(())
        if f"{prefix}population.class_logits" in state:
            self.population = Population(self.spec.n_classes).to(like)
        super()._load_from_state_dict(state, prefix, *rest)

    def _branches(self) -> list[tuple[str, Branch]]:
        return [(name, cast(Branch, branch)) for name, branch in self.branches.items()]

    def fronts(self) -> dict[str, FrontEnd]:
        return {name: branch.front for name, branch in self._branches()}

    def judges_subjects(self, label_level: str) -> bool:
        """Whether it takes all of a subject's windows at once, given labels of this level."""
        return False

    def subject_logits_of(
        self,
        summaries_of: Callable[[np.ndarray], Tensors],
        conditions: Sequence[str | None],
        calibration: Calibration | None = None,
    ) -> Tensor:
        """(classes,), if it judges subjects. ``conditions`` has one for each window."""
        raise NotImplementedError

    def weight_of(self, branch: str) -> float:
        return cast(Branch, self.branches[branch]).weight

    def parameters_by_pace(self) -> dict[float, list[nn.Parameter]]:
        by_pace: dict[float, list[nn.Parameter]] = {}
        for _, branch in self._branches():
            by_pace.setdefault(branch.pace, []).extend(
                p for p in branch.parameters() if p.requires_grad
            )
        return by_pace

    def summarize(self, x: Tensor) -> Tensors:
        spec = self.spec
        if x.ndim != 3 or x.shape[1:] != (spec.n_channels, spec.n_times):
            raise InputError(
                f"The model takes (windows, {spec.n_channels} channels, {spec.n_times} samples "
                f"at {spec.sfreq:g} Hz), not {tuple(x.shape)}."
            )
        if spec.input_scale is not None:
            x = x * spec.input_scale
        return {
            name: front.summarize(x.to(front.mean.dtype)) for name, front in self.fronts().items()
        }

    def calibrate(
        self,
        summaries: Tensors,
        shares: Tensor | None = None,
        uncalibrated: "Network | None" = None,
    ) -> tuple[Tensors, Tensors]:
        """The calibration that these windows give, and their features under it.

        ``shares`` are those of the classes among the windows; by default as in training. The mean
        logits of few windows are drawn towards those that ``uncalibrated`` gives them, or to 0.
        """
        calibration, features = {}, {}
        for name, front in self.fronts().items():
            if self.spec.input_scale is None:
                fitted, features[name] = front.calibrate(summaries[name], self.population)
            else:  # The user trained the heads behind this front as it stands.
                fitted = {key: front.get_buffer(key).clone() for key in _FRONT_BUFFERS}
                features[name] = front.features(summaries[name])
            calibration.update({f"{name}.{key}": value for key, value in fitted.items()})
        calibration |= self.head_statistics(features)
        if self.population is not None:
            logits = self._logits(features, calibration)
            count, spread = count_of(logits), spread_of(logits)
            trust = self.population.trust_in_mean(count, spread, shares is not None)
            offset = -(1 - trust) * logits.mean(0)
            if shares is not None:
                offset = offset + trust * self.population.offset_for(shares)
            if uncalibrated is not None and (torch.compiler.is_exporting() or trust < 1):
                plain = uncalibrated.classify(uncalibrated.features(summaries))
                offset = offset + (1 - trust) * plain.mean(0)
            calibration |= {"offset": centred_logits(offset), "spread": spread}
        return calibration, features

    def head_statistics(self, features: Tensors) -> Tensors:
        """The heads' part of the calibration, which changes as they are trained."""
        by_layer: dict[nn.Module, Tensor] = {}
        if self.subject_layers:
            with subject_statistics(by_layer):
                self.head_logits(features)
        for layer, statistics in by_layer.items():
            if self.population is not None and isinstance(layer, SubjectNorm):
                (mean, scale), count = statistics.unbind(), count_of(next(iter(features.values())))
                scale = self.population.shrunk_scale(scale, layer.statistics[1], count)
                by_layer[layer] = torch.stack([mean, scale])
        return {
            key: by_layer[layer] for key, layer in self.subject_layers.items() if layer in by_layer
        }

    def _statistics(self, calibration: Calibration) -> dict[nn.Module, Tensor]:
        layers = self.subject_layers.items()
        return {layer: calibration.get(key, layer.statistics) for key, layer in layers}

    def calibrate_on(
        self,
        rows: np.ndarray,
        summaries_of: Callable[[np.ndarray], Tensors],
        shares: Tensor | None = None,
        uncalibrated: "Network | None" = None,
    ) -> tuple[np.ndarray, Tensors, Tensors]:
        """``calibrate`` on an even sample of a store's rows. The sample is returned first."""
        rows = calibration_sample(rows)
        return rows, *self.calibrate(summaries_of(rows), shares, uncalibrated)

    def keep_calibration(self, calibration: Calibration) -> None:
        """Make ``calibration`` the one that applies when none is given."""
        for name, front in self.fronts().items():
            for key, value in _part(calibration, name).items():
                front.get_buffer(key).copy_(value)
        self.keep_statistics(calibration)
        if self.population is not None and "offset" in calibration:
            self.population.offset.copy_(calibration["offset"])

    def keep_statistics(self, calibration: Calibration) -> None:
        for layer, statistics in self._statistics(calibration).items():
            layer.get_buffer("statistics").copy_(statistics)

    def features(self, summaries: Tensors, calibration: Calibration | None = None) -> Tensors:
        return {
            name: front.features(summaries[name], calibration and _part(calibration, name))
            for name, front in self.fronts().items()
        }

    def convex_heads(self) -> dict[str, LinearHead]:
        """Of the branches that are one logistic regression, whose prior gives it one optimum."""
        alone = {name: b.heads[0] for name, b in self._branches() if len(b.heads) == 1}
        return {
            name: head
            for name, head in alone.items()
            if type(head) is LinearHead and head.precision > 0
        }

    def learning_fronts(self) -> dict[str, ShapedFront]:
        """Those whose bands are learned before the heads are fitted."""
        fronts = self.fronts().items()
        return {name: f for name, f in fronts if isinstance(f, ShapedFront) and f.learns}

    def wave_branches(self) -> set[str]:
        return {name for name, b in self._branches() if isinstance(b.heads[0], WaveHead)}

    def head_logits(self, features: Tensors, solved: Collection[str] = ()) -> Tensor:
        """(heads, windows, classes). Each head is trained on a loss of its own.

        For the ``solved`` branches, ``features`` holds the logits already.
        """
        return torch.stack(
            [
                features[name] if name in solved else head(features[name])
                for name, branch in self._branches()
                for head in branch.heads
            ]
        )

    def shares(self) -> list[float]:
        """Each head's weight in the joint logits."""
        return [b.weight / len(b.heads) for _, b in self._branches() for _ in b.heads]

    def combine(self, head_logits: Tensor) -> Tensor:
        shares = zip(self.shares(), head_logits, strict=True)
        return torch.stack([share * logits for share, logits in shares]).sum(0)

    def in_target_unit(self, logits: Tensor) -> Tensor:
        return logits * self.target_scale + self.target_mean if self.spec.continuous else logits

    def predicted(self, logits: Tensor) -> Tensor:
        """The classes' probabilities, or the number as it is."""
        return logits if self.spec.continuous else logits.softmax(-1)

    def _logits(self, features: Tensors, calibration: Calibration | None) -> Tensor:
        if calibration and self.subject_layers:
            with subject_statistics(self._statistics(calibration)):
                logits = self.combine(self.head_logits(features))
        else:
            logits = self.combine(self.head_logits(features))
        return logits if self.temperature is None else logits / self.temperature

    def classify(self, features: Tensors, calibration: Calibration | None = None) -> Tensor:
        logits = self._logits(features, calibration)
        if self.population is not None:
            logits = logits + (calibration or {}).get("offset", self.population.offset)
        return self.in_target_unit(logits)

    def forward(self, x: Tensor, calibration: Calibration | None = None) -> Tensor:
        return self.classify(self.features(self.summarize(x), calibration), calibration)


def _part(calibration: Calibration, branch: str) -> Tensors:
    return {key: calibration[f"{branch}.{key}"] for key in _FRONT_BUFFERS}
