"""The built package, installed outside the checkout. Dependencies come from this environment."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import eegtorch
from eegtorch._errors import import_extra
from eegtorch.commands._main import COMMANDS

ROOT = Path(__file__).parents[1]
SHIPPED = ("eegtorch", "conf", "pyproject.toml", "README.md", "LICENSE")
EXPERIMENT = """# @package _global_
defaults:
  - override /model: band_power
data:
  subjects: 2
cv:
  folds: 2
fit:
  epochs: 2
"""
# -S leaves out the .pth file through which the checkout is installed.
WITHOUT_TORCHAUDIO = """
import sys
sys.modules.update(torchaudio=None, triton=None)
import eegtorch
assert eegtorch.__file__.startswith(sys.argv.pop(1))
from eegtorch.commands._main import main
sys.exit(main())
"""


def run(*command, **options):
    subprocess.run([str(part) for part in command], check=True, timeout=600, **options)


def install(source, target):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-compile", "--no-index"]
    run(sys.executable, "-m", "pip", "install", *options, "--target", target, source)
    package = target / "eegtorch"
    return {str(path.relative_to(package)) for path in package.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_the_wheel_and_a_git_url_install_a_working_command(tmp_path):
    source, empty, site = tmp_path / "source", tmp_path / "empty", tmp_path / "site"
    source.mkdir()
    for name in SHIPPED:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "Test"]):
        run(*git, *step)
    expected = {str(p.relative_to(source / "eegtorch")) for p in source.glob("eegtorch/**/*.*")}
    expected |= {str(path.relative_to(source)) for path in source.glob("conf/**/*.*")}
    assert "py.typed" in expected
    assert install(f"git+{source.as_uri()}", tmp_path / "from_git") == expected
    # The wheel is built from the sdist.
    run(sys.executable, "-m", "build", "--no-isolation", source, stdout=subprocess.DEVNULL)
    assert install(*source.glob("dist/*.whl"), site) == expected

    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/mine.yaml").write_text(EXPERIMENT)
    empty.mkdir()
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    arguments = ["train", "--config-dir", tmp_path / "mine", "experiment=mine", "out=run"]
    python = [sys.executable, "-S", "-c", WITHOUT_TORCHAUDIO, site]
    run(*python, *arguments, cwd=empty, env=os.environ | {"PYTHONPATH": paths})
    assert json.loads((empty / "run/metrics.json").read_text())["model"] == "band_power"
    assert (empty / "run/report.html").exists()
    assert (site / "bin/eegtorch").exists()


def test_help_has_examples_and_imports_nothing_slow():
    code = f"""
import sys
from eegtorch.commands._main import main
for command in [[], *([name] for name in {COMMANDS})]:
    assert main([*command, "--help"]) == 0
assert not {{"torch", "numpy", "hydra", "mne"}} & set(sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.count("\nexample") == len(COMMANDS) + 1


def test_version(cli):
    assert cli("--version")[1].split() == ["eegtorch", eegtorch.__version__]


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    with pytest.raises(ImportError, match=r'pip install "eegtorch\[formats\]"'):
        import_extra("pyxdf", "formats", "Reading XDF")
