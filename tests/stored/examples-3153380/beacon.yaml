# beacon.yaml
dt: 0.5
horizon: 16
parameters: {along: 1, blur: 0.05, slip: 0.05}
robot: {model: unicycle, slip: slip}
sensors:
- {model: range-bearing, landmarks: [[0, -1], [along, 2]], range_growth: blur}
start: {mean: [0, 0, 0], std: [0.1, 0.1, 0.05]}
goal: {state: {x: 5, y: 0}, radius: 0.2}
cost: {uncertainty: 100, control: 1}
limits: {controls: {v: [-1, 1], w: [-1.5, 1.5]}}
