import subprocess
import sys

import eeg_files as files

NAMES = ["EEG T3-REF", "Cz", "O1", "ECG", "Pdiff"]
UV = files.noise(5, 600)


def test_a_file_is_shown_without_torch_or_mne(tmp_path):
    events = [(1, None, "left"), (2, None, "left"), (3, None, "\x1b[2J"), (4, None, "boundary")]
    path = files.write_edf(tmp_path / "a.edf", UV, NAMES, events=events, unit="")
    script = (
        "import sys; from eegtorch.commands._main import main; assert not main(sys.argv[1:]);"
        "assert not {'torch', 'mne', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", script, "inspect", f"input={path}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    shown = " ".join(done.stdout.split())
    expected = "rate 100 Hz|length 6 s|unit µV|EEG 3: T7, Cz, O1|ECG (ECG)|Pdiff (not an electrode"
    for text in f"{expected}|'left' 2|gaps at 4 s|states no unit|read.eeg".split("|"):
        assert text in shown
    assert "\x1b" not in shown


def test_a_manifest_shows_unlike_files_lost_cues_and_errors(cli, tmp_path):
    for name, rate in (("a", 100), ("b", 100), ("c", 200)):
        files.write_edf(tmp_path / f"{name}.edf", UV + ord(name), NAMES, rate, [(1, None, "T1")])
    (tmp_path / "d.edf").write_bytes(b"0" * 100)
    rows = "".join(f"{name}.edf,T1=left; T2=right\n" for name in "abcd")
    (tmp_path / "manifest.csv").write_text("path,cues\n" + rows)
    code, shown, _ = cli("inspect", f"input={tmp_path}", "read.eeg=[Cz,Pdiff]")
    assert code == 2
    for text in ("a.edf, b.edf\n", "200 Hz", "'T1': 3 events", "'T2': NO EVENT", "2: Cz, Pdiff"):
        assert text in shown
    assert "d.edf is truncated" in shown
    code, shown, _ = cli("inspect", f"input={tmp_path}", "limit=2")
    assert (code, "2 more files" in shown) == (0, True)
    assert cli("inspect", f"input={tmp_path / 'd.edf'}")[0] == 2
