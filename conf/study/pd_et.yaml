# @package _global_
# Parkinson's disease against essential tremor (Berkhout 2015). The report gives the published
# reading (no outliers, no correction) beside the corrected one; correction=none lets it decide.
task: pd_et
title: Parkinson's disease and essential tremor
measure: [coherence, plv, gfs]
bands: tremor
test: rank_sum
method: normal
drop_outliers: true
debias: false

preprocess:
  notch: 50
  fmin: 1
  fmax: 85
  ica: eog
  reference: local  # GFS keeps the recording's common reference
