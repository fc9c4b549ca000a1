# Logistic regression in the tangent space of each band's cross-spectral matrix.
name: tangent
bands: ${oc.select:default_bands.fixed,[delta, theta, alpha, beta]}
segments: 1
shrinkage: 0.05
pairs: true  # false keeps the power and drops the connectivity
penalty: 0.5
decimate: true  # each band at a rate of its own, where its time course is needed
