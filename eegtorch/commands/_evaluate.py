"""Score a trained model on labelled recordings, such as another site's.

usage: eegtorch evaluate model=DIR input=MANIFEST out=DIR [key=value ...]

Writes metrics.json, report.html, predictions.csv and subjects.csv. It says when the subjects were
in the training, and when their EEG is unlike the training data.

settings:
  data=NAME data.root=DIR   a data set as in train, instead of input=
  labels={AD:patient}       your labels as the model's classes; null leaves one out
  target=COLUMN             for a model that predicts a number; by default as in training
  positive=CLASS            the class that sensitivity refers to
  calibrate=false           score only without alignment to each subject
  fill_missing=true         interpolate the model's channels that a recording lacks

examples:
  eegtorch evaluate model=run/model input=other_site.csv out=scored
  eegtorch evaluate model=run/model data=eegmat data.root=eegmat out=scored
"""

from pathlib import Path

from eegtorch._errors import InputError
from eegtorch.commands._shared import Config, Outcome, score_lines


def run(config: Config) -> Outcome:
    from eegtorch.workflows import evaluate

    source = config["input"]
    if (source is None) == (config.get("data") is None):
        raise InputError("Give either input= or data=; see eegtorch evaluate --help.")
    metrics = config.call(evaluate, config["saved_model"], source or config.data())
    report = f"Report: {Path(config['out'], 'report.html')}"
    print(*score_lines(metrics), *metrics["notes"], report, sep="\n")
    return Outcome(score=metrics[metrics["headline"]], score_name=metrics["headline"])
