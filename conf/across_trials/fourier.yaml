# Across the windows or epochs of each cue, with one Hann window a trial.
mode: fourier
baseline: null  # [start,stop] in seconds from the cue: give the change from it
count: equal    # measure sets of as many trials as the rarest cue has; or all, or a number
pairs: null     # whose spectra or maps connectivity keeps, such as [[C3,Cz],[C4,Cz]]; null: all
seed_channel: null  # or one channel, with each of the others
seed: null          # a second name for seed_channel
