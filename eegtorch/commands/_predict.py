"""Apply a trained model to a file, a folder or a manifest.

usage: eegtorch predict model=DIR input=FILE_OR_FOLDER_OR_MANIFEST out=DIR [key=value ...]

Writes predictions.csv (by window), recordings.csv, subjects.csv and summary.json. A recording that
cannot be used is named and skipped, and the exit code is then 1. One that is unlike the training
data is marked as unfamiliar.

settings:
  calibrate=false       do not align the model to each subject's unlabelled windows
  calibrate_on=PATH     align on these recordings instead, with their labels if they have any
  class_shares={rest:1} how common each class is among the windows used for alignment
  step=SECONDS          a window every so many seconds, not at the cues as in training
  fill_missing=true     interpolate the model's channels that a recording lacks
  features=true         also write features.npy, with its columns in feature_names.csv
  resume=true           go on from the finished recordings
  trainer.devices=N     processes on this machine; trainer.num_nodes=N for several machines
  workers=N             reading processes for each of those

examples:
  eegtorch predict model=run/model input=S001R03.edf out=pred
  eegtorch predict model=run/model input=manifest.csv out=pred trainer.devices=2 resume=true
"""

import json
from typing import Any

from eegtorch._processes import is_main_process
from eegtorch._wording import counted
from eegtorch.commands._shared import SOME_SKIPPED, Config


def _closing_lines(summary: dict[str, Any]) -> list[str]:
    skipped = (
        f"; {len(summary['skipped'])} skipped, see recordings.csv" if summary["skipped"] else ""
    )
    eeg, elapsed = summary["eeg_seconds"], summary["elapsed_seconds"]
    return [
        f"{counted(summary['windows'], 'window')} of {counted(summary['subjects'], 'subject')} "
        f"({summary['calibrated_subjects']} calibrated) in "
        f"{counted(summary['recordings'], 'recording')}{skipped}",
        f"Throughput: {eeg / 60:.1f} min of EEG in {elapsed:.1f} s, {eeg / elapsed:.0f}x real time",
    ]


def run(config: Config) -> int:
    from eegtorch.workflows import predict

    path = config.call(predict, config["saved_model"], config["input"])
    if not is_main_process():
        return 0
    summary = json.loads(path.with_name("summary.json").read_bytes())
    print(f"Predictions: {path}", *_closing_lines(summary), sep="\n")
    return SOME_SKIPPED if summary["skipped"] else 0
