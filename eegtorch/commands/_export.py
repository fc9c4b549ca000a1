"""Export a trained model, so that it runs with PyTorch alone.

usage: eegtorch export model=DIR out=DIR [key=value ...]

Writes model.pt2, which maps preprocessed windows to logits, and export.json, which describes them.
A model that can be calibrated also gives calibrate.pt2 and calibrated.pt2.

settings:
  calibrate_on=PATH        build the calibration from one subject's recordings into model.pt2
  calibrate=false          write the uncalibrated model.pt2 only
  calibration_windows=N    how many windows calibrate.pt2 takes

example:
  eegtorch export model=run/model out=deploy
  python -c "import torch; model = torch.export.load('deploy/model.pt2').module()"
"""

from eegtorch.commands._shared import Config


def run(config: Config) -> int:
    from eegtorch.workflows import export

    print("Exported:", ", ".join(map(str, config.call(export, config["saved_model"]))))
    return 0
