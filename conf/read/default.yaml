# What a file does not state; null leaves it to a guess, which eegtorch inspect shows.
# A manifest's columns named as the first five come first.
sfreq: null     # Hz, of arrays and of text without times
ch_names: null  # such as [Fp1,Fp2,C3,C4], for files without electrode names
unit: null      # V, mV, uV or nV
rename: null    # such as {Ch1:Fp1,Ch2:EOG}
select: null    # the stream of an XDF file, or the variable of a .mat or .npz file

eeg: null               # the channels that are EEG
peripheral: null        # EMG or motion channels that connectivity and compare keep, as [EMG1,AccX]
triggers: null          # the channels, or XDF streams, that hold events; []: none
trigger_mask: null      # the bits of a code that count, such as 255
trigger_shortest: null  # seconds that a code must last; 0: every step is an event
trigger_idle: null      # the code that means no event
events: null            # the column of events.tsv, or the variable, that names events; false: none
axes: null              # of an array, such as [channels,times,epochs]
encoding: null          # of text that is not Unicode, such as cp1251
shortest_gap: null      # seconds by which time stamps must jump to mark a gap
truncated: null         # true: read what there is of a file that ends early; false: never
