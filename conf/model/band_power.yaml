# Logistic regression on log band power.
name: band_power
bands: ${oc.select:default_bands.fixed,default}
segments: 1
relative: false
penalty: 0.3
