# A lost robot detours to the light to find out where it is, then goes to its goal in the dark.
dt: 1
horizon: 20
robot: {model: point, noise: 0.02}
sensors:
- {model: light-dark-quadratic, light: 5, darkness: 0.25, floor: 0.0004}
start: {mean: [2, 2], std: [0.6, 0.6]}
goal: {state: [0, 0], radius: 0.3}
cost: {uncertainty: 10, control: 0.5, final_uncertainty: 200}
limits: {control_norm: 1.2}
