# A ferry in a tide waits for two ships to cross, with a position fix at every third step.
dt: 0.5
horizon: 30
robot:
  states: [x, y]
  controls: [vx, vy]
  noises: [nx, ny]
  rates:
    x: vx + 0.03*nx
    y: vy + 0.2*sin(2*pi*time/10) + 0.03*ny
  body: [{radius: 0.25}]
sensors:
- {model: position, noise: 0.05, every: 3}
start: {mean: [0, 0], std: 0.05}
goal: {state: [8, 0], radius: 0.3, probability: 0.9}
cost: {uncertainty: 10, control: 1}
limits: {control_norm: 1.2, states: {y: [-0.5, 0.5]}}
obstacles:
- circle: {center: [3, -3], radius: 0.6}
  track: [[0, 0, 0], [11, 0, 6]]  # time, dx, dy
- polygon: [[5.6, 3.2], [6, 2.6], [6.4, 3.2], [6.4, 4.4], [5.6, 4.4]]
  track: [[0, 0, 0], [15, 0, -7]]
