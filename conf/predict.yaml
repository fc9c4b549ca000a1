defaults:
  - common
  - _self_
  - read: default
  - trainer: default

saved_model: ???    # model= on the command line
input: ???
out: ???
overwrite: false
resume: false
calibrate: true     # align the model to each subject's unlabelled windows
calibrate_on: null  # a file, folder or manifest to align on instead
class_shares: null  # class ratios for the alignment, such as {rest:1}; null: by their labels
step: null          # seconds between windows; null: as in training, at the cues if there are any
fill_missing: null  # interpolate the channels that a recording lacks; null: as in training
skew: null          # another amplifier's sampling delays, auto or false; null: as in training
features: false     # also write features.npy, with its columns in feature_names.csv
batch_size: null    # null: by the device and the size of a window
workers: null       # reading processes for each device; null: by the number of cores
