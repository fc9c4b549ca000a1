"""What a small job must not wait for."""

import importlib
import subprocess
import sys

import pandas as pd
import pytest
from random_models import random_model, write_recording

from eegtorch.models import save

RUN = """
import sys
from eegtorch.commands._main import main
assert main() == 0
print(*sys.modules)
"""
SLOW = {"lightning", "torch._dynamo", "numba", "scipy.signal", "scipy.stats", "sklearn"}


@pytest.fixture
def folder(tmp_path):
    save(random_model("temporal", {"decimate": True}), tmp_path / "model")
    write_recording(tmp_path / "a.edf", 40, 0, cues=[(2 * k, "T1") for k in range(19)])
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "needed"),
    [
        ("predict model=model input=a.edf out=out", set()),
        ("connectivity input=a.edf out=out", set()),
        (
            "stream model=model source=a.edf speed=0 out=out",
            {"numba", "scipy.signal", "scipy.stats"},
        ),
    ],
)
def test_slow_packages_stay_unloaded(arguments, needed, folder):
    command = [sys.executable, "-c", RUN, *arguments.split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert SLOW & set(done.stdout.split()) <= needed


def test_the_short_way_predicts_what_lightning_and_the_kernels_do(folder, monkeypatch):
    module = importlib.import_module("eegtorch.workflows._prediction.predict")
    given = folder / "model", folder / "a.edf"
    short = pd.read_csv(module.predict(*given, folder / "short"))
    monkeypatch.setattr(module, "_SMALL_JOB_BYTES", 0)
    long = pd.read_csv(module.predict(*given, folder / "long", trainer={"inference_mode": True}))
    pd.testing.assert_frame_equal(short, long, atol=1e-4)
