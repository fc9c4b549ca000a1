"""Each setting that the user gives changes the result, or is named."""

import json

import pytest
import tiny
import torch
from random_models import random_model, write_recording

import eegtorch
from eegtorch import models, nn, workflows

MODELS = {
    "tangent": (tiny.cued, tiny.MODEL),
    "published": (tiny.cued, {"name": "published", "bands": ["alpha"]}),
    "cohort": (tiny.cohort, {"name": "cohort", "bands": ["alpha"], "parts": {"tangent": {}}}),
}
CHANGES = {
    "fit": {
        "epochs": 2,
        "finish_epochs": 3,
        "validation": 0.5,
        "lr": 0.01,
        "batch_size": 8,
        "global_batch_size": 8,
        "solver": "adam",
        "quick": True,
        "optimizer": "torch.optim.SGD",
        "scheduler": "torch.optim.lr_scheduler.CosineAnnealingLR",
        "loss": "torch.nn.MultiMarginLoss",
        "weight_decay": 0.5,
    },
    "trainer": {
        "gradient_clip_val": 1e-7,
        "accumulate_grad_batches": 2,
        "limit_train_batches": 1,
        "max_epochs": 1,
        "enable_checkpointing": False,
    },
    "windows": {"step": 1, "offset": 0.25},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_setting_of_training_acts_or_is_named(name, tmp_path):
    corpus, model = MODELS[name]
    usual = {"fit": {"epochs": 3, "finish_epochs": 1}, "windows": {"duration": 2}, "trainer": {}}

    def run(group, change):
        out = tmp_path / str(list(change))
        given = usual | {group: usual[group] | change}
        plain = {"cv": {"folds": 0}, "calibrate": False, "controls": False}
        curves = eegtorch.train(corpus(), out, model=model, **given, **plain)["learning_curves"]
        unused = json.loads((out / "run.json").read_text())["unused_settings"]
        return [(out / "model/model.safetensors").read_bytes(), curves], unused

    before = run("fit", {})[0]
    for group, changes in CHANGES.items():
        for key, value in changes.items():
            after, unused = run(group, {key: value})
            assert (after != before) != (f"{group}.{key}" in unused), key


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    models.save(random_model(), folder / "model")
    write_recording(folder / "a.edf", 30, 0)
    return folder


TRAIN = "train experiment=stress model=band_power data.subjects=3 data.seconds=8 cv.folds=0"
CONNECTIVITY = "connectivity input=a.edf bands=[alpha]"
COMPARE = "compare data.subjects=4 data.seconds=4 bands=[alpha] measure=power"
COMMANDS = {
    TRAIN: "fit.lr=0.1 fit.loss=torch.nn.NLLLoss ablations=9 cv.permutations=3 read.sfreq=9 "
    "windows.offset=1 +default_bands.learned=[alpha] fit.mirror=true",
    "finetune model=model data.root=one.csv trial_counts=[] fit.epochs=1": "+fit.patience=2 "
    "+fit.solver=adam trainer.devices=2",
    "predict model=model input=a.edf": "trainer.logger=csv trainer.gradient_clip_val=1 "
    "read.axes=[channels,times]",
    "stream model=model source=a.edf speed=0 outlet=null calibrate=false": "timeout=3 max_gap=1 "
    "calibration_windows=20",
    "export model=model calibrate=false": "fill_missing=false read.unit=uV calibration_windows=20",
    CONNECTIVITY: "alpha=0.01 surrogate_method=phase phase.low_resultant=0.1",
    f"{CONNECTIVITY} dynamic=sliding": "threshold=0.5 options.order=3 phase.peak=0.2 seed=1 "
    "+dynamic.gamma=3 dynamic.tmax=2",
    COMPARE: "noise_rms=10 network_edge_p=0.1 ratios=[theta/beta] options.order=3",
}


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_names_what_it_does_not_use(command, cli, files, tmp_path, monkeypatch):
    monkeypatch.chdir(files)
    label = eegtorch.load("model").classes[0]
    (files / "one.csv").write_text(f"path,subject,label\na.edf,ann,{label}\n")
    extra = COMMANDS[command].split()
    keys = {setting.lstrip("+").partition("=")[0] for setting in extra}
    code, _, error = cli(*command.split(), *extra, f"out={tmp_path / 'out'}")
    assert code == 0, error
    warnings = " ".join(line for line in error.splitlines() if "no effect" in line)
    assert [key for key in keys if key not in warnings] == []
    assert set(json.loads((tmp_path / "out/run.json").read_text())["unused_settings"]) == keys


@pytest.mark.parametrize(
    "command",
    [
        "train out=o",
        "finetune model=model data.root=a.edf out=o",
        "predict model=model input=a.edf out=o",
        "stream source=a.edf",
        "export model=model out=o",
        "connectivity input=a.edf out=o",
        "connectivity input=a.edf out=o dynamic=rici",
        "compare out=o",
        "simulate out=o",
        "inspect input=a.edf",
        "doctor",
    ],
)
def test_a_key_that_was_never_offered_is_refused(command, cli, files, monkeypatch):
    monkeypatch.chdir(files)
    code, _, error = cli(*command.split(), "+colour.of=red")
    assert (code, len(error.splitlines())) == (2, 1) and "no setting colour.of" in error
    assert not (files / "o").exists()


def test_a_config_file_of_ones_own_is_held_to_the_same(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    mine = "# @package _global_\ndefaults: [stress]\nrate: 0.1\nfit: {lr: '${rate}'}\n"
    (tmp_path / "experiment/mine.yaml").write_text(mine)
    (tmp_path / "experiment/wrong.yaml").write_text(mine + "optimiser: sgd\n")
    command = [*TRAIN.split(), "--config-dir", tmp_path, f"out={tmp_path / 'run'}"]
    code, _, error = cli(*command, "experiment=wrong")
    assert code == 2 and "no setting optimiser" in error
    code, _, error = cli(*command, "experiment=mine")
    assert code == 0 and "warning: fit.lr has no effect" in error and "rate" not in error


def test_the_shipped_presets_cause_no_warning(cli, tmp_path):
    small = "data.subjects=4", "data.seconds=8", "cv.folds=2", "cv.repeats=1", "model=band_power"
    code, _, error = cli("train", "experiment=cohort", *small, f"out={tmp_path}")
    assert code == 0 and "no effect" not in error


def test_a_solved_branch_beside_a_trained_one_says_what_it_cannot_use(tmp_path, caplog):
    given = {"model": {"name": "temporal", "bands": ["alpha"]}, "calibrate": False}
    tiny.run(tiny.cued(2), tmp_path, fit={"loss": "torch.nn.NLLLoss"}, cv={"folds": 0}, **given)
    assert "The branch tangent is solved, and so cannot use fit.loss" in caplog.text


ALPHA = 160, "alpha"


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: nn.Connectivity("wpli", *ALPHA, n_channels=19), "n_channels"),
        (lambda: nn.BandPower(*ALPHA, n_channels=19), "n_channels"),
        (lambda: nn.Connectivity("coherence", *ALPHA, ends="reflect"), "ends"),
        (lambda: nn.Connectivity("granger", *ALPHA, order=3, max_order=5), "max_order"),
        (lambda: nn.Granger(3, max_order=5), "max_order"),
        (lambda: nn.DynamicConnectivity("plv", *ALPHA, method="sliding", rc=0.5), "rc"),
        (
            lambda: nn.DynamicConnectivity("plv", *ALPHA, method="sliding", max_window=1),
            "max_window",
        ),
        (lambda: workflows.CrossValidation(protocol="loso", repeats=2), "cv.repeats"),
        (lambda: nn.TangentSpace(*ALPHA, 19), None),
        (lambda: nn.MultiConnectivity(["coherence", "plv"], *ALPHA, ends="reflect"), None),
        (lambda: nn.DynamicConnectivity("im_cpcc", *ALPHA, rc=0.5, max_window=1), None),
    ],
)
def test_a_layer_names_an_argument_that_it_does_not_use(make, key, caplog):
    make()
    assert [text.partition(" has no effect")[0] for text in caplog.messages] == (
        [key] if key else []
    )


