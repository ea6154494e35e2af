dt: 0.5
horizon: 14
robot: {model: unicycle, body: [{radius: 0.15}]}
sensors:
- {model: lidar, beams: 91, max_range: 5, noise: 0.02, angle_min: -135 deg, angle_max: 135 deg, at: [0.1, 0]}
map: room.map.yaml
obstacles:
- {circle: {center: [3, 1.3], radius: 0.3}, unseen: true}
start: {mean: [1, 1.5, 0], std: 0.05}
goal: {state: {x: 5, y: 1.5}, radius: 0.25}
cost: {uncertainty: 10, control: 1}
limits: {controls: {v: [-0.2, 1], w: [-1.5, 1.5]}}
starts: 1
