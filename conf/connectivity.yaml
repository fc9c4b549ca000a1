defaults:
  - common
  - _self_
  - read: default
  - preprocess: default
  - trainer: default  # for several devices or nodes
  - dynamic: null
  - across_trials@trials: null  # on the command line, trials=multitaper, fourier or morlet

input: ???
out: ???
overwrite: false
device: cpu  # cuda, cuda:N, or auto for a GPU if there is one
workers: null  # parallel processes on a CPU, or readers for each GPU; null: by the cores and memory
measure: null   # one name or a list; null: wpli, or the dynamic mode's own default
bands: default  # names, a set's name or ranges, such as [alpha,[18,22]]

windows:
  duration: null  # seconds; null: each recording as a whole
  step: null      # null: no overlap
  cues: []        # event names at which windows start
  offset: 0.0     # after the cue

options:          # for the measures that take them; null: the measure's default
  n_per_seg: null
  order: null
  decimate: null  # true: downsample each band, which is faster but not exact
  log: null        # true: envelopes as their logarithms
  orthogonalize: null  # true: envelope_correlation after symmetric orthogonalisation
  groups: null     # for mic, mim and cacoh: hemispheres, regions or {left:[C3,F3],right:[C4,F4]}
  rank: null       # the strongest components of each group that count
  amplitude: null  # for pac and pac_mvl: the fast band, such as [50,150]
  kernel: null     # for wsmi: the samples in a pattern
  tau: null        # and the step between them
  peak_range: null  # for peak_frequency: where to look, in Hz; null: [5,14]
  fit_range: null   # for it and aperiodic_slope: the range of the 1/f fit; null: [2,40]

rectify: false  # true, or a list: rectify these of read.peripheral, as is usual for tremor EMG

surrogates: 0     # how many, for p-values; 0: none
surrogate_method: shift  # circular time shifts; or phase, which gives too many false positives
alpha: 0.05
seed: 0
threshold: 0.75   # graphs keep the edges above this fraction of the maximum
density: null     # also give the graphs of this fraction of the strongest edges, such as 0.2
graphs: []        # further graph measures: betweenness, modularity, small_worldness
contrast: null    # [before,after]: two conditions, labels, cues or files; null: if there are two

phase:
  enabled: true
  rule: histogram  # or resultant
  peak: 0.17
  delta_peak: 0.14
  flat: 0.075
  degrees: 10
  high_resultant: 0.49
  low_resultant: 0.18
  misleading_wpli: 0.2
