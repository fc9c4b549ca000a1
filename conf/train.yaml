defaults:
  - common
  - _self_
  - data: simulated
  - read: default
  - preprocess: default
  - model: tangent
  - trainer: default
  - experiment: motor_imagery

out: ???
overwrite: false
resume: false
seed: 0
cache: ${out}/cache  # prepared windows; name one folder to share them between runs
cache_limit_gb: null  # beyond it, the windows used longest ago are removed
task: motor_imagery  # what data=simulated simulates
target: null         # a column of numbers to predict, such as age; null: the labels' classes
calibrate: null      # align to each subject's unlabelled EEG; null: unless each has one label
positive: null       # the class that sensitivity refers to; null: not the controls, or the second
notes: []            # printed at the top of the report
controls: true       # artefact controls: eyes, line noise, muscle, amplitude, covariates
covariates: null     # manifest columns for that control, such as [age,sex]; null: the data set's
ablations: 400       # held-out windows for the band and region ablations; 0: none

windows:
  duration: 4.0      # seconds
  offset: 0.0        # after the cue
  step: null         # without cues; null: no overlap

cv:
  protocol: subjects  # subjects, loso, groups, within_subject, random_windows
  group: null         # the column that groups holds out, such as site or session
  align: false        # align each of those as a whole, without its labels
  folds: 4
  repeats: 1          # above 1, the subjects are shuffled into folds that many times
  permutations: 0
  shuffle_labels: false

fit:
  solver: newton  # for logistic regressions, which then need no epochs; or adam
  quick: true     # a shorter schedule for model=temporal, unless one of the next five is given
  epochs: null         # null: the model's default, usually 25
  finish_epochs: null  # usually 10
  patience: null       # usually 8
  validation: null     # usually 0.2
  lr: null             # usually 0.004
  optimizer: null      # such as {_target_:torch.optim.SGD,momentum:0.9}; null: Adam
  scheduler: null      # the same; null: a warm-up, then a cosine; false: a constant rate
  loss: null           # the same; null: the cross-entropy
  weight_decay: null
  batch_size: 64
  global_batch_size: null  # with trainer.strategy=ddp, for all processes together
  mirror: true
  temperature: true  # calibrate the probabilities by temperature scaling, from inner fits
  workers: 0
  checkpoint_seconds: 30
  processes: null   # on a CPU, the fits that run in parallel; null: by the cores and the data
  cuda_graph: true  # on a GPU, launch a step as one CUDA graph where that is safe
