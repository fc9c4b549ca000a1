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

_PASSED_ON = ("calibrate", "calibrate_on", "calibration_windows", "fill_missing", "overwrite")


def run(config: Config) -> int:
    from eegtorch.data import Reading
    from eegtorch.workflows import export

    paths = export(
        config["saved_model"],
        config["out"],
        reading=config.build("read", Reading),
        **config.pick(*_PASSED_ON),
    )
    print("Exported:", ", ".join(map(str, paths)))
    return 0
