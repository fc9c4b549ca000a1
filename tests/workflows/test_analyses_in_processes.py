"""``connectivity`` and ``compare`` in several processes give what one gives, and fail alike."""

import multiprocessing
import os
import signal
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from loopback import launch, srun
from pretend_device import pretended
from random_models import CHANNELS, SFREQ, mixed_noise, write_recording

from eegtorch import InputError, _resources, compare, connectivity, functional as F
from eegtorch.data import Recording
from eegtorch.workflows._shared import crew

pytestmark = [
    pytest.mark.skipif(multiprocessing.get_start_method() != "fork", reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]
QUICK = {"bands": ["alpha"], "phase": False}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Ten files: two are damaged, one is too short for a window, and one has a flat channel."""
    folder, lines = tmp_path_factory.mktemp("cohort"), ["path,subject,label"]
    for k in range(10):
        seconds = 1 if k == 6 else 10 + k
        x = mixed_noise(seconds, k)
        x[0] *= k != 5
        write_recording(folder / f"s{k}_raw.fif", seconds, k, data=x)
        lines.append(f"s{k}_raw.fif,s{k},{'ab'[k % 2]}")
    for k in (1, 3):
        (folder / f"s{k}_raw.fif").write_bytes(b"not a recording" * 100 * k)
    (folder / "cohort.csv").write_text("\n".join(lines))
    return folder / "cohort.csv"


def recordings(count=6):
    """The last sample of each holds its number, by which a measure can tell them apart."""
    signals = [mixed_noise(4, k) for k in range(count)]
    for k, x in enumerate(signals):
        x[:, 0], x[:, -1] = 0, 1e-6 * (k + 1)
    return [Recording(x, SFREQ, list(CHANNELS), name=f"r{k}") for k, x in enumerate(signals)]


@pytest.fixture
def own_measure(forget_plugins):
    """Registers a measure that calls the given function with the recording's number."""

    def register(act):
        @F.register_measure("mine", kind="channel")
        def mine(x, sfreq, bands):
            found = act(round(1e6 * float(x[0, 0, -1])) - 1)
            return x.new_full((len(x), len(bands), x.shape[1]), found or 0)

        return {"measure": "mine", "bands": ["alpha"]}

    return register


def assert_same_files(found, expected):
    names = sorted(path.name for path in expected.iterdir())
    assert sorted(path.name for path in found.iterdir()) == names
    for name in (name for name in names if name.endswith(".csv")):
        tables = [pd.read_csv(folder / name) for folder in (found, expected)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-4, atol=1e-6, obj=name)


@pytest.mark.parametrize(
    "command",
    [
        "connectivity input={} surrogates=19 phase.enabled=false",
        "compare data=manifest data.root={} trials=fourier permutations=99",
    ],
)
def test_processes_say_and_write_what_one_does(command, cohort, cli, tmp_path, monkeypatch):
    arguments = *command.format(cohort).split(), "bands=[alpha]", "windows.duration=2", "out=out"
    said = {}
    for workers in (0, 2):
        (tmp_path / str(workers)).mkdir()
        monkeypatch.chdir(tmp_path / str(workers))
        code, printed, errors = cli(*arguments, f"workers={workers}")
        said[workers] = code, printed, [s for s in errors.splitlines() if "Compiling" not in s]
    assert said[2] == said[0]
    assert code == 1 and errors.count("Skipped") == 2 and "s6_raw.fif is left out" in errors
    assert_same_files(tmp_path / "2/out", tmp_path / "0/out")


def test_the_report_shows_the_first_recordings_that_were_measured(cohort, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(
        "eegtorch.workflows._analysis.connectivity.workflow.write_connectivity_report",
        lambda path, overview, spectrograms, settings: shown.extend(spectrograms),
    )
    connectivity(cohort, tmp_path, workers=2, **QUICK)
    assert [own.name for own in shown] == [f"s{k}_raw.fif" for k in (0, 2, 4, 5)]


def test_copies_of_a_recording_get_surrogates_of_their_own():
    (one,) = recordings(1)
    found = connectivity([one, replace(one, name="copy")], surrogates=19, **QUICK)
    first, second = found.significance["wpli"]["p"]
    alone = connectivity(one, surrogates=19, **QUICK).significance["wpli"]["p"][0]
    np.testing.assert_array_equal(first, alone)
    assert not np.array_equal(first, second, equal_nan=True)


def test_the_default_follows_the_size_of_the_job_and_the_memory(own_measure, monkeypatch):
    settings = own_measure(lambda _: os.getpid())

    def processes(**more):
        return connectivity(recordings(8), **settings, **more).values["value"].nunique()

    monkeypatch.setattr("eegtorch.workflows._shared.side_by_side.spare_cores", lambda _: 1)
    assert processes() == 1
    monkeypatch.setattr(crew, "_SMALL_JOB_SAMPLES", 0)
    people, state = recordings(8), torch.get_rng_state()
    assert connectivity(people, **settings).values["value"].nunique() == 3
    assert torch.equal(torch.get_rng_state(), state)
    assert processes(workers=0) == 1
    monkeypatch.setattr(crew, "memory_limit", lambda: 2**29)
    assert processes() == 1


def test_what_needs_the_memory_to_itself_is_done_alone(own_measure, monkeypatch):
    def act(number):
        _resources.check_memory(6e8 * (number in (2, 4)), "That", "ask for less")
        return 10 * (os.getpid() == main) + number

    main, settings = os.getpid(), own_measure(act)
    monkeypatch.setattr(_resources, "memory_limit", lambda: 1e9)
    found = connectivity(recordings(), workers=2, **settings).values["value"]
    assert found.unique().tolist() == [10, 1, 12, 3, 14, 5]


@pytest.mark.parametrize("workers", [0, 2])
def test_the_first_error_ends_the_run_after_the_warnings_before_it(workers, own_measure):
    def act(number):
        warnings.warn(f"about {number}", stacklevel=1)
        if number > 1:
            raise InputError("It does not work.")

    with pytest.warns(UserWarning) as caught, pytest.raises(InputError) as raised:
        connectivity(recordings(), workers=workers, **own_measure(act))
    assert str(raised.value) == "r2: It does not work."
    assert [str(own.message) for own in caught if own.category is UserWarning] == [
        f"about {k}" for k in range(3)
    ]


def test_a_fault_in_a_users_measure_keeps_its_place(own_measure):
    class LocalError(Exception):
        """No other process can unpickle it."""

    def act(number):
        if number == 3:
            raise LocalError("my mistake")

    with pytest.raises(RuntimeError, match=r"LocalError\('my mistake'\)") as raised:
        connectivity(recordings(), workers=2, **own_measure(act))
    assert "in act" in raised.value.__notes__[0]


PLUGIN = """
import os, time
from eegtorch import functional as F
main = os.getpid()

@F.register_measure("mine", kind="channel")
def mine(z):
    if os.getpid() != main:
        {}
    return z.abs().mean(-1)
"""


def test_a_killed_worker_gets_one_line(cohort, cli, tmp_path, forget_plugins, monkeypatch):
    monkeypatch.setattr("torch.utils.data._utils.MP_STATUS_CHECK_INTERVAL", 0.2)  # seconds
    (plugin := tmp_path / "dying.py").write_text(PLUGIN.format("os.kill(os.getpid(), 9)"))
    arguments = f"input={cohort}", f"plugins={plugin}", "measure=mine", f"out={tmp_path / 'out'}"
    code, _, errors = cli("connectivity", *arguments, "workers=2")
    assert code == 2 and errors.splitlines()[-1].startswith("error: A worker process (pid")
    assert "workers=0" in errors and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_ctrl_c_ends_all_and_leaves_nothing(cohort, tmp_path):
    (tmp_path / "slow.py").write_text(PLUGIN.format("print(flush=True); time.sleep(60)"))
    (tmp_path / "tmp").mkdir()
    command = [sys.executable, "-m", "eegtorch", "connectivity", f"input={cohort}", "out=out"]
    with subprocess.Popen(
        [*command, "plugins=slow.py", "measure=mine", "workers=2"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path / "tmp")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as run:
        run.stdout.readline()
        os.killpg(run.pid, signal.SIGINT)
        errors = run.communicate(timeout=50)[1]  # The pipes close with the last process.
    assert (run.returncode, errors.splitlines()[-1]) == (130, "Interrupted."), errors
    assert "Traceback" not in errors and not (tmp_path / "out").exists()
    assert not list(tmp_path.glob("tmp/eegtorch*"))


def count_segments(queue):
    torch.set_num_threads(1)  # OpenMP's threads do not survive the fork
    queue.put(len(connectivity(recordings(), **QUICK).segments))


def test_a_worker_of_the_users_own_pool_starts_none(monkeypatch):
    monkeypatch.setattr(crew, "_SMALL_JOB_SAMPLES", 0)
    queue = multiprocessing.Queue()
    multiprocessing.Process(target=count_segments, args=(queue,), daemon=True).start()
    assert queue.get(timeout=60) == 6


def test_a_task_of_a_launcher_stays_alone_unless_asked(monkeypatch):
    for name, value in srun(2)[1].items():
        monkeypatch.setenv(name, value)
    assert len(connectivity(recordings(2), **QUICK).segments) == 2


def test_readers_serve_a_device(cohort):
    settings = {"bands": ["alpha"], "measure": "plv", "permutations": 99}
    expected = compare(cohort, **settings)
    with pretended() as counts:
        found = compare(cohort, device="meta", workers=2, **settings)
    assert counts["ops"] > 50 and found.notes == expected.notes
    pd.testing.assert_frame_equal(found.tests, expected.tests, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": -1}, "workers must be"),
        ({"trainer": "gpu"}, "trainer is a group"),
        ({"trainer": {"devices": 2}}, "give out="),
        ({"trainer": {"accelerator": "cpu"}, "device": "cuda"}, "different devices"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        connectivity(recordings(2), **settings)


def test_settings_without_effect_are_named(cohort, cli, tmp_path, caplog):
    connectivity(recordings(1), trainer={"precision": "bf16-mixed", "max_epochs": 2}, **QUICK)
    assert all(f"trainer.{key} has no effect" in caplog.text for key in ("precision", "max_epochs"))
    for setting in ("trainer=multi_gpu", "workers=2"):
        arguments = f"input={cohort}", "dynamic=sliding", f"out={tmp_path}", setting
        code, _, errors = cli("connectivity", *arguments)
        assert code == 2 and f"does not take {setting[:7]}" in errors


SCRIPT = """
import json, os, sys
from eegtorch import InputError, compare, connectivity, functional as F
cohort, trainer, rank = sys.argv[1], json.loads(sys.argv[2]), int(os.environ["SLURM_PROCID"])

@F.register_measure("rank", kind="channel")
def of_rank(z, fails=False):
    if fails and rank:
        raise InputError("It fails in the second process.")
    return z.real.new_full(z.shape[:-1], rank)

shared = {"bands": ["alpha"], "trainer": trainer}
for source, fails in (("nowhere", True), (cohort, lambda: 0), (cohort, True)):
    try:
        connectivity(source, "failed", measure="rank", options={"fails": fails}, **shared)
    except InputError as error:
        print("Caught:", error, file=sys.stderr)
ranks = connectivity(cohort, "ranks", measure="rank", **shared).values["value"]
assert set(ranks) == {0, 1}
assert len(compare(cohort, "two", permutations=99, **shared).tests) == 6
"""


@pytest.mark.slow
def test_a_script_on_two_nodes(cohort, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    codes, errors = launch(tmp_path, ["script.py", cohort, '{"num_nodes": 2}'], *srun(2, 2))
    assert codes == [0, 0] and errors.count("fails in the second process") == 2, errors
    assert errors.count("cannot be sent") == 2 and errors.count("Caught:") == 6
    assert not (tmp_path / "failed").exists()
    compare(cohort, tmp_path / "one", bands=["alpha"], permutations=99)
    assert_same_files(tmp_path / "two", tmp_path / "one")


@pytest.mark.slow
def test_the_command_starts_a_process_for_each_device(cohort, cli, tmp_path):
    command = ["connectivity", f"input={cohort}", "bands=[alpha]", "surrogates=19"]
    codes, errors = launch(tmp_path, ["-m", "eegtorch", *command, "out=two", "trainer.devices=2"])
    code, _, expected = cli(*command, f"out={tmp_path / 'one'}")
    assert codes == [code] == [1], errors
    lines = [
        [line for line in text.splitlines() if line.startswith("warning")]
        for text in (errors, expected)
    ]
    assert lines[0] == lines[1]
    assert_same_files(tmp_path / "two", tmp_path / "one")
