# A weighted sum of other models' logits. Each part takes that model's options.
name: ensemble
bands: ${oc.select:default_bands.fixed,[delta, theta, [8, 10], [10, 13], [13, 20], [20, 30], gamma]}
parts:
  tangent: {weight: 1.0, shrinkage: 0.01, penalty: 1.0}
  band_power: {weight: 0.4, penalty: 0.3}
  multiband: {weight: 0}
  temporal: {weight: 0}
  published: {weight: 0}
