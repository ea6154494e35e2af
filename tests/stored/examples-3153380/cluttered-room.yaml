# Like the paper's room: a two-ball youBot, the barrier cost, and two ways round a long table.
dt: 1
horizon: 26
robot: {model: youbot}
sensors:
- {model: range-bearing, landmarks: [[3.4, 0.6], [3.5, 2.2], [0, 3.2]]}
start: {mean: [0.25, 0.25, 0], std: 0.04}
goal: {state: [0.5, 2.7, 2], radius: 0.1}
cost: {uncertainty: 1000, control: 0.002}
limits: {control_norm: 20, states: {x: [-1.6, 4], y: [-0.5, 3.6]}}
avoidance: barrier
obstacles:
- polygon: [[0, 1.35], [1.6, 1.35], [1.6, 1.65], [0, 1.65]]
- polygon: [[3.3, 1.1], [3.9, 1.3], [3.4, 1.7]]
- polygon: [[1.3, -0.6], [2, -0.6], [1.8, -0.2], [1.4, -0.25]]
- circle: {center: [1.9, 3.4], radius: 0.25}
