import pytest
import torch

from eegtorch.kernels import _examination
from eegtorch.kernels._cpu import ops


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(_examination, "_SECONDS_TIMED", 0)
    monkeypatch.setattr(_examination, "_FEWEST_CALLS", 1)


def test_it_names_versions_and_times_every_kernel(cli):
    code, printed, _ = cli("doctor")
    rows = [line.split() for line in printed.splitlines() if " ok " in line]
    assert code == 0 and torch.__version__ in printed and len(rows) >= 19
    assert all(float(row[-2]) > 0 and float(row[-3]) > 0 for row in rows)


def test_a_wrong_gradient_or_a_crash_fails_it(cli, monkeypatch):
    right = ops.phasor_gradient
    monkeypatch.setattr(ops, "phasor_gradient", lambda z, gain, grad: right(z, gain, 1.001 * grad))
    monkeypatch.setattr(ops, "channel_gain", lambda z: 1 / 0)
    code, printed, _ = cli("doctor", "device=cpu")
    faults = [
        " ".join(line.split())
        for line in printed.splitlines()
        if "WRONG" in line or "FAILED" in line
    ]
    assert code == 1 and len(faults) == 2
    assert faults[0].startswith("channel gain FAILED ZeroDivisionError")
    assert faults[1].startswith("phasors, gradient WRONG 1e-03")
