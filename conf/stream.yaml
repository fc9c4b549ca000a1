defaults:
  - common
  - _self_
  - read: default
  - preprocess: null  # without a model, preprocess=causal adds filters; a model has its own

source: ???          # a file to replay; lsl for the one EEG stream; lsl:NAME for a name or source ID
saved_model: null    # model= on the command line; null: stream connectivity
out: null            # a folder for stream.jsonl
overwrite: false
device: cpu          # cuda, cuda:N, or auto for a GPU if there is one
outlet: eegtorch     # the name of the LSL outlet; null: none
step: null           # seconds between windows; null: as in training, or 0.25 without a model
seconds: null        # stop after this much signal

# With a model
calibrate: true           # align the model to the recent windows, as they arrive
calibration_windows: 128  # how many of them
calibrate_on: null        # a file, folder or manifest to align on once instead
class_shares: null        # class ratios for the alignment, such as {rest:3,left:1,right:1}
fill_missing: null        # interpolate the channels that the source lacks; null: as in training
skew: null                # the amplifier's sampling delays, auto or false; null: as in training

# Without a model
measure: null   # null: wpli
bands: null     # null: [alpha]
pairs: null     # such as [[C3,C4],[F3,F4]]; null: the mean over all pairs
duration: null  # of a window; null: 4 s

# A replayed file
speed: 1.0  # times real time; 0: as fast as possible
chunk: null # samples at a time; null: those of 50 ms

# An LSL source
markers: null    # the name of a marker stream, to cut windows at the model's cues
timeout: 10.0    # seconds to look for the source
reconnect: null  # seconds to wait for a lost source; null: without end
max_gap: 0.2     # a longer jump in the timestamps is a dropout
