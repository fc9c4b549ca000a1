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
signal: true        # also follow the evidence back to the signal at the electrodes
calibrate: true     # each subject on their own unlabelled windows
calibrate_on: null  # a file, folder or manifest to calibrate on instead
step: null          # seconds between windows; null: as in training, at the cues if there are any
fill_missing: null  # interpolate the channels that a recording lacks; null: as in training
skew: null          # for another amplifier: false, auto or its delays; null: as in training
