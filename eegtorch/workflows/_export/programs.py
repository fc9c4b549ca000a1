"""The programs of an export. Each is traced, written, read back and compared with eegtorch."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import Dim
from torch.utils._pytree import tree_map_only

from eegtorch._wording import LOG
from eegtorch.data import PreprocessingModule, Recording, preprocess
from eegtorch.models import (
    ANY_BATCH,
    MAX_CALIBRATION_WINDOWS,
    CohortNetwork,
    Network,
    Tensors,
    TrainedModel,
    example_windows,
    traced,
    with_calibration,
)
from eegtorch.workflows._export.formats import Loaded, Names, Pt2

PROGRAMS = ("model", "preprocess", "calibrated", "calibrate", "subject")
_TOLERANCE, _SIGNAL_TOLERANCE = 1e-3, 1e-5
_TRACED_SAMPLES, _CHECKED_SAMPLES = 4099, (700, 20_011)
_NOISE_VOLTS, _OFFSET_VOLTS = 1e-5, 1e-4


def _even_sample(windows: Tensor) -> Tensor:
    """The rows of ``calibration_sample``, for a number of windows that is not known yet."""
    most, count = MAX_CALIBRATION_WINDOWS, windows.shape[0]
    last = windows.new_full((), count - 1, dtype=torch.float64)
    places = last.new_ones((torch.sym_min(count, most),)).cumsum(0) - 1
    rows = torch.where(places == most - 1, last, places * (last / (most - 1)).clamp(min=1))
    return windows.index_select(0, rows.long())


def _raw_noise(channels: int, samples: int) -> Tensor:
    rng = torch.Generator().manual_seed(samples)
    noise = _NOISE_VOLTS * torch.randn(channels, samples, generator=rng)
    return noise + _OFFSET_VOLTS * torch.randn(channels, 1, generator=rng)


class Programs:
    """Writes a model's programs into ``folder``. Those that take windows remove their baseline."""

    def __init__(
        self,
        model: TrainedModel,
        without_baseline: Callable[[Tensor], Tensor],
        writer: Pt2,
        folder: Path,
        ending: str,
    ) -> None:
        self.model, self.without_baseline = model, without_baseline
        self.writer, self.folder, self.ending = writer, folder, ending
        self.example, self.other = example_windows(model), example_windows(model, 3)

    def _written(
        self,
        name: str,
        module: nn.Module,
        run: Callable[..., Any],
        inputs: tuple[Any, ...],
        shapes: tuple[Any, ...],
        names: Names,
    ) -> Loaded:
        LOG.info("Exporting %s.%s", name, self.ending)

        def on_any_layout(network: nn.Module, x: Any, *rest: Any) -> Any:
            return run(network, tree_map_only(Tensor, self.writer.laid_out, x), *rest)

        program = traced(module, on_any_layout, inputs, shapes, self.writer.for_onnx)
        return self.writer.write(program, self.folder / f"{name}.{self.ending}", names)

    def _check(self, name: str, actual: Tensor, expected: Tensor) -> None:
        """Of probabilities, or of numbers."""
        network, error, unit = self.model.uncalibrated, (actual - expected).abs().max(), ""
        if network.spec.continuous:
            error, unit = error / network.target_scale, " standard deviations"
        if not error <= _TOLERANCE:
            raise RuntimeError(f"{name}.{self.ending} differs from the model by {error:.2g}{unit}.")

    def _check_logits(self, name: str, actual: Tensor, expected: Tensor) -> None:
        network = self.model.uncalibrated
        self._check(name, network.predicted(actual), network.predicted(expected))
        if not network.spec.continuous:  # Noise can give probabilities of 0 and 1, which hide all.
            size = expected.abs().max().clamp(min=1)
            self._check(name, network.predicted(actual / size), network.predicted(expected / size))

    def _classify(self, network: Network, x: Tensor, calibration: Tensors | None = None) -> Tensor:
        return network(self.without_baseline(x), calibration)

    def _summaries(self, network: Network, x: Tensor) -> Tensors:
        return network.summarize(self.without_baseline(_even_sample(x)))

    def _calibrate(self, model: TrainedModel, x: Tensor) -> Tensors:
        network = model.network(True)
        calibration = network.calibrate(self._summaries(network, x), None, model.uncalibrated)[0]
        calibration.pop("spread", None)  # It serves only warnings.
        return calibration

    def _judge(self, network: CohortNetwork, x: Tensor | Mapping[str, Tensor]) -> Tensor:
        given: Mapping[Any, Tensor] = x if isinstance(x, Mapping) else {None: x}
        pooled = {
            key: network.pool(self._summaries(network, windows)) for key, windows in given.items()
        }
        return network.subject_logits(pooled)

    def preprocessing(self, module: PreprocessingModule, names: list[str], sfreq: float) -> None:
        example, shapes = _raw_noise(len(names), _TRACED_SAMPLES), ({1: Dim.DYNAMIC},)
        labels = Names(["signal"], ["preprocessed"])
        program = self._written(
            "preprocess", module, nn.Module.__call__, (example,), shapes, labels
        )
        for samples in _CHECKED_SAMPLES:
            x = _raw_noise(len(names), samples)
            expected = preprocess(Recording(x.double().numpy(), sfreq, names), module.settings).data
            error = np.abs(program(x).numpy() - expected).max() / np.abs(expected).max()
            if not error <= _SIGNAL_TOLERANCE:
                raise RuntimeError(
                    f"preprocess.{self.ending} differs from eegtorch by {error:.2g} of the signal."
                )

    def classifier(self, calibration: Tensors | None) -> None:
        network, labels = with_calibration(self.model, calibration), Names(["windows"], ["logits"])
        program = self._written(
            "model", network, self._classify, (self.example,), (ANY_BATCH,), labels
        )
        for x in (self.other.mT.contiguous().mT, self.other[:1]):
            expected = self.model(self.without_baseline(x), calibration)
            self._check_logits("model", program(x), expected)

    def calibration(self, n_windows: int) -> None:
        network, x = self.model.network(True), self.example
        example = {key: value.clone() for key, value in self._calibrate(self.model, x).items()}
        labels = Names(["windows"], list(example))
        first = self._written("calibrate", self.model, self._calibrate, (x,), (ANY_BATCH,), labels)
        labels = Names(["windows", *example], ["logits"])
        shapes = (ANY_BATCH, dict.fromkeys(example))
        second = self._written("calibrated", network, self._classify, (x, example), shapes, labels)
        sample = example_windows(self.model, n_windows).flip(-1)
        calibration = self.model.calibrate(self.without_baseline(sample))
        expected = self.model(self.without_baseline(self.other), calibration)
        self._check_logits("calibrated", second(self.other, first(sample)), expected)

    def subject(self, calibration: Tensors | None, conditions: Sequence[str]) -> None:
        """It takes one tensor of windows, or one for each of the ``conditions``."""
        keys = list(conditions) or ["windows"]

        def packed(parts: Sequence[Any]) -> Any:
            return dict(zip(keys, parts, strict=True)) if conditions else parts[0]

        examples = [example_windows(self.model, len(self.example) + k) for k in range(len(keys))]
        program = self._written(
            "subject",
            with_calibration(self.model, calibration),
            self._judge,
            (packed(examples),),
            (packed([ANY_BATCH] * len(keys)),),
            Names(keys, ["logits"]),
        )
        parts = [example_windows(self.model, 3 + k) for k in range(len(keys))]
        of_windows = [key for key, part in zip(keys, parts, strict=True) for _ in part]
        windows = self.without_baseline(torch.cat(parts))
        expected = self.model.subject_probabilities(windows, of_windows, calibration)
        self._check("subject", self.model.uncalibrated.predicted(program(packed(parts))), expected)
