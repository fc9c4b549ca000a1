# Options of lightning.Trainer; add any other with +trainer.NAME=VALUE.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto  # several devices divide the folds; with ddp they train each network together
precision: 32-true
gradient_clip_val: null
callbacks: null  # such as [{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_loss}]
logger: null     # csv or tensorboard, written to OUT/logs; or any other, by its _target_
