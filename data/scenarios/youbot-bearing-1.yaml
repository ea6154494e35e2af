# The paper's case (b): bearing of one landmark.
dt: 0.5
horizon: 25
robot: {model: youbot}
sensors:
- {model: bearing, landmarks: [[0.5, 2.0]]}
start: {mean: [0, 0, 0], std: [0.2, 0.2, 0.1]}
goal: {state: [2, 2, 2], radius: 0.1}
cost: {uncertainty: 1000, control: 0.002}
limits: {control_norm: 20}
# One bearing leaves the belief too wide to be 0.95 sure of this goal, even at its centre.
execution: {goal_probability: 0.6}
