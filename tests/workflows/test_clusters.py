"""Several devices, Slurm and spawning platforms, with CPU processes on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
import tiny
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.plugins import HalfPrecision
from lightning.pytorch.strategies import DDPStrategy
from loopback import JOB, launch, srun
from random_models import random_model, write_recording

from eegtorch import InputError, models, workflows
from eegtorch.workflows._shared.slurm_tasks import SlurmTasks
from eegtorch.workflows._shared.trainer import make_trainer

pytestmark = pytest.mark.slow
RESULTS = ("metrics.json", "cv_predictions.csv", "model/model.safetensors")
TRAIN = """
import json, os, signal, sys, tiny
from eegtorch.models import Network
from eegtorch.models import WindowClassifier
from eegtorch.workflows._training.feature_store import Summaries

options, compute, step = json.loads(sys.argv[2]), Summaries.compute, WindowClassifier.training_step
requeue_at, done = options.pop("requeue_at", None), {"windows": 0, "batches": []}

def counted(self, network, *given):
    def summarize(x):
        done["windows"] += len(x)
        return Network.summarize(network, x)

    network.summarize = summarize
    compute(self, network, *given)
    del network.summarize

def stepped(self, batch, index):
    done["batches"].append(len(batch[1]))
    if len(done["batches"]) == requeue_at:
        os.kill(os.getpid(), signal.SIGUSR1)
    return step(self, batch, index)

Summaries.compute, WindowClassifier.training_step = counted, stepped
corpus = tiny.cohort() if "cohort" in sys.argv[2] else tiny.cued(4)
tiny.run(corpus, sys.argv[1], controls=False, **options)
with open(sys.argv[1] + ".work", "a") as file:
    print(json.dumps(done), file=file)
"""


def train(folder, name, *tasks, code=0, **options):
    """Returns the result's files, and the work that each process did."""
    (folder / "train.py").write_text(TRAIN)
    codes, errors = launch(folder, ["train.py", name, json.dumps(options)], *tasks)
    assert set(codes) == {code}, errors
    if code:
        return errors
    work = [json.loads(line) for line in (folder / f"{name}.work").read_text().splitlines()]
    return [(folder / name / file).read_bytes() for file in RESULTS], work


EVERYTHING = {"cv": {"repeats": 2, "permutations": 2}, "fit": {"epochs": 2, "finish_epochs": 1}}
EVERYTHING |= {"model": {"name": "published", "bands": ["alpha"]}, "ablations": 16}


@pytest.fixture(scope="module")
def on_one(tmp_path_factory):
    return train(tmp_path_factory.mktemp("one"), "run", **EVERYTHING)


