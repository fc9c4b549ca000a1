defaults:
  - common
  - data: null
  - read: default
  - preprocess: default
  - _self_

input: null  # a file, a folder or a manifest; or choose data=
out: ???
overwrite: false
resume: false  # keep the files that are cleaned already, and do the rest
workers: null  # parallel processes; null: by the cores and memory

preprocess:  # null or false switches a step off
  notch: auto  # the line noise that each recording shows; or 50, or 60
  fmin: 0.5
  ica: eyes
  interpolate: true
  reject: auto  # or the peak-to-peak amplitude in volts above which a segment is bad

muscle: true  # also mark the segments with a muscle burst
segment: 1.0  # the length of the segments that are rejected, in seconds
