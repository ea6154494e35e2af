# Walls hide the tags: the nearest is in the next room, and is of no use until past the door.
dt: 0.5
horizon: 36
robot: {model: unicycle, body: [{radius: 0.2}]}
sensors:
- model: range-bearing
  landmarks: [[3.05, 0.6], [0, 3], [6, 2.5]]  # each on a wall
  landmark_ids: [kitchen, hall, window]
  occluded: true
start: {mean: [0.8, 0.6, 0], std: [0.06, 0.06, 0.03]}
goal: {state: {x: 5.2, y: 0.8}, radius: 0.3, probability: 0.9}
cost: {uncertainty: 1000, control: 0.3}
limits: {controls: {v: [-0.3, 1], w: [-1.5, 1.5]}, states: {x: [0, 6], y: [0, 4.5]}}
obstacles:
- polygon: [[2.95, -0.5], [3.05, -0.5], [3.05, 2], [2.95, 2]]
- polygon: [[2.95, 3.2], [3.05, 3.2], [3.05, 5], [2.95, 5]]
- polygon: [[-0.1, -0.5], [0, -0.5], [0, 5], [-0.1, 5]]
- polygon: [[6, -0.5], [6.1, -0.5], [6.1, 5], [6, 5]]
execution: {gate: 0.999}
