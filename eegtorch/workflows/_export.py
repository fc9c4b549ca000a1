"""Write a model as programs that need nothing but PyTorch."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from eegtorch import __version__, models
from eegtorch._checks import check_count, check_switch
from eegtorch._files import write_json
from eegtorch._wording import LOG
from eegtorch.data import Reading
from eegtorch.models import MIN_CALIBRATION_WINDOWS, TrainedModel, load
from eegtorch.workflows._shared.model_input import ModelInput
from eegtorch.workflows._shared.output import Output

_PRODUCTS = ("model.pt2", "calibrated.pt2", "calibrate.pt2", "export.json")
_PROBABILITY_TOLERANCE = 1e-3


def _describe(model: TrainedModel, baked_in: bool, calibration_windows: int | None) -> Any:
    spec = asdict(model.spec)
    return {
        "eegtorch_version": __version__,
        "torch_version": str(torch.__version__),
        "input": "float32 (windows, channels, times) in volts, preprocessed as described here",
        "output": "logits (windows, classes)",
        **{key: spec[key] for key in ("architecture", "ch_names", "sfreq", "n_times", "classes")},
        **model.pipeline,
        "label_level": model.label_level,
        "calibration_built_in": baked_in,
        "calibration_windows": calibration_windows,
    }


def _check(name: str, exported: Tensor, expected: Tensor) -> None:
    error = (exported.softmax(-1) - expected.softmax(-1)).abs().max()
    if not error <= _PROBABILITY_TOLERANCE:
        raise RuntimeError(f"{name} differs from the model by {error:.2g} in probability.")


@torch.no_grad()
def export(
    model: str | Path | TrainedModel,
    out: str | Path,
    *,
    calibrate: bool = True,
    calibrate_on: Any = None,
    calibration_windows: int = 60,
    fill_missing: bool | None = None,
    skew: Any = None,
    reading: Reading | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write ``torch.export`` programs and ``export.json`` to ``out``, and return their paths.

    ``model.pt2`` maps windows to logits, calibrated on the recordings ``calibrate_on`` if given.
    Without those, and if ``calibrate``, a model that can be calibrated also gives
    ``calibrate.pt2``, which makes a calibration of ``calibration_windows`` windows, and
    ``calibrated.pt2``, which takes one. Each is read back and compared with the model.
    """
    check_switch("calibrate", calibrate)
    check_count("calibration_windows", calibration_windows, MIN_CALIBRATION_WINDOWS)
    trained = model.eval() if isinstance(model, TrainedModel) else load(model)
    model_input = ModelInput(trained, reading=reading, fill_missing=fill_missing, skew=skew)
    output = Output(out, _PRODUCTS, overwrite).guard()
    with output.staged() as staging:
        fixed = model_input.fixed_calibration(trained, calibrate_on, calibrate)
        calibrating = calibrate and fixed is None and trained.calibrated is not None
        description = _describe(
            trained, fixed is not None, calibration_windows if calibrating else None
        )
        write_json(description, staging / "export.json")

        def saved(name: str, program: ExportedProgram) -> torch.nn.Module:
            extra = {"export.json": json.dumps(description)}
            with (staging / name).open("w+b") as file:
                torch.export.save(program, file, extra_files=extra)
                file.seek(0)
                return torch.export.load(file).module()

        LOG.info("Exporting model.pt2")
        x = models.example_windows(trained, 3)
        program = saved("model.pt2", models.export(trained, calibration=fixed))
        _check("model.pt2", program(x), trained(x, fixed))
        if calibrating:
            LOG.info("Exporting calibrate.pt2 and calibrated.pt2")
            sample = models.example_windows(trained, calibration_windows).flip(-1)
            first = saved("calibrate.pt2", models.export_calibrator(trained, calibration_windows))
            second = saved("calibrated.pt2", models.export_calibrated(trained))
            network = trained.network(True)
            expected = network(x, network.calibrate(network.summarize(sample))[0])
            _check("calibrated.pt2", second(x, first(sample)), expected)
    return [path for name in _PRODUCTS if (path := output.folder / name).exists()]
