# cart.yaml
dt: 0.5
horizon: 30
robot:
  model: unicycle
  footprint: "[[0.6, 0.25], [0.6, -0.25], [-0.6, -0.25], [-0.6, 0.25]]"
sensors:
- {noises: [a, b, c], angles: [zt], measure: {zx: x + 0.03*a, zy: y + 0.03*b, zt: theta + 0.03*c}}
obstacles:
- polygon: [[2.9, 0.425], [3.1, 0.425], [3.1, 9], [2.9, 9]]
- polygon: [[2.9, -0.425], [3.1, -0.425], [3.1, -9], [2.9, -9]]
start: {mean: [0, 1, 0], std: 0.03}
goal: {state: [5.5, 1, 90 deg], radius: 0.2, within: {theta: 15 deg}, probability: 0.9}
cost: {uncertainty: 10, control: 1}
starts: 1
