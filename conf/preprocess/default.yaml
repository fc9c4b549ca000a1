# The steps, in order. null or false switches one off.
channels: null       # 10-20, all or [C3,Cz,C4]; null: the data set's, or those all files share
skew: null           # sampling delays in s as {C3:0.001}, auto or false; null: the data set's
sfreq: null          # resample to this rate; null: the files' own
notch: null          # the line frequency, 50 or 60; its harmonics go too
fmin: null           # high-pass edge, Hz
fmax: null           # low-pass edge, Hz
causal: false        # use only past samples, as a live stream must
ica: null            # eyes, eog or iclabel
interpolate: false   # find bad channels and interpolate them
fill_missing: false  # interpolate the channels that a recording lacks
reference: null      # average, local, laplacian, or electrodes such as [M1,M2]
reject: null         # drop windows above this peak-to-peak amplitude in volts, as 150e-6; or auto
baseline: false      # true: subtract each window's mean; [0,0.5]: that of these seconds of it
source: null         # lcmv or eloreta: source space: regions of the cortex replace the channels
source_reg: null     # its regularisation; null: 0.05 for lcmv and 1/9 for eloreta
forward: null        # your own head, as an MNE file such as heads/{subject}-fwd.fif; null: a template
regions: null        # lobes, [precentral-lh,...], a table of points or a folder of labels; null: 68
components: null     # signals for each region; null: 1, and 3 for mim, mic and cacoh
