"""Train a model, score it on held-out subjects, and write it and a report.

usage: eegtorch train [experiment=NAME] [data=NAME] [data.root=DIR] out=DIR [key=value ...]

  experiment=   motor_imagery (default), motor_rhythms, stress, cohort (or pd_et)
  data=         simulated (default), eegmmidb, eegmat, ds004584, ds003490, manifest, bids
  model=        temporal, hermitian, tangent, multiband, band_power, spectrum, linear,
                published, dynamic, ensemble, cohort, or your own
  target=       a column of numbers to predict, such as age, instead of the label
  plugins=      [FILE.py]: files that register your own models, measures or data sets
  trainer=      default, cpu, gpu, multi_gpu, slurm; several devices divide the folds
  fit.optimizer=, fit.scheduler=, fit.loss=, trainer.callbacks=, trainer.logger=
                any class, as {_target_:NAME,option:value}; the logger also csv or tensorboard
  cv.protocol=  subjects (default), loso, groups, within_subject, random_windows
  cv.group=     for groups, the column to hold out, such as site; cv.align=true aligns each
  cv.folds=N    0 fits the final model only
  cv.repeats=N  shuffles the subjects into folds N times
  covariates=   [age,sex]: manifest columns to check as confounds of the label
  overwrite=true replaces an earlier result; resume=true goes on with a stopped run

examples:
  eegtorch train out=run
  eegtorch train experiment=motor_rhythms data=eegmmidb data.root=eegmmidb out=run
  eegtorch train plugins=[my_net.py] model=my_net data=eegmmidb data.root=eegmmidb out=run
  eegtorch train experiment=cohort data=manifest data.root=cohort.csv covariates=[age,sex] out=run
  eegtorch train experiment=cohort data=manifest data.root=cohort.csv target=mmse out=run
  eegtorch train model=hermitian 'fit.optimizer={_target_:torch.optim.AdamW}' out=run
  eegtorch train --multirun model=tangent,published seed=0,1 out=sweep

'eegtorch train --cfg job' prints every setting.
"""

from pathlib import Path
from typing import Any

from eegtorch._processes import is_main_process
from eegtorch.commands._shared import Config, Outcome, score_lines


def _summary(metrics: dict[str, Any]) -> list[str]:
    lines, key = score_lines(metrics), metrics["headline"]
    if len(repeats := metrics.get("repeats", ())) > 1:
        lines.append(f"The {len(repeats)} repeats scored {min(repeats):.3f} to {max(repeats):.3f}.")
    controls = [
        f"{name} {control[key]:.3f}" if control["possible"] else f"{name} not possible"
        for name, control in metrics["controls"].items()
        if name != "spectrum"
    ]
    if controls and metrics["folds"]:
        lines.append(f"Controls that see only an artefact: {', '.join(controls)}.")
    if (baseline := metrics["controls"].get("spectrum", {})).get("possible"):
        lines.append(f"Baseline that sees only the spectrum: {baseline[key]:.3f}.")
    return [*lines, *metrics["notes"]]


def run(config: Config) -> Outcome:
    from eegtorch.workflows import train

    groups = {key: config.group(key) for key in ("cv", "fit", "trainer")}
    metrics = config.call(train, config.data(), **groups)
    if is_main_process():
        print(*_summary(metrics), f"Report: {Path(config['out'], 'report.html')}", sep="\n")
    return Outcome(score=metrics[metrics["headline"]], score_name=metrics["headline"])
