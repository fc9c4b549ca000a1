# The tangent space over sub-windows, beside a small convolutional branch on the time course.
name: temporal
bands: ${oc.select:default_bands.fixed,[delta, theta, alpha, beta]}
segments: null  # 4, or 2 above 32 channels
shrinkage: 0.05
pairs: true
penalty: 0.5
wave: 0.8  # the relative weight of the time course; 0 leaves connectivity and power only
wave_rate: 40.0
wave_width: 32
wave_shrinkage: 0.02
jitter: 0.3
members: 2  # convolutional heads, averaged
decimate: true  # each band at a rate of its own, where its time course is needed
