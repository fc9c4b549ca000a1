defaults:
  - common
  - _self_
  - read: default

saved_model: ???         # model= on the command line
out: ???
overwrite: false
format: pt2              # or onnx, or aoti
sfreq: null              # the raw signal's rate; null: the model's
ch_names: null           # the raw signal's channels; null: the model's
device: cpu              # what aoti compiles for
calibrate: true          # false: only the model without alignment
calibrate_on: null       # one subject's recordings, to which the exported model is aligned
calibration_windows: 60  # on how many windows the exported alignment is checked
fill_missing: null       # as in predict, for ch_names and calibrate_on
skew: null               # as in predict
