# round.yaml
dt: 1
horizon: 18
robot: {model: point, noise: 0.03}
sensors: [{model: position, noise: 0.05}]
start: {mean: [0, 0], std: 0.03}
stops:
- {state: [3, 0], radius: 0.25, probability: 0.9}
- {state: [3, 2], radius: 0.25, probability: 0.9}
goal: {state: [0, 0], radius: 0.25}
cost: {uncertainty: 10, control: 1}
