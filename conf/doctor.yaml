defaults:
  - common
  - _self_

device: null  # null: each GPU, and the CPU