@pytest.mark.parametrize(
    ("trainer", "tasks"),
    [
        ({"devices": 2, "logger": "csv"}, [JOB]),
        ({"devices": 2}, srun(2)),
        ({"devices": 1}, srun(2)),
        ({"num_nodes": 2}, [{"NODE_RANK": "0"}, {"NODE_RANK": "1"}]),
    ],
    ids=["sbatch with one task", "srun", "a device for each task", "two nodes"],
)
def test_two_devices_halve_the_work_for_the_same_result(trainer, tasks, on_one, tmp_path):
    files, work = train(tmp_path, "run", *tasks, trainer=trainer, **EVERYTHING)
    assert files == on_one[0] and len(work) == 2
    (alone,) = on_one[1]
    assert (
        sum(own["windows"] for own in work)
        == alone["windows"]
        > max(own["windows"] for own in work)
    )
    assert [len(own["batches"]) for own in work] == [len(alone["batches"]) // 2] * 2
    if "logger" in trainer:
        assert len(list(tmp_path.glob("run/logs/fold?-calibrated/*/metrics.csv"))) == 4


def test_so_do_they_for_a_cohort(tmp_path):
    cohort = {
        "model": {"name": "cohort", "bands": ["alpha"]},
        "cv": {"repeats": 2},
        "ablations": 16,
    }
    assert (
        train(tmp_path, "two", trainer={"devices": 2}, **cohort)[0]
        == train(tmp_path, "one", **cohort)[0]
    )


def test_an_error_in_one_process_ends_all_with_its_cause(tmp_path):
    errors = train(
        tmp_path,
        "run",
        *srun(2),
        code=1,
        trainer={"devices": 2},
        fit={"lr": 1e30, "solver": "adam"},
    )
    assert errors.count("InputError: The training loss is not finite") == 2


def test_ddp_trains_one_model_on_a_global_batch(tmp_path):
    model = {"name": "temporal", "bands": ["alpha"], "members": 1}  # one branch of it is solved
    trainer, fit = {"devices": 2, "strategy": "ddp"}, {"global_batch_size": 16, "batch_size": 64}
    files, work = train(tmp_path, "run", model=model, trainer=trainer, fit=fit)
    assert [min(own["batches"]) for own in work] == [8, 8]
    metrics, table = json.loads(files[0]), pd.read_csv(tmp_path / "run/cv_predictions.csv")
    assert metrics["count"] == len(table.drop_duplicates(["file", "onset"])) == 160
    assert min(metrics["balanced_accuracy"], metrics["uncalibrated"]["balanced_accuracy"]) > 0.8
    with pytest.raises(InputError, match="cannot be divided evenly"):
        workflows.Fitting(global_batch_size=16).batch_for_each(3)


def test_the_command_starts_its_own_processes(tmp_path):
    command = ["-m", "eegtorch", "train", "trainer=cpu", "trainer.devices=2", "out=run"]
    command += ["model=band_power", "data.subjects=6", "cv.folds=2", "fit.epochs=3"]
    command += ["fit.finish_epochs=1", "fit.mirror=false", "fit.batch_size=16", "data.effect=2"]
    codes, errors = launch(tmp_path, command)
    assert (codes, errors.count("by window"), errors.count("2 processes")) == ([0], 4, 1), errors
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["count"] == 360 and metrics["balanced_accuracy"] > 0.55
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_requeued_job_ends_as_an_unbroken_one(on_one, tmp_path):
    (scontrol := tmp_path / "scontrol").write_text('#!/bin/sh\necho "$@" > asked\nkill $PPID\n')
    scontrol.chmod(0o755)
    job = JOB | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    train(tmp_path, "run", job, code=128 + signal.SIGTERM, requeue_at=50, **EVERYTHING)
    assert (tmp_path / "asked").read_text() == "requeue 4242\n"
    assert not list(tmp_path.rglob("hpc_ckpt*"))
    files, (work,) = train(tmp_path, "run", job | {"SLURM_RESTART_COUNT": "1"}, **EVERYTHING)
    assert files == on_one[0] and len(work["batches"]) < len(on_one[1][0]["batches"])


@pytest.fixture
def in_slurm(monkeypatch):
    return lambda task: [monkeypatch.setenv(name, value) for name, value in task.items()]


def test_nothing_starts_from_a_checkpoint_of_lightning_s_requeue(in_slurm, tmp_path, monkeypatch):
    expected = tiny.run(tiny.cued(4), out := tmp_path / "run")
    # As the first release left a run: its second fold began from what a requeue had saved.
    (out / "logs").mkdir()
    for folder in (out / "logs", tmp_path):
        (folder / "hpc_ckpt_1.ckpt").write_bytes(b"loading this would fail")
    (out / "checkpoints/independent").unlink()
    shutil.copy(*(out / f"checkpoints/fold{k}-calibrated.pt" for k in (1, 2)))
    in_slurm(JOB)
    monkeypatch.chdir(tmp_path)
    assert tiny.run(tiny.cued(4), out, resume=True) == expected
    assert workflows.predict(out / "model", tiny.cued(1), "predicted").exists()
    assert workflows.finetune(out / "model", tiny.cued(1), out, trials=[6], overwrite=True)["curve"]


@pytest.mark.parametrize(
    ("task", "devices", "nodes", "rank", "are_started"),
    [
        (JOB | {"SLURM_NTASKS": "8"}, 1, 1, 0, False),
        (JOB, 4, 1, 0, False),
        (JOB | {"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4"}, 4, 1, 0, False),
        (srun(1)[0], 4, 1, 0, False),
        (srun(8)[0], 2, 1, 0, False),
        (srun(4)[0] | {"SLURM_PTY_PORT": "1"}, 4, 1, 0, False),
        (srun(4)[3], 4, 1, 3, True),
        (srun(8, 2)[6], 4, 2, 6, True),
        (srun(2, 2)[1], 4, 2, 4, False),
    ],
)
def test_who_starts_the_processes(task, devices, nodes, rank, are_started, in_slurm):
    in_slurm(task | {"SLURM_NODELIST": "node[07-08]"})
    trainer = make_trainer({"accelerator": "cpu", "devices": devices, "num_nodes": nodes})
    cluster = trainer._accelerator_connector.cluster_environment
    assert (trainer.world_size, trainer.global_rank) == (devices * nodes, rank)
    assert cluster.creates_processes_externally == are_started
    assert cluster.main_address == ("node07" if nodes > 1 else "127.0.0.1")


@pytest.mark.parametrize(("task", "nodes"), [(srun(8)[1], 1), (JOB, 2), (srun(3)[0], 2)])
def test_tasks_that_do_not_fit_are_told_so(task, nodes, in_slurm):
    in_slurm(task)
    with pytest.raises(InputError, match=f"srun --nodes={nodes} --ntasks-per-node=2"):
        make_trainer({"accelerator": "cpu", "devices": 2, "num_nodes": nodes})


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
@pytest.mark.parametrize("has_terminal", [True, False])
def test_an_srun_typed_in_an_interactive_shell_has_its_tasks(has_terminal, in_slurm):
    ends = os.openpty() if has_terminal else os.pipe()
    with subprocess.Popen(["sleep", "60"], stdin=ends[has_terminal]) as task:
        in_slurm(srun(4)[0] | {"SLURM_PTY_PORT": "1", "SLURM_TASK_PID": str(task.pid)})
        tasks = SlurmTasks().tasks
        task.kill()
    for end in ends:
        os.close(end)
    assert tasks == (1 if has_terminal else 4)


@pytest.fixture
def with_cards(monkeypatch):
    def install(count, capability=(9, 0)):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda *_: capability)
        monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))

    return install


