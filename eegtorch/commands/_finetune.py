"""Adapt a trained model to a new person or headset with a few labelled trials.

usage: eegtorch finetune model=DIR [data=NAME] data.root=PATH out=DIR [key=value ...]

  data=                     manifest (default), eegmmidb, eegmat, simulated
  trial_counts=[6,12,24,48] the numbers of trials at which accuracy is measured
  fill_missing=true         estimates channels that the new headset lacks

examples:
  eegtorch finetune model=run/model data.root=new_person.csv out=tuned
  eegtorch finetune model=run/model data=eegmmidb data.root=eegmmidb data.subjects=[17] out=tuned
"""

from pathlib import Path
from typing import Any

from eegtorch.commands._shared import Config, Outcome


def _score(curve: list[dict[str, Any]], key: str) -> float | None:
    """The subjects' mean with their most trials, and with calibration where they have it."""
    last = {point["subject"]: point[key] for point in curve}
    return sum(last.values()) / len(last) if last else None


def run(config: Config) -> Outcome:
    from eegtorch.workflows import finetune

    groups = {key: config.group(key) for key in ("fit", "trainer")}
    metrics = config.call(finetune, config["saved_model"], config.data(), **groups)
    print(*metrics["notes"], f"Report: {Path(config['out'], 'report.html')}", sep="\n")
    return Outcome(
        score=_score(metrics["curve"], metrics["headline"]), score_name=metrics["headline"]
    )
