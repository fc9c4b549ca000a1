defaults:
  - common
  - _self_
  - data: simulated
  - read: default
  - preprocess: default
  - trainer: default  # for several devices or nodes
  - across_trials@trials: null  # on the command line, trials=multitaper, fourier or morlet
  - study: null

out: ???
overwrite: false
device: cpu  # cuda, cuda:N, or auto for a GPU if there is one
workers: null  # parallel processes on a CPU, or readers for each GPU; null: by the cores and memory
task: stress  # what data=simulated simulates
title: null

measure: wpli         # one or a list: any pairwise measure, gfs, power, relative_power,
                      # power_ratio, peak_frequency, aperiodic_slope
bands: default        # names, a set's name or ranges, such as [alpha,[18,22]]
ratios: [beta/alpha]  # for power_ratio
graphs: false         # true for global_efficiency, strength, clustering and path_length; or a list
                      # of those, betweenness, modularity and small_worldness
density: null         # binarise the graphs at this fraction of edges; null: weighted
equal_lengths: true   # measure segments of one length, and as many in each group
debias: true          # remove each subject's noise floor before testing
reliability: true     # split-half reliability, and the ICC where a column session has several
samples: null         # use the first so many samples of each recording, bad spans included

windows:
  duration: null  # seconds; null: each recording as a whole
  step: null      # null: no overlap
  cues: []        # event names at which windows start
  offset: 0.0     # after the cue

options:           # for the measures that take them; null: the measure's default
  n_per_seg: null  # a list repeats the analysis with each
  window: null
  symmetric: null  # true: the window's symmetric form, as in MATLAB
  detrend: null
  edges: null
  decimate: null   # true: downsample each band, which is faster but not exact
  order: null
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

by: null        # label or condition; null: the labels, unless there is only one
contrast: null  # [first,second,...]; null: all that there are
paired: null    # null: yes, if subjects have both
covariates: []  # columns of the manifest to adjust for, such as [age,sex]
score: null     # a column of numbers to correlate with, instead of groups

test: null            # sign, signed_rank, rank_sum; null: signed_rank if paired, else rank_sum
method: auto          # exact or normal; auto: exact up to 50 subjects
correction: fdr       # fdr, max, network or none: which p-value decides what is significant
network_edge_p: 0.01  # the threshold of the network-based statistic
family: all           # correct over all tests, or each measure, band and condition alone (panel)
alpha: 0.05
permutations: 5000
drop_outliers: false  # true: also test without each group's outliers
seed: 0

noise: false  # true: repeat the analysis with 0.5 s bursts added every 10 s
noise_bands: [[1, 3], [20, 60]]
noise_rms: 50.0  # µV, within a burst
