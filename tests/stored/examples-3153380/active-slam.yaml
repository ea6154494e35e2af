# A rover maps eight badly known landmarks, and comes back past the first ones to close the loop.
dt: 0.5
horizon: 50
robot: {model: unicycle, slip: 0.05}
sensors:
- model: range-bearing
  landmarks: [[1, 1.2], [3, -1], [5, 1], [6.5, 2.5], [5, 4.5], [2.5, 5], [0.5, 3.8], [-1, 1.5]]
  landmark_std: 0.15  # makes each landmark two more states
start: {mean: [0, 0, 0], std: [0.02, 0.02, 0.01]}
goal: {state: {x: 0, y: 0.5}, radius: 0.3, probability: 0.9}
cost: {uncertainty: 100, landmarks: 300, control: 0.3}
limits: {controls: {v: [-1, 1], w: [-1.5, 1.5]}}
