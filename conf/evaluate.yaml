defaults:
  - common
  - _self_
  - data: null
  - read: default

saved_model: ???     # model= on the command line
input: null          # a manifest with labels; or choose data=
out: ???
overwrite: false
labels: null         # your labels as the model's classes, such as {AD:patient,FTD:null}
target: null         # for a model that predicts a number, its column; null: as in training
positive: null       # the class that sensitivity refers to; null: as in training
calibrate: true      # also score after aligning to each subject's unlabelled windows
fill_missing: false  # interpolate the channels that a recording lacks
skew: null           # another amplifier's sampling delays, auto or false; null: the model's
device: auto         # cpu, cuda, cuda:N, or auto for a GPU if there is one
