dt: 0.2
robot: {model: unicycle, speed_noise: 0.02, slip: 0, turn_noise: 0.03}
sensors:
- model: range-bearing
  landmarks: [[2, 2], [5, -2], [8, 2], [11, -2]]
  range_noise: 0.05  # from the data sheet
  range_growth: 0
  max_range: 5
start: {mean: [0, 0, 0], std: 0.05}
