"""Latency of a stream, throughput of batch prediction, and the memory of both.

    python experiments/benchmark_inference.py [--quick] [--model temporal] [PART ...]
    python experiments/benchmark_inference.py --beside COMMIT --saved MODEL FOLDER [--saved ...]

The models have random weights and the EDF files hold noise, which costs the same time as EEG. Each
measurement runs in a process of its own. No LSL socket is opened. With --beside, the whole predict
command is timed on your models and recordings, in turns with that of an earlier commit.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context, set_start_method
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import torch

from eegtorch._channels import TEN_TWENTY
from eegtorch.data import Pipeline, Preprocessing, Windowing
from eegtorch.models import NetworkSpec, TrainedModel, build
from eegtorch.workflows import predict, stream

SFREQ, WINDOW_SECONDS, FILE_SECONDS, FILES_A_SUBJECT = 160.0, 4.0, 120, 3
ROOT = Path(__file__).resolve().parents[1]
Figures = dict[str, Any]


def channel_names(count: int) -> list[str]:
    if count == len(TEN_TWENTY):
        return list(TEN_TWENTY)
    return list(mne.channels.make_standard_montage(f"biosemi{count}").ch_names)


def make_model(architecture: str, n_channels: int) -> TrainedModel:
    """Calibrated, with the causal preset's filter."""
    names, n_times = tuple(channel_names(n_channels)), round(WINDOW_SECONDS * SFREQ)
    spec = NetworkSpec(
        architecture=architecture, ch_names=names, sfreq=SFREQ, n_times=n_times, classes=("a", "b")
    )
    steps = Preprocessing(channels=names, sfreq=SFREQ, fmin=0.5, causal=True)
    pipeline = Pipeline(steps, Windowing(duration=WINDOW_SECONDS))
    return TrainedModel(build(spec), build(spec), pipeline.to_dict(), "window").eval()


