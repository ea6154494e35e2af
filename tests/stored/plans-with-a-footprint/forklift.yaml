dt: 0.5
horizon: 16
robot:
  model: unicycle
  footprint: "[[0.6, 0.25], [0.6, 0.15], [0, 0.15], [0, -0.25], [-0.5, -0.25], [-0.5, 0.25]]"
sensors:
- {noises: [a, b, c], angles: [zt], measure: {zx: x + 0.03*a, zy: y + 0.03*b, zt: theta + 0.03*c}}
obstacles:
- polygon: [[1.9, 0.5], [2.1, 0.5], [2.1, 5], [1.9, 5]]
- polygon: [[1.9, -0.5], [2.1, -0.5], [2.1, -5], [1.9, -5]]
start: {mean: [0, 0.5, 0], std: 0.02}
goal: {state: [4, 0.5, 30 deg], radius: 0.2, within: {theta: 15 deg}, probability: 0.9}
cost: {uncertainty: 10, control: 1}
starts: 1
