defaults:
  - common
  - _self_
  - data: manifest
  - read: default
  - trainer: default

saved_model: ???  # model= on the command line
out: ???
overwrite: false
seed: 0
trial_counts: null  # the numbers of trials at which accuracy is measured; null: as in trials
trials: [6, 12, 24, 48]  # a second name for trial_counts
target: null  # for a model that predicts a number, its column; null: as in training
fill_missing: false
skew: null  # another amplifier's sampling delays, auto or false; null: the model's

fit:
  epochs: 20
  lr: 0.002
  optimizer: null  # these four as in train
  scheduler: null
  loss: null
  weight_decay: null
  batch_size: 16
  mirror: false
  cuda_graph: true
