defaults:
  - common
  - _self_
  - read: default

saved_model: ???    # model= on the command line
port: 8000          # 0: a free one, which is printed
host: 127.0.0.1     # any but loopback needs a token
token: null         # null: the environment variable EEGTORCH_TOKEN, if it is set
device: auto        # a GPU if there is one; or cpu, cuda, cuda:N
batch_size: null    # windows at a time; null: by the device and the size of a window
calibrate_on: null  # a file, folder or manifest to align on once

# For requests that do not say otherwise, as are read.sfreq, read.ch_names and read.unit
calibrate: true     # align the model to the request's unlabelled windows
step: null          # seconds between windows; null: as in training
fill_missing: null  # interpolate the channels that a signal lacks; null: as in training
skew: null          # another amplifier's sampling delays, auto or false; null: as in training

# Limits
max_request_mb: 64  # as it is sent, and decompressed
max_windows: 2048   # of one request
max_queue: 128      # requests that wait for the model or are in it
store_mb: 1024      # for the subjects who are kept between requests
timeout: 30         # seconds for a request to arrive
