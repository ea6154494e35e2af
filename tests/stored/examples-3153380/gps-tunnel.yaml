# A rover drives round a tunnel, in which it would have no satellite fix.
dt: 0.5
horizon: 30
robot: {model: unicycle}
sensors:
- model: position
  noise: 0.05
  blind_in:
  - polygon: [[1.5, -0.8], [6.5, -0.8], [6.5, 0.8], [1.5, 0.8]]
start: {mean: [0, 0, 0], std: [0.15, 0.15, 0.05]}
goal: {state: {x: 8, y: 0}, radius: 0.3, probability: 0.9}
cost: {uncertainty: 1000, control: 0.3}
limits: {controls: {v: [-1, 1], w: [-1.5, 1.5]}}
