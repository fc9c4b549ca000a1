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
from eegtorch._settings import tracked, unused
from eegtorch._wording import LOG
from eegtorch.data import Reading
from eegtorch.models import MIN_CALIBRATION_WINDOWS, Network, TrainedModel, load
from eegtorch.workflows._shared.inputs import Group, fingerprints
from eegtorch.workflows._shared.model_input import ModelInput
from eegtorch.workflows._shared.output import Output

_PRODUCTS = ("model.pt2", "calibrated.pt2", "calibrate.pt2", "export.json")
_TOLERANCE = 1e-3


def _describe(model: TrainedModel, baked_in: bool, calibration_windows: int | None) -> Any:
    spec = asdict(model.spec)
    return {
        "eegtorch_version": __version__,
        "torch_version": str(torch.__version__),
        "input": "float32 (windows, channels, times) in volts, preprocessed as described here",
        "output": f"{model.target} (windows, 1)" if model.target else "logits (windows, classes)",
        "target": model.target,
        **{key: spec[key] for key in ("architecture", "ch_names", "sfreq", "n_times", "classes")},
        **model.pipeline,
        "label_level": model.label_level,
        "calibrated_by": model.aligned_by or "subject",
        "calibration_built_in": baked_in,
        "calibration_windows": calibration_windows,
    }


def _check(name: str, network: Network, exported: Tensor, expected: Tensor) -> None:
    error = (network.predicted(exported) - network.predicted(expected)).abs().max()
    unit = "in probability"
    if network.spec.continuous:
        error, unit = error / network.target_scale, "standard deviations"
    if not error <= _TOLERANCE:
        raise RuntimeError(f"{name} differs from the model by {error:.2g} {unit}.")


@tracked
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
    reading: Group[Reading] = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a model as ``torch.export`` programs that need nothing but PyTorch.

    ``model.pt2`` maps float32 ``(windows, channels, times)`` in volts to ``(windows, classes)``
    logits, or to a number as ``(windows, 1)``. Each program is read back and compared with the
    model.

    Parameters
    ----------
    model : str, Path or TrainedModel
        A saved model's folder, or the model.
    out : str or Path
        The folder for the programs and ``export.json``, which lists the channels, the rate, the
        classes and the preprocessing.
    calibrate : bool
        Without ``calibrate_on``, a model that can be calibrated then also gives ``calibrate.pt2``,
        which makes a calibration from windows, and ``calibrated.pt2``, which takes windows and
        such a calibration.
    calibrate_on : optional
        One subject's recordings, as :func:`eegtorch.data.as_corpus` takes them. Their calibration
        is built into ``model.pt2``.
    calibration_windows : int
        The exact number of windows that ``calibrate.pt2`` takes, at least 10.
    fill_missing, skew, reading : optional
        For ``calibrate_on``, as in :func:`predict`.
    overwrite : bool
        As in :func:`train`.

    Returns
    -------
    list of Path
        The files written.

    Notes
    -----
    The programs do no preprocessing and cannot tell if it is missing: match the channels, resample,
    filter and reference as ``export.json`` says. Load them in the PyTorch version that wrote them,
    and only if you trust them, as a .pt2 file can run code.

    Examples
    --------
    >>> import torch
    >>> from eegtorch.data import Pipeline, Preprocessing, simulated
    >>> from eegtorch.workflows import CrossValidation, export, train
    >>> known = simulated("stress", subjects=1, seconds=8)
    >>> small = {"model": {"name": "band_power", "bands": ["alpha"]}, "calibrate": False}
    >>> back = Pipeline(Preprocessing(channels=["O1", "O2"]))
    >>> _ = train(known, "run", pipeline=back, cv=CrossValidation(folds=0), **small)
    >>> written = export("run/model", "deploy")
    >>> [path.name for path in written]
    ['model.pt2', 'export.json']
    >>> torch.export.load("deploy/model.pt2").module()(1e-5 * torch.randn(5, 2, 1024)).shape
    torch.Size([5, 2])
    """
    check_switch("calibrate", calibrate)
    check_count("calibration_windows", calibration_windows, MIN_CALIBRATION_WINDOWS)
    trained = model.eval() if isinstance(model, TrainedModel) else load(model)
    model_input = ModelInput(trained, reading=reading, fill_missing=fill_missing, skew=skew)
    if calibrate_on is None:
        unused("only calibrate_on reads recordings", "read", "fill_missing", "skew", even_off=True)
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
        _check("model.pt2", trained.uncalibrated, program(x), trained(x, fixed))
        if calibrating:
            LOG.info("Exporting calibrate.pt2 and calibrated.pt2")
            sample = models.example_windows(trained, calibration_windows).flip(-1)
            first = saved("calibrate.pt2", models.export_calibrator(trained, calibration_windows))
            second = saved("calibrated.pt2", models.export_calibrated(trained))
            network = trained.network(True)
            expected = network(x, network.calibrate(network.summarize(sample))[0])
            _check("calibrated.pt2", network, second(x, first(sample)), expected)
        references = () if calibrate_on is None else model_input.entries(calibrate_on)
        output.record(staging, fingerprints(references, model), model_input.resolved)
    return [path for name in _PRODUCTS if (path := output.folder / name).exists()]
