# The robot cannot dock as surely as asked, until the planner has moved a tag along the wall.
dt: 0.5
horizon: 20
parameters: {along: 1}
design: {along: [0, 7]}
robot: {model: unicycle}
sensors:
- {model: range-bearing, landmarks: [[0, -1.2], [along, 1.5]]}
start: {mean: [0, 0, 0], std: [0.1, 0.1, 0.05]}
goal: {state: {x: 6, y: 0}, radius: 0.15, probability: 0.9}
cost: {uncertainty: 30, control: 1}
limits: {controls: {v: [-1, 1], w: [-1.5, 1.5]}}
