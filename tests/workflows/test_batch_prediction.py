import json
import os
import signal
import subprocess
import sys
from multiprocessing import get_context

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from random_models import CHANNELS, COLUMNS, random_model, write_recording

from eegtorch.commands._main import main
from eegtorch.models import save
from eegtorch.workflows import predict
from eegtorch.workflows._prediction import journal, spool

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
TABLES = ("predictions.csv", "recordings.csv", "subjects.csv")
# Subject A has more windows than a calibration takes, and C too few for one.
COHORT = [("a1", "A", 600), ("b1", "B", 30), ("a2", "A", 500), ("c1", "C", 6), ("b2", "B", 20)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    save(random_model(options={"bands": ["alpha"]}), folder / "model")
    for seed, (name, _, seconds) in enumerate(COHORT):
        write_recording(folder / f"{name}.edf", seconds, seed)
    write_manifest(folder / "manifest.csv", [(f"{name}.edf", who) for name, who, _ in COHORT])
    predict(folder / "model", folder / "manifest.csv", folder / "whole", features=True, workers=0)
    return folder


def write_manifest(path, rows):
    pd.DataFrame(rows, columns=["path", "subject"]).to_csv(path, index=False)
    return path


def arguments(study, out, manifest=None):
    manifest = manifest or study / "manifest.csv"
    return ["predict", f"model={study / 'model'}", f"input={manifest}", f"out={out}"]


def windows_of(*paths):
    data = [mne.io.read_raw_edf(path, verbose="error").get_data() for path in paths]
    return torch.cat(
        [torch.tensor(part).float().unfold(1, 256, 256).movedim(1, 0) for part in data]
    )


def assert_same_output(out, expected, names=(*TABLES, "features.npy")):
    for name in names:
        assert (out / name).read_bytes() == (expected / name).read_bytes(), name
    assert not (out / ".resume").exists()


@torch.no_grad()
def test_each_subject_is_calibrated_on_all_their_recordings(study):
    model = random_model(options={"bands": ["alpha"]})
    table = pd.read_csv(study / "whole/predictions.csv")
    assert list(table) == ["file", "subject", "onset", "duration", "prediction", *COLUMNS]
    assert table["file"].unique().tolist() == [str(study / f"{name}.edf") for name, *_ in COHORT]
    features = np.load(study / "whole/features.npy")
    subjects = pd.read_csv(study / "whole/subjects.csv", index_col="subject")
    for subject, names in (("A", ["a1", "a2"]), ("B", ["b1", "b2"]), ("C", ["c1"])):
        x = windows_of(*(study / f"{name}.edf" for name in names))
        calibration = None if subject == "C" else model.calibrate(x)
        expected, own = model(x, calibration).softmax(-1).numpy(), table["subject"] == subject
        np.testing.assert_allclose(table.loc[own, COLUMNS], expected, atol=1e-5)
        assert table.loc[own, "prediction"].tolist() == [
            model.classes[k] for k in expected.argmax(1)
        ]
        np.testing.assert_allclose(subjects[COLUMNS].loc[subject], expected.mean(0), atol=1e-5)
        network = model.network(subject != "C")
        rows = network.features(network.summarize(x), calibration)["tangent"].flatten(1)
        np.testing.assert_allclose(features[own], rows, atol=1e-4)
    assert subjects["calibrated"].tolist() == [True, True, False]
    assert "10 windows" in subjects.loc["C", "note"]
    recordings = pd.read_csv(study / "whole/recordings.csv")
    assert recordings["windows"].tolist() == [300, 15, 250, 3, 10]
    means = table.groupby("file", sort=False)[COLUMNS].mean()
    np.testing.assert_allclose(recordings[COLUMNS], means, atol=1e-6)


def test_labels_and_cue_names_change_nothing(study, tmp_path):
    results = []
    for names, label in ((["T1", "T2"], "left"), (["T0", "T1"], "right")):
        cues = [(1 + 2.5 * k, names[k % 2]) for k in range(11)]
        write_recording(tmp_path / "run.edf", 30, 0, cues=cues)
        (tmp_path / "list.csv").write_text(f"path,subject,label\nrun.edf,007,{label}\n")
        path = predict(study / "model", tmp_path / "list.csv", tmp_path / label)
        results.append(path.read_text())
    assert results[0] == results[1]
    table = pd.read_csv(path, dtype={"subject": str})
    assert table["onset"].tolist() == [onset for onset, _ in cues]
    assert set(table["subject"]) == {"007"}
    sliding = predict(study / "model", tmp_path / "run.edf", tmp_path / "sliding", step=7)
    assert pd.read_csv(sliding)["onset"].tolist() == [0, 7, 14, 21, 28]


@torch.no_grad()
def test_a_fixed_calibration_and_none(study, tmp_path):
    model, x = random_model(options={"bands": ["alpha"]}), windows_of(study / "c1.edf")
    own = write_manifest(tmp_path / "a.csv", [(study / f"a{k}.edf", "A") for k in (1, 2)])
    fixed = model.calibrate(windows_of(study / "a1.edf", study / "a2.edf"))
    for options, calibration in (({"calibrate_on": own}, fixed), ({"calibrate": False}, None)):
        path = predict(model, study / "c1.edf", tmp_path / "out", overwrite=True, **options)
        expected = model(x, calibration).softmax(-1)
        np.testing.assert_allclose(pd.read_csv(path)[COLUMNS], expected, atol=1e-5)


def test_one_recording_of_one_class_is_not_calibrated(study, tmp_path):
    rows = [(study / "b1.edf", "B"), (study / "b2.edf", "B"), (study / "b1.edf", "D")]
    manifest = write_manifest(tmp_path / "list.csv", rows)
    predict(random_model(label_level="recording"), manifest, tmp_path / "out", workers=0)
    assert pd.read_csv(tmp_path / "out/subjects.csv")["calibrated"].tolist() == [True, False]


def test_broken_files_are_named_and_can_be_added_later(cli, study, tmp_path):
    (tmp_path / "junk.edf").write_bytes(b"not EEG" * 100)
    write_recording(tmp_path / "short.edf", 1, 0)
    write_recording(tmp_path / "other.edf", 20, 0, channels=CHANNELS[:2])
    broken = ["junk.edf", "short.edf", "other.edf", "absent.edf"]
    rows = [(name, "B" if name == "junk.edf" else "=X") for name in broken]
    rows[1:1] = [(study / "b1.edf", "B"), (study / "b2.edf", "B")]
    command = arguments(study, tmp_path / "out", write_manifest(tmp_path / "list.csv", rows))
    code, printed, errors = cli(*command)
    assert code == 1
    assert all(name in errors for name in broken)
    assert "4 skipped" in printed
    assert "x real time" in printed.splitlines()[-1]
    whole = pd.read_csv(study / "whole/predictions.csv").query("subject == 'B'")
    table = pd.read_csv(tmp_path / "out/predictions.csv")
    pd.testing.assert_frame_equal(table, whole.reset_index(drop=True))
    assert pd.read_csv(tmp_path / "out/recordings.csv")["error"].notna().sum() == 4
    subjects = pd.read_csv(tmp_path / "out/subjects.csv")
    assert subjects[["subject", "recordings", "skipped"]].values.tolist() == [
        ["B", 2, 1],
        ["'=X", 0, 3],
    ]
    assert subjects["prediction"].isna().tolist() == [False, True]

    for name in broken:
        write_recording(tmp_path / name, 8, 1)
    assert cli(*command, "resume=true")[0] == 0
    assert len(pd.read_csv(tmp_path / "out/predictions.csv")) == 25 + 4 * 4


@pytest.mark.parametrize(("survivors", "read_again"), [(1, 5), (3, 2), (4, 1)])
@pytest.mark.slow
def test_resuming_goes_on_from_the_finished(
    cli, study, tmp_path, monkeypatch, survivors, read_again
):
    """Recordings finish in the order b1, b2, a1, a2, c1; half of B is no use, half of A is."""
    order = [COHORT[k] for k in (1, 4, 0, 2, 3)]
    manifest = write_manifest(tmp_path / "list.csv", [(study / f"{n}.edf", s) for n, s, _ in order])
    command = [*arguments(study, tmp_path / "out", manifest), "workers=0"]
    finish, finished = journal.Journal.finish, []

    def finish_some(journal, task, result):
        if len(finished) == survivors:
            raise KeyboardInterrupt
        finished.append(finish(journal, task, result))

    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "finish", finish_some)
        assert cli(*command)[0] == 130
    assert not (tmp_path / "out/predictions.csv").exists()
    assert "resume=true" in cli(*command)[2]
    assert "other settings (step)" in cli(*command, "resume=true", "step=1")[2]

    parts, read = spool.Spool._parts, []
    monkeypatch.setattr(spool.Spool, "_parts", lambda *a: read.append(a) or parts(*a))
    assert cli(*command, "resume=true")[0] == 0
    assert cli(*command, "resume=true")[0] == 0
    assert len(read) == read_again
    lines = [(folder / TABLES[0]).read_text() for folder in (tmp_path / "out", study / "whole")]
    assert sorted(lines[0].splitlines()) == sorted(lines[1].splitlines())


