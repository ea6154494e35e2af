# The squared distance to each landmark in the plane.
extends: [_landmark]
parameters:
  noise: 0.01
  growth: 0.1
noises: [nsquared]
measure:
  range_squared: squared + (noise + growth*squared)*nsquared
