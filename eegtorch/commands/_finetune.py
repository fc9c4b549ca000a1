"""Adapt a trained model to a new person or headset with a few labelled trials.

usage: eegtorch finetune model=DIR [data=NAME] data.root=PATH out=DIR [key=value ...]

  data=                     manifest (default), eegmmidb, eegmat, simulated
  trials=[6,12,24,48]       the numbers of trials at which accuracy is measured
  fill_missing=true         estimates channels that the new headset lacks

examples:
  eegtorch finetune model=run/model data.root=new_person.csv out=tuned
  eegtorch finetune model=run/model data=eegmmidb data.root=eegmmidb data.subjects=[17] out=tuned
"""

from pathlib import Path

from eegtorch.commands._shared import Config


def run(config: Config) -> int:
    from eegtorch.workflows import Fitting, finetune

    fit = config.build("fit", Fitting, validation=0)
    metrics = config.call(finetune, config["saved_model"], config.corpus(), fit=fit)
    print(*metrics["notes"], f"Report: {Path(config['out'], 'report.html')}", sep="\n")
    return 0