@pytest.fixture
def many(study, tmp_path, monkeypatch):
    """Enough subjects to be shared out, one of them with a damaged file."""
    monkeypatch.setattr("eegtorch.workflows._prediction.predict._SMALL_JOB_BYTES", 0)
    rows = [(write_recording(tmp_path / f"{k}.edf", 12, k), k // 2) for k in range(12)]
    rows[7][0].write_bytes(b"damaged")
    return write_manifest(tmp_path / "many.csv", rows)


def test_processes_share_out_many_subjects(study, many, tmp_path, monkeypatch):
    original = journal.Journal.finish

    def finish(journal, *given):
        (tmp_path / f"{os.getpid()}.pid").touch()
        original(journal, *given)

    predict(study / "model", many, tmp_path / "one", workers=0, features=True)
    monkeypatch.setattr(journal.Journal, "finish", finish)
    predict(study / "model", many, tmp_path / "shared", features=True)
    assert len(list(tmp_path.glob("*.pid"))) > 2
    for name in TABLES:
        tables = [pd.read_csv(tmp_path / out / name) for out in ("one", "shared")]
        pd.testing.assert_frame_equal(*tables, atol=1e-6)
    assert tables[0]["skipped"].sum() == 1
    features = [np.load(tmp_path / out / "features.npy") for out in ("one", "shared")]
    np.testing.assert_allclose(*features, atol=1e-5)


def test_a_full_disk_in_such_a_process_ends_the_run(study, many, tmp_path, monkeypatch):
    original, parent = journal.Journal.finish, os.getpid()

    def finish(journal, *given):
        if os.getpid() != parent:
            raise OSError(28, "No space left on device")
        original(journal, *given)

    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "finish", finish)
        with pytest.raises(OSError, match=r"^\[Errno 28\] No space left on device$"):
            predict(study / "model", many, tmp_path / "out")
    predict(study / "model", many, tmp_path / "out", resume=True)
    assert json.loads((tmp_path / "out/summary.json").read_text())["resumed_recordings"] == 2


def die_after_three(command, signal_number):
    torch.set_num_threads(1)  # OpenMP's threads do not survive the fork
    original = journal.Journal.finish

    def finish(journal, *given):
        original(journal, *given)
        if len(list(journal.results.glob("*.npz"))) == 3:
            os.kill(os.getpid(), signal_number)

    journal.Journal.finish = finish
    main(command)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGTERM])
