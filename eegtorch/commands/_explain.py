"""Show the bands, connections, channels and times behind a model's predictions.

usage: eegtorch explain model=DIR input=FILE_OR_FOLDER_OR_MANIFEST out=DIR [key=value ...]

Writes report.html, explained.csv (each prediction, its baseline, and how closely its parts add up),
evidence.csv (by band, connection, channel and time), and the finer features.csv, signal.csv and
windows.csv. A subject's trials are explained together for each predicted class.

settings:
  subject=NAME          only this subject
  recording=FILE        only this recording; the subject's others still align the model
  onset=SECONDS         only the window that starts nearest to this time
  baseline=PATH         recordings to compare with, such as those of controls
  signal=false          leave out attribution to the raw signal, which takes most of the time
  calibrate=false, calibrate_on=PATH, step=SECONDS, fill_missing=true   as in predict

examples:
  eegtorch explain model=run/model input=S001R03.edf out=why
  eegtorch explain model=run/model input=S001R03.edf onset=12.5 out=why
  eegtorch explain model=run/model input=manifest.csv subject=P07 baseline=controls.csv out=why
"""

from pathlib import Path

from eegtorch._wording import counted
from eegtorch.commands._shared import Config

_MOST_LINES = 12


def run(config: Config) -> int:
    from eegtorch.workflows import explain

    evidence = config.call(explain, config["saved_model"], config["input"])
    explained = evidence.explained
    gaps = explained[["unexplained_features", "unexplained_signal"]].abs().max(axis=1)
    for row, gap in zip(explained.head(_MOST_LINES).itertuples(), gaps, strict=False):
        answer = row.prediction if isinstance(row.prediction, str) else f"{row.prediction:.4g}"
        print(
            f"{row.explanation}. {row.subject}, {counted(row.windows, 'window')}: {answer}, "
            f"{row.change:+.3g} from {row.baseline}; the parts add up to within {gap:.2g}"
        )
    if len(explained) > _MOST_LINES:
        print(f"{len(explained) - _MOST_LINES} more are in explained.csv.")
    print(*evidence.notes, f"Report: {Path(config['out'], 'report.html')}", sep="\n")
    return 0
