# A linear classifier on the time courses of connectivity. Times are in seconds.
name: dynamic
method: rici      # rici, sliding or sstd
measure: abs_cpcc
bands: ${oc.select:default_bands.fixed,[theta, alpha, beta]}
window: 0.5       # the sliding window, or the one that RICI grows from
max_window: null  # null: 2 s, or four windows if that is more
hop: 0.125
gamma: 1.96
rc: 0.8
effective_samples: false
segments: 4       # the course is averaged within this many parts of the window
n_filters: null   # such as 8: learn spatial filters and band edges through the measure
shrinkage: 0.02
penalty: 0.5
