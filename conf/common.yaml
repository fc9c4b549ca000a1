# Hydra itself writes nothing in a single run. In a sweep, job N writes to OUT/N and sweep.csv.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

plugins: []  # Python files or modules that register models, measures or data sets

hydra:
  output_subdir: null
  callbacks:
    sweep_summary:
      _target_: eegtorch.commands._sweep.SweepSummary
  run:
    dir: .
  sweep:
    dir: ${oc.select:out,sweep}
    subdir: ${hydra.job.num}
