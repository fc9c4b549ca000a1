# Logistic regression on the log relative spectrum, its peak frequency and its aperiodic slope.
name: spectrum
fmin: 1.0
fmax: 45.0
penalty: 1.0
