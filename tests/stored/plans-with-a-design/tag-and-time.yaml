dt: 0.6
horizon: 14
parameters: {along: 1, blur: 0.05}
design: {along: [0, 5], dt: [0.3, 1.2]}
robot:
  states: [x, y]
  controls: [vx, vy]
  noises: [a, b]
  rates: {x: vx + 0.03*a, y: vy + 0.03*b}
sensors:
- {model: range-bearing, landmarks: [[0, -1.5], [along, 2]], facing: [90 deg, -90 deg], range_growth: blur}
start: {mean: [0, 0], std: 0.08}
goal: {state: [4, 0], radius: 0.3}
cost: {uncertainty: 100, control: 1, time: 0.5}
limits: {control_norm: 1, control_rates: {vx: 2}}
