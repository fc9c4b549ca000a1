"""WindowDataModule and WindowClassifier under a plain lightning.Trainer."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import tiny
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.metrics import balanced_accuracy_score, log_loss
from torch.utils.data import DataLoader, Dataset, Subset

from eegtorch import InputError, nn
from eegtorch.data import WindowDataModule, load_windows
from eegtorch.models import WindowClassifier

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}
UNDER_DDP = """
import json, lightning, torch
from test_own_trainer import QUIET, WindowClassifier, coupling, windows

data, seen = windows(validation=["s0"], batch_size=16), []
class Recorded(WindowClassifier):
    def on_train_batch_start(self, batch, index):
        seen.extend(batch[0][:, 0, 0].tolist() if self.current_epoch == 0 else [])
module = Recorded(coupling(), lr=0.05)
trainer = lightning.Trainer(devices=2, strategy="ddp", max_epochs=4, **QUIET)
trainer.fit(module, data)
weights = module.network[2].weight.tolist()
score = trainer.callback_metrics["val_balanced_accuracy"]
with open(f"{trainer.global_rank}.json", "w") as file:
    json.dump([seen, weights, float(score)], file)
"""


def windows(corpus=None, **options):
    return WindowDataModule(corpus or tiny.cued(), pipeline=tiny.PIPELINE, **options)


def coupling():
    layer = nn.Connectivity("abs_cpcc", tiny.SFREQ, ["alpha"], learn_bands=True)
    return torch.nn.Sequential(layer, torch.nn.Flatten(), torch.nn.Linear(16, 2))


def test_a_window_set_is_a_torch_data_set():
    found = load_windows(tiny.cued(2), tiny.PIPELINE)
    assert isinstance(found, Dataset)
    x, labels = next(iter(DataLoader(Subset(found, [3, 70, 5]), 3, num_workers=1)))
    np.testing.assert_array_equal(x, found.take(np.array([3, 70, 5])))
    assert [found.classes[k] for k in labels] == list(found.table["label"][[3, 70, 5]])
    assert len(list(found)) == 80


def test_the_splits_share_no_subject_and_lose_no_window():
    data = windows(tiny.cued(10), batch_size=64, test=["s3"], scale=1e5)
    assert (data.n_channels, data.n_times, data.sfreq, data.n_classes) == (4, 128, 64, 2)
    assert [len(names) for names in data.subjects.values()] == [7, 2, 1]
    assert len({name for names in data.subjects.values() for name in names}) == 10
    loader = data.train_dataloader()
    first, second = list(loader), list(loader)
    assert [len(labels) for _, labels in first] == [64, 64, 64, 64, 24]
    assert not torch.equal(first[0][0], second[0][0])
    expected = 1e5 * data.windows.take(data.rows["train"])[:, 0, 0]
    np.testing.assert_allclose(
        torch.cat([x[:, 0, 0] for x, _ in first]).sort()[0], np.sort(expected)
    )


def test_a_cohort_is_split_class_by_class():
    data = windows(tiny.cohort(), validation=0.2, test=0.2)
    assert [sorted(int(s[1]) % 2 for s in data.subjects[k]) for k in ("val", "test")] == [
        [0, 1]
    ] * 2
    with pytest.raises(InputError, match="erase"):
        windows(tiny.cohort(), by_subject=True)


@pytest.mark.parametrize(
    ("subjects", "options", "cause"),
    [
        (1, {}, "too few subjects"),
        (3, {"validation": ["s7"]}, "Unknown validation subject"),
        (3, {"validation": ["s1"], "test": ["s1"]}, "share a subject"),
        (3, {"validation": 2}, "a fraction of the subjects"),
    ],
)
def test_an_impossible_split_is_explained(subjects, options, cause):
    with pytest.raises(InputError, match=cause):
        windows(tiny.cued(subjects), **options).setup("fit")


def test_lightnings_callbacks_and_loggers_work(tmp_path):
    data = windows(batch_size=16, test=["s5"])
    augment = [nn.ChannelJitter(0.1), nn.Mirror(tiny.CHANNELS, data.classes, {"left": "right"})]
    best = ModelCheckpoint(monitor="val_loss")
    callbacks = [EarlyStopping("val_balanced_accuracy", mode="max", patience=2), best]
    logger = CSVLogger(tmp_path)
    trainer = lightning.Trainer(max_epochs=40, callbacks=callbacks, logger=logger, **QUIET)
    trainer.fit(WindowClassifier(coupling(), lr=0.05, augment=augment), data)
    assert 2 < trainer.current_epoch < 40
    log = pd.read_csv(Path(logger.log_dir, "metrics.csv")).groupby("epoch").first()
    assert log["train_loss"].iloc[-1] < log["train_loss"].iloc[0]
    assert log["val_balanced_accuracy"].max() > 0.9

    restored = WindowClassifier.load_from_checkpoint(best.best_model_path, network=coupling())
    assert restored.lr == 0.05
    again = trainer.validate(restored, data, verbose=False)[0]
    assert again["val_loss"] == pytest.approx(log["val_loss"].min(), rel=1e-5)
    assert trainer.test(restored, data, verbose=False)[0]["test_balanced_accuracy"] > 0.9
    assert torch.cat(trainer.predict(restored, data)).shape == (40, 2)


def test_the_scores_are_scikit_learns():
    x, labels = torch.randn(50, 3), torch.tensor([0] * 40 + [1] * 7 + [2] * 3)
    module = WindowClassifier(torch.nn.Identity(), class_weights=[1, 2, 5])
    trainer = lightning.Trainer(logger=False, **QUIET)
    found = trainer.validate(
        module, DataLoader(list(zip(x, labels, strict=True)), 8), verbose=False
    )[0]
    loss = log_loss(labels, x.double().softmax(1), sample_weight=np.array([1, 2, 5])[labels])
    assert found["val_loss"] == pytest.approx(loss, rel=1e-5)
    score = balanced_accuracy_score(labels, x.argmax(1))
    assert found["val_balanced_accuracy"] == pytest.approx(score)


def test_batches_by_subject_undo_each_subjects_own_gains():
    corpus, rng = tiny.cued(effect=2), np.random.default_rng(0)
    gains = {name: 10 ** rng.uniform(-1, 1, (4, 1)) for name in corpus.subjects}
    for entry in corpus.entries:
        entry.source.data[:] *= gains[entry.subject]
    network = torch.nn.Sequential(
        nn.ShapedBands(tiny.SFREQ, "alpha"),
        *(nn.CrossSpectra(), nn.Recentre(4, 1, shrinkage=0), nn.MatrixLog(), nn.UpperTriangle()),
        *(nn.SubjectNorm((1, 16)), torch.nn.Flatten(), torch.nn.Linear(16, 2)),
    )
    data = windows(corpus, by_subject=True, batch_size=8, validation=0.4)
    owners = data.windows.table["subject"].to_numpy()[data.rows["train"]]
    assert [len(set(owners[rows])) for rows in data.train_dataloader().sampler] == [1] * 4
    trainer = lightning.Trainer(max_epochs=4, logger=False, enable_checkpointing=False, **QUIET)
    trainer.fit(WindowClassifier(network, lr=0.05), data)
    assert trainer.callback_metrics["val_balanced_accuracy"] > 0.95


def test_training_needs_no_validation():
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, **QUIET)
    trainer.fit(WindowClassifier(coupling()), windows(tiny.cued(1), validation=0))
    assert set(trainer.callback_metrics) == {"train_loss"}


@pytest.mark.slow
def test_two_processes_share_the_windows_and_the_weights(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    here = Path(__file__).parent
    environment = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    environment["PYTHONPATH"] = os.pathsep.join([str(here), str(here.parent)])
    (tmp_path / "fit.py").write_text(UNDER_DDP)
    subprocess.run(
        [sys.executable, "fit.py"],
        cwd=tmp_path,
        env=os.environ | environment,
        timeout=600,
        check=True,
    )
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert len(first[0]) == len(second[0]) == 100
    assert len({*first[0], *second[0]}) == 200
    assert first[1:] == second[1:]
    assert first[2] > 0.9
