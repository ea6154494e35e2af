# The paper's case (h): noise that grows quadratically away from the light.
dt: 0.5
horizon: 25
robot: {model: youbot}
sensors:
- {model: light-dark-quadratic}
start: {mean: [0, 0, 0], std: [0.2, 0.2, 0.1]}
goal: {state: [2, 2, 2], radius: 0.1}
cost: {uncertainty: 1000, control: 0.002}
limits: {control_norm: 20}
