"""An output folder holds the old result or the new one, also on NFS and after a kill."""

import errno
import itertools
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import tiny

from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._training import feature_table

PRODUCTS = ["metrics.json", "model", "only old", "only new"]


def publish(out, age):
    with Output(out, PRODUCTS, True).guard().staged() as staging:
        (staging / "model").mkdir()
        for name in ("metrics.json", "model/weights", f"only {age}"):
            (staging / name).write_text(age)


def visible(out):
    files = [path for top in out.glob("[!.]*") for path in (top, *top.glob("*")) if path.is_file()]
    return [path.read_text() for path in files]


@pytest.mark.parametrize("step", range(7))
def test_an_error_or_a_kill_at_any_step_leaves_one_result(step, tmp_path, monkeypatch):
    out, killed, calls, rename = (
        tmp_path / "out",
        tmp_path / "killed",
        itertools.count(),
        Path.rename,
    )
    publish(out, "old")

    def failing(path, target):
        if next(calls) == step:
            shutil.copytree(out, killed)
            raise OSError(errno.EBUSY, "busy")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(OSError, match="busy"):
        publish(out, "new")
    assert visible(out) == ["old"] * 3 and len(list(out.iterdir())) == 3
    assert len(set(visible(killed))) <= 1
    assert len(visible(killed)) == 3 or not (killed / "metrics.json").exists()
    with pytest.raises(ValueError, match="already holds"):
        Output(killed, PRODUCTS, False).guard()
    assert visible(killed) == ["old"] * 3


def test_mapped_features_on_nfs(tmp_path, monkeypatch):
    """There, an open file that is deleted stays as .nfsXXXX, which cannot be moved or deleted."""
    tiny.run(tiny.cued(2), tmp_path, cv={"folds": 0})
    temporary, kept = tempfile.TemporaryFile, []

    def silly(dir):
        kept.append(Path(dir, f".nfs{len(kept):04}"))
        kept[-1].touch()
        return temporary(dir=dir)

    def refusing(call):
        def checked(path, *args, **kwargs):
            if Path(path).name.startswith(".nfs"):
                raise OSError(errno.EBUSY, "Device or resource busy")
            return call(path, *args, **kwargs)

        return checked

    monkeypatch.setattr(feature_table, "_MAX_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(feature_table.tempfile, "TemporaryFile", silly)
    for name in ("rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    (tmp_path / "model/.nfs9999").touch()  # as when another process has the old weights open
    for seed in (1, 2):
        before = (tmp_path / "model/model.safetensors").read_bytes()
        tiny.run(tiny.cued(2, seed=seed), tmp_path, cv={"folds": 0}, overwrite=True)
        assert (tmp_path / "model/model.safetensors").read_bytes() != before
    assert {path.parent for path in kept} == {tmp_path}
