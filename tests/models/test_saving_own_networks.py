"""A network from the user's own Trainer serves predict, stream and export."""

import json
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import tiny
import torch

import eegtorch
from eegtorch import InputError, data, models, nn, workflows
from eegtorch.workflows._shared.trainer import quiet_lightning

pytestmark = [
    pytest.mark.usefixtures("forget_plugins"),
    pytest.mark.filterwarnings("ignore:Total length of `list`"),  # there is no validation
]
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
QUIET |= {"enable_checkpointing": False, "accelerator": "cpu"}
FIXTURE = Path(__file__).parents[1] / "fixtures/format2"


def network(spec, *, band="alpha", by_subject=False):
    """Power is in it, so that a wrong scale shows."""
    size = spec.n_channels
    norm = nn.SubjectNorm(size) if by_subject else torch.nn.Identity()
    layers = nn.BandPower(spec.sfreq, band), torch.nn.Flatten(), norm
    return torch.nn.Sequential(*layers, torch.nn.Linear(size, spec.n_classes))


def trained(by_subject=False, built_in=False):
    pipeline = data.Pipeline(data.Preprocessing(fmin=1, causal=True), data.Windowing(duration=2))
    split = {"validation": 0, "test": ["s2"], "by_subject": by_subject}
    windows = data.WindowDataModule(tiny.cued(3), pipeline=pipeline, scale=1e5, **split)
    if built_in:
        sizes = {key: getattr(windows, key) for key in ("ch_names", "sfreq", "n_times", "classes")}
        options = {"architecture": "hermitian", "options": {"bands": ["alpha"]}}
        fresh = models.build(models.NetworkSpec(**options, **sizes))
    else:
        fresh = network(windows, by_subject=by_subject)
    module = models.WindowClassifier(fresh, lr=0.1)
    with quiet_lightning():
        trainer = lightning.Trainer(max_epochs=6, **QUIET)
        trainer.fit(module, windows)
        return module, windows, torch.cat(trainer.predict(module, windows)).numpy()


@pytest.mark.parametrize("built_in", [False, True])
@pytest.mark.parametrize("by_subject", [False, True])
def test_predict_gives_the_trainers_probabilities(by_subject, built_in, tmp_path):
    module, windows, expected = trained(by_subject, built_in)
    how = {} if built_in else {"architecture": network, "options": {"by_subject": by_subject}}
    models.save(module, tmp_path / "model", data=windows, **how)
    new = data.Corpus(windows.corpus.entries[-2:])
    table = pd.read_csv(eegtorch.predict(tmp_path / "model", new, tmp_path / "predicted"))
    assert expected.std() > 0.02
    np.testing.assert_allclose(table.filter(like="p_"), expected, atol=1e-4)


@pytest.mark.slow
def test_so_do_stream_and_export(tmp_path):
    module, windows, expected = trained()
    models.save(module, tmp_path / "model", data=windows, architecture=network)
    records, recording = [], windows.corpus.entries[-2].source
    eegtorch.stream(recording, model=tmp_path / "model", speed=0, on_record=records.append)
    live = pd.DataFrame(records).filter(like="p_").dropna()
    np.testing.assert_allclose(live, expected[:20], atol=1e-4)
    workflows.export(tmp_path / "model", tmp_path / "deploy")
    program = torch.export.load(tmp_path / "deploy/model.pt2").module()
    volts = windows.windows[windows.rows["test"]][0]
    np.testing.assert_allclose(program(volts).softmax(-1).detach(), expected, atol=1e-4)


def test_a_network_that_could_not_be_rebuilt_is_refused(tmp_path):
    module, windows, _ = trained()
    for how, message in [
        ({}, "give data="),
        ({"data": windows}, "give architecture="),
        ({"data": windows, "architecture": network, "options": {"band": "theta"}}, "other logits"),
        ({"data": windows, "architecture": network, "options": {"by_subject": True}}, "another"),
    ]:
        with pytest.raises(InputError, match=message):
            models.save(module, tmp_path / "model", **how)
    assert not (tmp_path / "model").exists()


def test_format_2_keeps_its_predictions():
    models.register("network")(network)
    model = eegtorch.load(FIXTURE / "network")
    x = data.load_windows(tiny.cued(1, seed=7), data.Pipeline.from_dict(model.pipeline))[:][0]
    found = [model(x, calibration).softmax(-1)[:, 0] for calibration in (None, model.calibrate(x))]
    expected = json.loads((FIXTURE / "p_left.json").read_text())
    np.testing.assert_allclose(torch.stack(found).detach(), expected, atol=1e-4)


def test_the_classifier_takes_an_optimiser_that_holds_its_parameters():
    windows = data.WindowDataModule(tiny.cued(2), pipeline=tiny.PIPELINE, validation=0, scale=1e5)
    fresh = network(windows)
    optimizer = torch.optim.SGD(fresh.parameters(), 0.1)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    module = models.WindowClassifier(fresh, optimizer=optimizer, scheduler=scheduler)
    with quiet_lightning():
        lightning.Trainer(max_epochs=2, **QUIET).fit(module, windows)
    assert scheduler.get_last_lr() == [0.025]


@pytest.mark.parametrize("labelled", [None, False])
def test_unlabelled_windows_serve_pretraining(labelled):
    corpus = tiny.cued(3)
    source = [entry.source for entry in corpus.entries] if labelled is None else corpus
    pipeline = data.Pipeline(windowing=data.Windowing(duration=1))
    windows = data.WindowDataModule(source, pipeline=pipeline, labelled=labelled, validation=0.3)
    batches = [*windows.train_dataloader(), *windows.val_dataloader()]
    assert sum(len(x) for x, _ in batches) == 6 * 40
    assert torch.cat([labels for _, labels in batches]).unique().tolist() == [-1]
    assert windows.classes == () and windows.subjects["val"]
    with quiet_lightning(), pytest.raises(InputError, match="no labels to classify"):
        lightning.Trainer(max_epochs=1, **QUIET).fit(
            models.WindowClassifier(torch.nn.Linear(2, 2)), windows
        )
    with pytest.raises(InputError, match="has no label"):
        data.WindowDataModule([entry.source for entry in corpus.entries], labelled=True)
