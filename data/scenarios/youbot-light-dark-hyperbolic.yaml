# The paper's case (i): noise that falls hyperbolically towards the light.
dt: 0.5
horizon: 25
robot: {model: youbot}
sensors:
- {model: light-dark-hyperbolic}
start: {mean: [0, 0, 0], std: [0.2, 0.2, 0.1]}
goal: {state: [2, 2, 2], radius: 0.1}
cost: {uncertainty: 1000, control: 0.002}
limits: {control_norm: 20}
# The goal is too dark for the robot to be 0.95 sure of it, even at its centre.
execution: {goal_probability: 0.7}
