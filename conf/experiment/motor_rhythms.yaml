# @package _global_
# The motor task without the slow signals of the eyes, and without the response to the cue.
defaults:
  - override /model: hermitian

task: motor_imagery

preprocess:
  fmin: 8
  fmax: 30

windows:
  offset: 0.5
  duration: 3.5

# What model.bands defaults to here. Other bands would hold only what leaks through the filter.
default_bands:
  learned: [[8, 30]]
  fixed: [alpha, beta]

fit:
  epochs: 12
  validation: 0  # with few subjects, early stopping costs more data than it saves