def write_edf(path: Path, n_channels: int, seconds: int, sfreq: float = SFREQ) -> None:
    data = np.random.default_rng(0).normal(0, 1e-5, (n_channels, round(seconds * sfreq)))
    info = mne.create_info(channel_names(n_channels), sfreq, "eeg")
    mne.io.RawArray(data, info, verbose="error").export(path, verbose="error")


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> int:
    return round(resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def stream_latency(architecture: str, path: Path, speed: float) -> Figures:
    """At more than real time, which fills the running calibration sooner and leaves less slack."""
    calibrated = []
    summary = stream(
        path,
        model=make_model(architecture, 64),
        step=0.5,
        speed=speed,
        on_record=lambda record: calibrated.append(record.get("calibrated", False)),
    )
    return {"windows": summary["windows"], "calibrated": sum(calibrated), **summary["latency_ms"]}


def stream_memory(architecture: str, path: Path, seconds: int) -> Figures:
    peaks = {}

    def note_peak(record: Figures) -> None:
        if "onset" in record:
            quarter = int(4 * record["onset"] / seconds) + 1
            peaks[f"peak_mb_at_{quarter * seconds // 240}_min"] = peak_megabytes()

    stream(path, model=make_model(architecture, 19), step=1, speed=0, on_record=note_peak)
    return peaks


def batch(architecture: str, source: Path, warm_up: Path, out: Path) -> Figures:
    # Start the readers as the command does, not as this process was started.
    set_start_method(None, force=True)
    model = make_model(architecture, 19)
    predict(model, warm_up, out, overwrite=True)
    began = time.perf_counter()
    predict(model, source, out, overwrite=True)
    elapsed = time.perf_counter() - began
    summary = json.loads((out / "summary.json").read_bytes())
    return {
        "recordings": summary["recordings"],
        "subjects": summary["subjects"],
        "eeg_minutes": round(summary["eeg_seconds"] / 60),
        "times_real_time": round(summary["eeg_seconds"] / elapsed),
        "peak_mb": peak_megabytes(),
        "reader_peak_mb": peak_megabytes(resource.RUSAGE_CHILDREN),
    }


def cohort(original: Path, count: int, files_a_subject: int) -> Path:
    folder = original.parent / f"cohort-{count}-{files_a_subject}"
    folder.mkdir()
    for k in range(count):
        os.link(original, folder / f"sub-{k // files_a_subject}_run-{k}.edf")
    return folder


def checked_out(commit: str, folder: Path) -> Path:
    """The package as it would be installed."""
    archive = subprocess.check_output(["git", "archive", commit, "eegtorch", "conf"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    (folder / "conf").rename(folder / "eegtorch/conf")
    return folder


def beside(earlier: Path, model: Path, source: Path, out: Path, rounds: int = 3) -> Figures:
    """The median seconds of the command, start-up included, after a run that fills the caches."""
    seconds: dict[str, list[float]] = {"earlier": [], "now": []}
    for _ in range(rounds + 1):
        for name, package in (("earlier", earlier), ("now", ROOT)):
            paths = f"model={model.resolve()}", f"input={source.resolve()}", f"out={out / name}"
            command = [sys.executable, "-m", "eegtorch", "predict", *paths, "overwrite=true"]
            began = time.perf_counter()
            subprocess.run(command, cwd=package, check=True, capture_output=True)
            seconds[name].append(time.perf_counter() - began)
    before, now = (float(np.median(values[1:])) for values in seconds.values())
    first, second = (pd.read_csv(out / name / "predictions.csv") for name in seconds)
    summary = json.loads((out / "now/summary.json").read_bytes())
    return {
        "recordings": summary["recordings"],
        "eeg_minutes": round(summary["eeg_seconds"] / 60),
        "seconds": [round(before, 1), round(now, 1)],
        "times_as_fast": round(before / now, 2),
        "largest_difference": abs(first.filter(regex="^p_") - second.filter(regex="^p_")).max(
            axis=None
        ),
    }


def main() -> None:
    parts = ("latency", "batch", "long", "hour")
    parser = argparse.ArgumentParser(description=str(__doc__).splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--model", default="temporal")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--beside", metavar="COMMIT")
    parser.add_argument("--saved", nargs=2, type=Path, action="append", metavar=("MODEL", "FOLDER"))
    options = parser.parse_args()
    if bool(options.beside) != bool(options.saved):
        parser.error("--beside and --saved go together")
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    chosen, model = options.parts or (() if options.beside else parts), options.model
    files, live_seconds, long_seconds = (3, 30, 240) if options.quick else (30, 400, 3600)

    def show(title: str, figures: Figures) -> None:
        print(f"{title}: {json.dumps(figures)}", flush=True)

    print(f"model={model}, {os.cpu_count()} cores, torch {torch.__version__}")
    with tempfile.TemporaryDirectory() as scratch:

        def edf(n_channels: int, seconds: int) -> Path:
            # Written elsewhere, as a new process starts from its parent's peak memory.
            path = Path(scratch, f"{n_channels}-{seconds}.edf")
            if not path.exists():
                alone(write_edf, path, n_channels, seconds)
            return path

        def show_batch(title: str, source: Path) -> None:
            show(title, alone(batch, model, source, edf(19, FILE_SECONDS), Path(scratch, "out")))

        if options.beside:
            earlier = checked_out(options.beside, Path(scratch))
            for saved, source in options.saved:
                show(f"{saved} on {source}", beside(earlier, saved, source, Path(scratch, "out")))
        if "latency" in chosen:
            figures = alone(stream_latency, model, edf(64, live_seconds), 4.0)
            show("stream latency in ms, 64 channels", figures)
        if "batch" in chosen:
            for count in (files, 10 * files):
                show_batch("batch", cohort(edf(19, FILE_SECONDS), count, FILES_A_SUBJECT))
        if "long" in chosen:
            for count in (files, 10 * files):
                show_batch("batch, one subject", cohort(edf(19, FILE_SECONDS), count, count))
            for seconds in (long_seconds, 10 * long_seconds):
                show_batch("batch, one recording", edf(19, seconds))
        if "hour" in chosen:
            figures = alone(stream_memory, model, edf(19, long_seconds), long_seconds)
            show("stream memory, 19 channels", figures)


if __name__ == "__main__":
    main()
