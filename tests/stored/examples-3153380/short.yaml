# short.yaml
dt: 0.5
horizon: 25
robot: {model: unicycle, slip: 0.02}
sensors:
- {model: range-bearing, landmarks: [[1, 2], [4, 0.5]], max_range: 4}
start: {mean: [0, 0, 0], std: [0.15, 0.15, 0.05]}
goal: {state: {x: 4, y: 2}, radius: 0.2}
cost: {uncertainty: 1000, control: 0.3}
limits: {controls: {v: [-1, 1], w: [-1.5, 1.5]}}
