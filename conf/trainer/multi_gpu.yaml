# Every GPU of this machine, a process each. They divide the folds between them.
defaults:
  - default
  - _self_

accelerator: cuda
devices: -1
strategy: auto  # ddp: they train each network together
precision: auto  # bf16-mixed if the card has it, else 32-true
