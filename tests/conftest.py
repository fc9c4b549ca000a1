import functools
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

collect_ignore = ["run_exported.py"]  # a script, whose import would bar that of eegtorch
_REAL_DATA = os.environ.get("EEGTORCH_TEST_DATA")
_KINDS = ["simulated", "real"] if _REAL_DATA else ["simulated"]


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings."""
    folder = _REAL_DATA
    if not folder:
        pytest.skip("needs real recordings: set EEGTORCH_TEST_DATA to their folder")
    assert Path(folder).is_dir(), f"EEGTORCH_TEST_DATA={folder} is not a folder"
    return Path(folder).resolve()


@functools.cache  # pytest makes a session fixture anew whenever its parameter changes
def _simulated_eeg(channels, times, sfreq=160):
    """Pink noise and alpha sources, blurred and delayed on their way to the sensors."""
    rng, f = np.random.default_rng(0), np.fft.rfftfreq(2 * times, 1 / sfreq)
    alpha = rng.uniform(0, 0.8, (96, 1)) * np.exp(-((f - rng.normal(10, 0.5, (96, 1))) ** 2) / 2)
    sources = np.fft.rfft(rng.normal(size=(96, 2 * times))) * ((f + 0.5) ** -0.7 + alpha)
    places, origins = np.linspace(0, 1, channels)[:, None], rng.uniform(0, 1, (96, 1))
    blur, is_before = np.exp(-8 * abs(places - origins.T)), places > origins.T
    # A delay by the distance is one by the sensor's place and the opposite one by the source's.
    at_sensor, at_source = (np.exp(-2j * np.pi * f * 0.02 * place) for place in (places, origins))
    from_before = at_sensor * (np.where(is_before, blur, 0) @ (sources / at_source))
    from_behind = (np.where(is_before, 0, blur) @ (sources * at_source)) / at_sensor
    x = np.fft.irfft(from_before + from_behind)[:, :times]
    return 1e-6 * np.round(50 * x / x.std() + 3 * rng.normal(size=x.shape))


@pytest.fixture(scope="session", params=_KINDS)
def eeg(request):
    """Three 4 s windows of 64 channels at 160 Hz, in volts: simulated, and real if possible."""
    if request.param == "real":
        import mne

        path = request.getfixturevalue("real_data") / "eegmmidb/S001/S001R01.edf"
        x = mne.io.read_raw_edf(path, verbose="error").get_data()[:, :1920]
    else:
        x = _simulated_eeg(64, 1920)
    return x.reshape(64, 3, 640).transpose(1, 0, 2).copy()


@pytest.fixture(scope="session", params=_KINDS)
def motor_run(request, tmp_path_factory):
    """An EDF file of 19 channels and 125 s, with 15 cues T0, 8 T1 and 7 T2."""
    if request.param == "real":
        return request.getfixturevalue("real_data") / "eegmmidb-19ch/S001/S001R03.edf"
    from random_models import write_recording

    from eegtorch._channels import TEN_TWENTY

    cues = [(8.3 * k, "T0") for k in range(15)]
    cues += [(8.3 * k + 4.2, f"T{1 + k % 2}") for k in range(15)]
    path, x = tmp_path_factory.mktemp("run") / "S001R03.edf", _simulated_eeg(19, 20_000).copy()
    return write_recording(path, 125, 0, channels=TEN_TWENTY, sfreq=160, cues=cues, data=x)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process and returns (exit code, stdout, stderr)."""
    from hydra._internal.hydra import Hydra

    from eegtorch.commands._main import main

    get_mode = Hydra.get_mode

    def mode_if_set(hydra, config_name, overrides):
        """Hydra composes the whole config once more for it, which few arguments can change."""
        if re.search(r"hydra|slurm|--config-dir| -cd", " ".join(sys.argv)):
            return get_mode(hydra, config_name, overrides)
        return None

    monkeypatch.setattr(Hydra, "get_mode", mode_if_set)

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
