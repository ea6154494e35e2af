# Leaves clearance, the stop at the end, the lidar's floor and the gate to their defaults.
dt: 0.5
horizon: 14
robot: {model: unicycle, body: [{radius: 0.15}]}
sensors:
- {model: lidar, beams: 61, max_range: 5, noise: 0.02}
map: room.map.yaml
obstacles:
- {circle: {center: [3, 1.3], radius: 0.3}}
start: {mean: [1, 1.5, 10 deg], std: [0.05, 0.05, 2 deg]}
goal: {state: {x: 5, y: 1.5}, radius: 0.25}
cost: {uncertainty: 10, control: 1}
limits:
  controls: {v: [-0.2, 1], w: [-90 deg/s, 90 deg/s]}
  control_rates: {v: 1}
