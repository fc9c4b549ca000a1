# Spatial filters and band edges learned through several measures.
name: multiband
measures: [abs_cpcc, im_cpcc, wpli]
bands: ${oc.select:default_bands.fixed,[delta, theta, alpha, beta]}
n_filters: 8
segments: 1
learn: true
shrinkage: 0.02
jitter: 0.3
penalty: 0.3
members: 1
