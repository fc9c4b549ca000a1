"""Without an extra, the error gives the command that installs it."""

import subprocess
import sys

import pytest

MLFLOW = "trainer.logger._target_=lightning.pytorch.loggers.MLFlowLogger"
WITHOUT_PLUGINS = """
import sys
sys.modules["hydra_plugins"] = None
from eegtorch.commands._main import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("extra", "setting"), [("mlflow", MLFLOW), ("tensorboard", "trainer.logger=tensorboard")]
)
def test_a_logger(extra, setting, cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    code, _, error = cli("train", "model=published", "data.subjects=2", setting, f"out={tmp_path}")
    assert code == 2
    assert f'pip install "eegtorch[{extra}]"' in error


@pytest.mark.parametrize(
    ("extra", "setting"), [("slurm", "trainer=slurm"), ("optuna", "hydra/sweeper=optuna")]
)
def test_a_plugin_of_hydra(extra, setting, tmp_path):
    command = [sys.executable, "-c", WITHOUT_PLUGINS, "train", "--multirun", setting, "out=run"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert f'pip install "eegtorch[{extra}]"' in done.stderr
