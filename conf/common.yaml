# Hydra itself writes nothing in a single run. In a sweep, job N writes to OUT/N.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

plugins: []  # Python files or modules that register models, measures or data sets

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${oc.select:out,sweep}
    subdir: ${hydra.job.num}
