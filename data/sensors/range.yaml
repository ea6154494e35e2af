# The distance to each landmark, noisier with distance.
extends: [_landmark]
parameters:
  range_noise: 0.01
  range_growth: 0.05
noises: [nrange]
measure:
  range: d + (range_noise + range_growth*d)*nrange