@pytest.mark.parametrize("devices", [-1, 1, 4])
def test_tasks_that_see_one_gpu_each_work_together(devices, in_slurm, with_cards):
    with_cards(1)
    in_slurm(srun(8, 2)[6] | {"SLURM_NODELIST": "node[07-08]"})
    trainer = make_trainer({"accelerator": "cuda", "devices": devices, "num_nodes": 2})
    assert (trainer.world_size, trainer.global_rank) == (8, 6)
    assert trainer.strategy.root_device == torch.device("cuda", 0)
    assert trainer.strategy.cluster_environment.main_address == "node07"


def test_tasks_that_see_all_gpus_do_not_share_the_first(in_slurm, with_cards):
    with_cards(4)
    in_slurm(srun(4)[1])
    with pytest.raises(InputError, match=r"does not fit trainer\.devices=1"):
        make_trainer({"accelerator": "cuda"})


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
@pytest.mark.parametrize(
    ("accelerator", "capability", "precision"),
    [("cuda", (7, 5), "32-true"), ("cuda", (8, 0), "bf16-mixed"), ("cpu", (8, 0), "32-true")],
)
def test_the_card_decides_the_precision(accelerator, capability, precision, with_cards):
    with_cards(1, capability)
    assert make_trainer({"accelerator": accelerator, "precision": "auto"}).precision == precision


def test_a_strategy_may_be_an_object(in_slurm):
    in_slurm(JOB)
    options = {"accelerator": "cpu", "devices": 2, "strategy": DDPStrategy()}
    assert [make_trainer(options).world_size for _ in range(2)] == [2, 2]


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_throughout_is_refused_at_once(precision, cli, tmp_path):
    code, _, errors = cli("train", f"trainer.precision={precision}", f"out={tmp_path / 'run'}")
    assert (code, "use bf16-mixed" in errors, list(tmp_path.iterdir())) == (2, True, [])


def test_so_is_a_plugin_for_it():
    with pytest.raises(InputError, match="bf16-true is too coarse"):
        make_trainer({"plugins": [HalfPrecision("bf16-true")]})


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_the_other_precisions_train(precision, tmp_path):
    assert (
        tiny.run(tiny.cued(4), tmp_path, trainer={"precision": precision})["balanced_accuracy"]
        > 0.8
    )
    assert models.load(tmp_path / "model")(torch.ones(1, 4, 128)).dtype == torch.float32


UNGUARDED = """
import multiprocessing, eegtorch
multiprocessing.set_start_method("{}", force=True)
with open("runs", "a") as file:
    file.write("once")
eegtorch.predict("model", "files", "spawned", workers=1)
"""


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_predict_needs_no_main_guard(method, tmp_path):
    models.save(model := random_model(), tmp_path / "model")
    for k in range(2):
        write_recording(tmp_path / f"files/{k}.edf", 6, k)
    (tmp_path / "script.py").write_text(UNGUARDED.format(method))
    codes, errors = launch(tmp_path, ["script.py"])
    assert (codes, (tmp_path / "runs").read_text()) == ([0], "once"), errors
    expected = workflows.predict(model, tmp_path / "files", tmp_path / "here", workers=0)
    tables = [
        pd.read_csv(path)["p_left"] for path in (tmp_path / "spawned/predictions.csv", expected)
    ]
    pd.testing.assert_series_equal(*tables, atol=1e-5)
