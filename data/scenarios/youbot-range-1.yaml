# The paper's case (c): range of one landmark.
dt: 0.5
horizon: 25
robot: {model: youbot}
sensors:
- {model: range, landmarks: [[0.5, 2.0]]}
start: {mean: [0, 0, 0], std: [0.2, 0.2, 0.1]}
goal: {state: [2, 2, 2], radius: 0.1}
cost: {uncertainty: 1000, control: 0.002}
limits: {control_norm: 20}
# Ranges say nothing of the heading, so the robot is never much over half sure of this goal.
execution: {goal_probability: 0.4}
