# One GPU. The measures stay in float32 under mixed precision.
defaults:
  - default
  - _self_

accelerator: cuda
precision: auto  # bf16-mixed if the card has it, else 32-true
