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
trials: [6, 12, 24, 48]
fill_missing: false
skew: null  # for another amplifier: false, auto or its delays; null: the model's

fit:
  epochs: 20
  lr: 0.002
  batch_size: 16
  mirror: false
