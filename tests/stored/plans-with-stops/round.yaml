# A round through a map's door and home again, by one stop with a probability and one without.
dt: 1
horizon: 26
robot: {model: point, noise: 0.03, body: [{radius: 0.1}]}
sensors: [{model: position, noise: 0.05}]
map: hall.map.yaml
start: {mean: [0.8, 2.6], std: 0.03}
stops:
- {state: [5.2, 2.2], radius: 0.3, probability: 0.9}
- {state: {x: 1.2, y: 1.2}, within: {x: 0.3, y: 0.2}}
goal: {state: [0.8, 2.6], radius: 0.3}
cost: {uncertainty: 300, control: 1}
limits: {control_norm: 0.8}
