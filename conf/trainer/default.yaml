# Options of lightning.Trainer; add any other with +trainer.NAME=VALUE.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto  # several devices divide the folds; with ddp they train each network together
precision: 32-true
logger: null  # csv or tensorboard, written to OUT/logs
