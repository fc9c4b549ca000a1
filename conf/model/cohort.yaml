# For subjects with one label each: a vector a subject, on which inner folds choose the mix of these
# parts and the penalty. weight^2 / penalty is a part's weight in a mix; weight 0 leaves it out.
name: cohort
bands: [[1, 4], [4, 7], [7, 10], [10, 13], [13, 20], [20, 30], [30, 45]]
reference: average  # of the spectrum and the tangent space, from 8 channels up; or recorded
conditions: null    # those to keep apart; null: those that four fifths of the subjects have
parts:
  spectrum: {weight: 1.0, penalty: 1.0}
  tangent: {weight: 1.0, shrinkage: 0.01, penalty: 1.0}
  linear:
    weight: 1.0
    measures: [abs_cpcc, im_cpcc, plv, gfs]
    pool: true
    penalty: 1.0
  # Beta-gamma coupling. For all of 50-150 Hz it needs preprocess.sfreq=400 or so.
  pac: {weight: 0.0, bands: [[13, 20], [20, 30]], amplitude: null, penalty: 1.0}
