# The direction of each landmark from the heading, noisier far away and right underneath.
extends: [_landmark]
parameters:
  bearing_noise: 0.02
  bearing_growth: 0.03
noises: [nbearing]
angles: [bearing]
measure:
  bearing: atan2(ly - y, lx - x) - theta
    + sqrt((bearing_noise + bearing_growth*d)**2 + (height**2/squared)**2)*nbearing
