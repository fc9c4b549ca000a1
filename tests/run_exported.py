"""Applies an export as the manual tells a user to, in a process that cannot import eegtorch.

python run_exported.py FOLDER RAW.npy RESULT.npz
"""

import json
import sys
from pathlib import Path

import numpy as np

folder = Path(sys.argv[1])
about = json.loads((folder / "export.json").read_text())
sys.modules.update(eegtorch=None, numba=None, mne=None, scipy=None, lightning=None)


def load(name):
    path = folder / f"{name}.{about['format']}"
    if about["format"] == "onnx":
        sys.modules["torch"] = None
        import onnxruntime

        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        first, names = session.get_inputs()[0].name, [out.name for out in session.get_outputs()]

        def run(x, calibration=()):
            found = session.run(None, {first: x, **dict(calibration)})
            return found[0] if len(found) == 1 else dict(zip(names, found, strict=True))

        return run
    import torch

    with path.open("rb") as file:
        if about["format"] == "aoti":
            program = torch._inductor.aoti_load_package(file)
        else:
            program = torch.export.load(file).module()

    def run(x, *calibration):
        found = program(torch.from_numpy(x), *calibration)
        return found if isinstance(found, dict) else found.numpy()

    return run


def probabilities(logits):
    odds = np.exp(logits - logits.max(-1, keepdims=True))
    return odds / odds.sum(-1, keepdims=True)


def cut(signal, step):
    """A view, and so not contiguous."""
    windows = np.lib.stride_tricks.sliding_window_view(signal, about["n_times"], 1, writeable=True)
    return windows[:, ::step].swapaxes(0, 1)


raw, preprocess = np.load(sys.argv[2]), load("preprocess")
signal = preprocess(raw)
windows = cut(signal, about["n_times"])
found = {"model": probabilities(load("model")(windows))}
found |= {f"first_{n}": preprocess(raw[:, :n]) for n in (5, 125, 999)}
if about["calibration_windows"]:
    calibrate, calibrated = load("calibrate"), load("calibrated")
    found["calibrated"] = probabilities(calibrated(windows, calibrate(windows)))
    found["by_many"] = probabilities(calibrated(windows[:1], calibrate(cut(signal, 8))))
if (folder / f"subject.{about['format']}").exists():
    found["subject"] = probabilities(load("subject")(windows))
np.savez(sys.argv[3], signal=signal, **found)