def test_resuming_after_a_kill(cli, study, tmp_path, signal_number):
    command = [*arguments(study, tmp_path), "features=true", "workers=0"]
    run = get_context("fork").Process(target=die_after_three, args=(command, signal_number))
    run.start()
    run.join(300)
    assert run.exitcode == -signal_number
    code, _, errors = cli(*command, "resume=true")
    assert (code, "2 of 5 recordings are done" in errors) == (0, True)
    assert_same_output(tmp_path, study / "whole")


def two_processes(command):
    return subprocess.run(
        [
            sys.executable,
            "-m",
            "eegtorch",
            *command,
            "trainer.devices=2",
            "trainer.accelerator=cpu",
        ],
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=300,
    )


@pytest.mark.slow
def test_two_processes_write_what_one_does(study, tmp_path):
    run = two_processes([*arguments(study, tmp_path), "features=true"])
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Throughput") == 1
    assert json.loads((tmp_path / "summary.json").read_text())["processes"] == 2
    for name in TABLES:
        ours, theirs = (pd.read_csv(folder / name) for folder in (tmp_path, study / "whole"))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-6)
    features = [np.load(folder / "features.npy") for folder in (tmp_path, study / "whole")]
    np.testing.assert_allclose(*features, atol=1e-4)


@pytest.mark.slow
def test_two_processes_with_one_subject_and_a_broken_file(study, tmp_path):
    rows = [(study / name, "B") for name in ("b1.edf", "absent.edf", "b2.edf")]
    manifest = write_manifest(tmp_path / "list.csv", rows)
    run = two_processes(arguments(study, tmp_path / "out", manifest))
    assert "1 skipped" in run.stdout, run.stderr
    assert (run.returncode, run.stderr.count("Skipped")) == (1, 1)
    whole = pd.read_csv(study / "whole/predictions.csv").query("subject == 'B'")
    table = pd.read_csv(tmp_path / "out/predictions.csv")
    pd.testing.assert_frame_equal(table, whole.reset_index(drop=True), atol=1e-6)


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_other_precisions(study, tmp_path, precision):
    trainer = {"precision": precision}
    path = predict(study / "model", study / "manifest.csv", tmp_path, trainer=trainer, workers=0)
    expected = pd.read_csv(study / "whole/predictions.csv")[COLUMNS]
    np.testing.assert_allclose(pd.read_csv(path)[COLUMNS], expected, atol=0.02)


