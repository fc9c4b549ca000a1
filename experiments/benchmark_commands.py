"""Whole commands as a user runs them, and how their time and memory grow.

    python experiments/benchmark_commands.py [--eegmmidb DIR --eegmat DIR] [PART ...]

The unit of time is `python -c "import torch"`, taken before and after each command. The kernels
are compiled beforehand. Growth is measured on noise, of which one condition has more alpha.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
from benchmark_inference import SFREQ, alone, channel_names, cohort, write_edf

SUBJECTS, SECONDS = 8, 60
PARTS = ["commands", "growth", "sizes"]


def run(*arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of a Python process."""
    began, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read().decode())
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - began, peak


def command(out: Path, *arguments: str) -> tuple[float, float]:
    return run("-m", "eegtorch", *arguments, f"out={out}", "overwrite=true")


def whole_commands(eegmmidb: Path, eegmat: Path, scratch: Path) -> None:
    minute, trial = next(eegmat.rglob("Subject00_2.edf")), next(eegmmidb.rglob("S001R04.edf"))
    motor = ["train", "data=eegmmidb", f"data.root={eegmmidb}"]
    jobs = [
        ("train, motor_rhythms", 30, 1, [*motor, "experiment=motor_rhythms"]),
        ("train", 45, 1, motor),
        ("predict", 2, 5, ["predict", f"model={scratch / 'train/model'}", f"input={trial}"]),
        ("connectivity", 2.5, 5, ["connectivity", f"input={minute}"]),
    ]
    print("\n| command | s | unit, s | units | target |\n|---|---|---|---|---|")
    for name, target, repeats, arguments in jobs:
        units, spans = [run("-c", "import torch")[0] for _ in range(2)], []
        for _ in range(repeats):
            spans.append(command(scratch / arguments[0], *arguments)[0])
            units.append(run("-c", "import torch")[0])
        seconds, unit = statistics.median(spans), statistics.median(units)
        verdict = f"{target}" + (", missed" if seconds / unit > target else "")
        cells = name, f"{seconds:.1f}", f"{unit:.2f}", f"{seconds / unit:.1f}", verdict
        print(f"| {' | '.join(cells)} |", flush=True)


def write_cohort(folder: Path, subjects: int, channels: int) -> None:
    folder.mkdir()
    rng, times = np.random.default_rng(0), np.arange(SECONDS * SFREQ) / SFREQ
    info, lines = mne.create_info(channel_names(channels), SFREQ, "eeg"), ["path,subject,label"]
    for subject in range(subjects):
        for label, alpha in ("rest", 0.2), ("task", 0.1):
            x = rng.normal(size=(channels, len(times))) + rng.normal(size=len(times))
            x += alpha * np.sin(20 * np.pi * times + np.arange(channels)[:, None])
            name = f"{subject}-{label}.edf"
            mne.io.RawArray(1e-5 * x, info, verbose="error").export(folder / name, verbose="error")
            lines.append(f"{name},{subject},{label}")
    (folder / "manifest.csv").write_text("\n".join(lines))


def growth(scratch: Path) -> None:
    print("\n| subjects x channels | train | connectivity | compare |\n|---|---|---|---|")
    for subjects, channels in (SUBJECTS, 19), (10 * SUBJECTS, 19), (SUBJECTS, 128):
        folder = scratch / f"{subjects}-{channels}"
        alone(write_cohort, folder, subjects, channels)
        source = "data=manifest", f"data.root={folder / 'manifest.csv'}"
        found = [
            command(folder / "train", "train", *source),
            command(folder / "connectivity", "connectivity", f"input={folder / 'manifest.csv'}"),
            command(folder / "compare", "compare", *source, "measure=wpli"),
        ]
        cells = " | ".join(f"{seconds:.0f} s, {peak:,.0f} MB" for seconds, peak in found)
        print(f"| {subjects} x {channels} | {cells} |", flush=True)


def sizes(scratch: Path) -> None:
    def edf(channels: int, seconds: int) -> Path:
        alone(write_edf, path := scratch / f"{channels}-{seconds}.edf", channels, seconds, 250.0)
        return path

    short = edf(19, 10)
    inputs = {
        "2 minutes of 128 channels": (edf(128, 120),),
        "8 hours of 19 channels": (edf(19, 8 * 3600),),
        "200 files of 10 s, alpha": (cohort(short, 200, 1), "bands=[alpha]"),
        "2,000 such files": (cohort(short, 2000, 1), "bands=[alpha]"),
    }
    print("\n| connectivity at 250 Hz | s | units | peak MB |\n|---|---|---|---|")
    for name, (source, *settings) in inputs.items():
        seconds, peak = command(scratch / "sizes", "connectivity", f"input={source}", *settings)
        unit = statistics.median(run("-c", "import torch")[0] for _ in range(3))
        print(f"| {name} | {seconds:.0f} | {seconds / unit:.1f} | {peak:,.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=str(__doc__).splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    for name in ("eegmmidb", "eegmat"):
        parser.add_argument(f"--{name}", type=Path)
    options = parser.parse_args()
    parts = options.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    if "commands" in parts and not (options.eegmmidb and options.eegmat):
        parser.error("the commands need --eegmmidb and --eegmat")
    doctor = subprocess.check_output([sys.executable, "-m", "eegtorch", "doctor"], text=True)
    print(next(line for line in doctor.splitlines() if line.startswith("cpu ")))
    with tempfile.TemporaryDirectory() as scratch:
        if "commands" in parts:
            whole_commands(options.eegmmidb, options.eegmat, Path(scratch))
        if "growth" in parts:
            growth(Path(scratch))
        if "sizes" in parts:
            sizes(Path(scratch))


if __name__ == "__main__":
    main()