def test_the_registry_knows_which_measures_ignore_the_ends():
    x = torch.randn(3, 640).cumsum(-1)
    for name, measure in eegtorch.functional.MEASURES.items():
        if measure.kind == "pair":
            values = [nn.Connectivity(name, *ALPHA, ends=e)(x) for e in ("match", "periodic")]
            assert torch.equal(*values) != measure.band_passes, name


def test_a_models_options_are_named_once_and_not_on_loading(tmp_path, caplog):
    model = {
        "name": "dynamic",
        "bands": ["alpha"],
        "method": "sliding",
        "rc": 0.5,
        "shrinkage": 0.3,
    }
    tiny.run(tiny.cued(2), tmp_path, model=model, calibrate=False)
    eegtorch.load(tmp_path)
    assert caplog.text.count("rc has no effect") == caplog.text.count("model.shrinkage has") == 1


@pytest.mark.parametrize("name", ["tangent", "cohort"])
def test_the_methods_name_no_optimiser_that_was_not_used(name, tmp_path):
    corpus, model = MODELS[name]
    fit = {"optimizer": "torch.optim.SGD"}
    eegtorch.train(corpus(), tmp_path, model=model, fit=fit, cv={"folds": 0})
    methods = (tmp_path / "methods.md").read_text()
    assert "without gradient steps" in methods and "SGD" not in methods
