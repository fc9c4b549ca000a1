# @package _global_
# Band power at rest and during mental arithmetic, as published for data=eegmat.
# Add bands=[arithmetic,10-12] for the narrow alpha band, and noise=true for the artefacts.
task: stress
title: Mental arithmetic
measure: [power, power_ratio, relative_power]
bands: arithmetic
ratios: [beta/alpha]
samples: 31000
test: sign
method: normal
debias: false

options:
  n_per_seg: [1024, 2048, 4096]
  window: hamming
  symmetric: true
  detrend: false
  edges: outward

preprocess:
  channels: [Fp1, F8, P4, O1]
