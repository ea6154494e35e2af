# aisle.yaml
dt: 0.5
horizon: 12
robot: {model: unicycle, body: [{radius: 0.2}]}
sensors:
- {model: lidar, beams: 271, max_range: 4, noise: 0.02, angle_min: -135 deg, angle_max: 135 deg, at: [0.15, 0]}
obstacles:
- polygon: [[-1, 1.5], [6, 1.5], [6, 2], [-1, 2]]
- polygon: [[5, -1], [6, -1], [6, 1], [5, 1]]
start: {mean: [0, 0, 0], std: 0.05}
goal: {state: {x: 3.5, y: 0}, radius: 0.25}
cost: {uncertainty: 10, control: 1}
starts: 1
