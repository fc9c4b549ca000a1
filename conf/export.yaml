defaults:
  - common
  - _self_
  - read: default

saved_model: ???         # model= on the command line
out: ???
overwrite: false
calibrate: true          # false: only the uncalibrated model.pt2
calibrate_on: null       # one subject's recordings, whose calibration is built into model.pt2
calibration_windows: 60  # how many windows calibrate.pt2 takes
fill_missing: null       # for calibrate_on, as in predict
skew: null               # the same
