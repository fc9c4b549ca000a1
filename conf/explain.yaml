defaults:
  - common
  - _self_
  - read: default

saved_model: ???    # model= on the command line
input: ???
out: ???
overwrite: false
subject: null       # only this subject
recording: null     # only the recordings with this path or file name
onset: null         # only the window that starts nearest to this time, in seconds
baseline: null      # a file, folder or manifest to compare with; null: chosen by the model's labels
signal: true        # also attribute the prediction to the raw signal
calibrate: true     # align the model to each subject's unlabelled windows
calibrate_on: null  # a file, folder or manifest to align on instead
step: null          # seconds between windows; null: as in training, at the cues if there are any
fill_missing: null  # interpolate the channels that a recording lacks; null: as in training
skew: null          # another amplifier's sampling delays, auto or false; null: as in training
