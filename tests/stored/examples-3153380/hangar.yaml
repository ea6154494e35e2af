# A lidar sees nothing in the middle of a hangar, so the robot goes along a row of pillars.
dt: 0.5
horizon: 44
robot: {model: unicycle, body: [{radius: 0.2}]}
sensors:
- {model: lidar, beams: 360, max_range: 3, noise: 0.02}
map: ../maps/hangar.yaml
start: {mean: [1.5, 4, 0], std: [0.1, 0.1, 0.05]}
goal: {state: {x: 16, y: 4}, radius: 0.4}
cost: {uncertainty: 30, control: 1}
limits: {controls: {v: [-0.2, 1], w: [-1.5, 1.5]}}
execution: {tracking: {state: 10, control: 1}}
