"""Export a trained model and its preprocessing, to run without eegtorch.

usage: eegtorch export model=DIR out=DIR [key=value ...]

Writes preprocess.FORMAT for the raw signal, model.FORMAT, which maps windows of the result to
logits, and export.json, which describes them. A model that aligns to subjects gives
calibrate.FORMAT and calibrated.FORMAT, and a cohort model subject.FORMAT.

settings:
  format=pt2|onnx|aoti     for PyTorch, for ONNX Runtime, or compiled by AOTInductor
  sfreq=HZ                 the raw signal's rate, if it is not the model's
  ch_names=[C3,Cz,...]     the raw signal's channels, if they are not the model's
  device=cuda              what aoti compiles for
  calibrate_on=PATH        align model.FORMAT to one subject's recordings
  calibrate=false          write no files for alignment

example:
  eegtorch export model=run/model out=deploy format=onnx sfreq=500
"""

from eegtorch.commands._shared import Config


def run(config: Config) -> int:
    from eegtorch.workflows import export

    print("Exported:", ", ".join(map(str, config.call(export, config["saved_model"]))))
    return 0
