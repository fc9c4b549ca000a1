import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from random_models import random_model

import eegtorch
from eegtorch import InputError
from eegtorch.models import save


@pytest.fixture
def folder(tmp_path):
    save(random_model(), tmp_path / "model")
    return tmp_path / "model"


def test_a_model_comes_back_the_same(folder):
    model, x = random_model(), 1e-5 * torch.randn(12, 4, 256)
    for path in (folder, folder.parent, folder / "model.json"):
        loaded = eegtorch.load(path)
        assert torch.equal(loaded(x), model(x))
        assert torch.equal(loaded(x, loaded.calibrate(x)), model(x, model.calibrate(x)))
        assert (loaded.pipeline, loaded.training) == (model.pipeline, False)


def test_a_failed_save_leaves_nothing(tmp_path, monkeypatch):
    synced = []

    def fill_the_disk(descriptor):
        synced.append(descriptor)
        if len(synced) == 2:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save(random_model(), tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_saving_replaces_nothing(folder):
    before = (folder / "model.json").read_bytes()
    for target in (folder, folder / "model.json"):
        with pytest.raises(InputError, match="new folder"):
            save(random_model(seed=1), target)
    assert (folder / "model.json").read_bytes() == before


@pytest.mark.parametrize("name", ["model.json", "model.safetensors"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-1] + b"\xff", lambda b: b"[]", None],
)
def test_a_damaged_file_is_refused(folder, name, damage):
    if damage:
        (folder / name).write_bytes(damage((folder / name).read_bytes()))
    else:
        (folder / name).unlink()
    with pytest.raises(InputError, match=r"damaged|holds no model\.json"):
        eegtorch.load(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3, "ch_names": None}, "format version 3.*upgrade eegtorch"),
        ({"format_version": "1"}, "damaged"),
        ({"architecture": "os.system"}, "'os.system' is not registered"),
        ({"options": {"_target_": "os.system"}}, "Unknown option"),
        ({"classes": ["a", "b"]}, "damaged"),
        ({"ch_names": ["Cz", "C3", "C4", "Pz"]}, "channels differ"),
        ({"sfreq": 256}, "sfreq differ"),
        ({"n_times": 300}, "duration differ"),
        ({"calibrated": False}, "damaged"),
        ({"label_level": "day"}, "Unknown label_level"),
    ],
)
def test_a_changed_description_gets_one_line(cli, folder, tmp_path, change, message):
    description = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(description | change))
    with pytest.raises(InputError, match=message):
        eegtorch.load(folder)
    code, _, errors = cli("export", f"model={folder}", f"out={tmp_path / 'out'}")
    assert (code, len(errors.splitlines())) == (2, 1)


@pytest.mark.parametrize("key", ["members", "wave_width"])
def test_a_damaged_size_is_refused_before_it_is_built(key, tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "fixtures/format1/temporal", tmp_path / "m"
    )
    description = json.loads((folder / "model.json").read_text())
    description["options"][key] = 10**8
    (folder / "model.json").write_text(json.dumps(description))
    with pytest.raises(ValueError, match=f"{key}=100000000"):
        eegtorch.models.load(folder)