def test_missing_channels_are_interpolated_on_request(cli, study, tmp_path):
    names = ("C3", "C4", "Pz", "Fz", "F3", "F4", "P3", "P4", "O1", "O2")
    path = write_recording(tmp_path / "cap.edf", 10, 0, channels=names, sfreq=250)
    command = arguments(study, tmp_path / "out", path)
    code, _, errors = cli(*command)
    assert (code, len(errors.splitlines()), "Cz" in errors) == (2, 1, True)
    assert not (tmp_path / "out").exists()
    assert cli(*command, "fill_missing=true")[0] == 0
    assert len(pd.read_csv(tmp_path / "out/predictions.csv")) == 5


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("step=0", "step must be"),
        ("step=0.001", "span a sample"),
        ("batch_size=0", "batch_size must be"),
        ("calibrate=no", "true or false"),
        ("calibrate_on=nowhere", "check calibrate_on="),
        ("trainer.precision=bf16-true", "bf16-mixed"),
    ],
)
def test_bad_settings_get_one_line(cli, study, tmp_path, setting, message):
    code, _, errors = cli(*arguments(study, tmp_path / "out"), setting)
    assert (code, len(errors.splitlines()), message in errors) == (2, 1, True)
    assert not (tmp_path / "out").exists()


def test_an_earlier_result_outlives_a_failed_run(cli, study, tmp_path):
    (tmp_path / "predictions.csv").write_text("earlier")
    (tmp_path / "junk.edf").write_text("junk")
    for more in ([], ["resume=true"]):
        assert "overwrite=true" in cli(*arguments(study, tmp_path), *more)[2]
    assert cli(*arguments(study, tmp_path, tmp_path / "junk.edf"), "overwrite=true")[0] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["junk.edf", "predictions.csv"]
    assert (tmp_path / "predictions.csv").read_text() == "earlier"
