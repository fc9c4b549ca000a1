# Windows that grow for as long as their confidence intervals agree.
defaults:
  - sliding
  - _self_

method: rici
window: null      # the width to grow from; null: one period of each band's lowest frequency
max_window: null  # null: 2 s, or four times that width if that is more
gamma: 1.96
rc: 0.8
effective_samples: false  # true counts a band's independent samples, and grows from two of them
