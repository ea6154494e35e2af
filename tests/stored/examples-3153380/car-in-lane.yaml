# A car in continuous time, with slow steering, that keeps to its lane with probability 0.95.
dt: 0.4
horizon: auto
robot:
  states: [theta, v, x, y]
  position: [x, y]
  angles: [theta]
  controls: [a, steer]
  noises: [n1, n2]
  substeps: 2
  rates:
    theta: v*tan(steer)/0.5 + 0.02*n1
    v: a - 0.1*v*abs(v) + 0.03*n2
    x: v*cos(theta)
    y: v*sin(theta)
sensors:
- {model: range-bearing, landmarks: [[3.5, 2]]}
- noises: [n]
  measure: {speed: v + 0.05*n}
start: {mean: {theta: 0, v: 0.5, x: 0, y: 0}, std: {theta: 0.03, v: 0.02, x: 0.1, y: 0.1}}
goal: {state: {x: 7, y: 0}, radius: 0.4, probability: 0.9}
cost: {uncertainty: {theta: 50, v: 10, x: 300, y: 300}, control: 0.5}
limits:
  controls: {a: [-1, 1], steer: [-0.6, 0.6]}
  control_rates: {steer: 0.4}
  states: {v: [0, 1.5]}
constraints:
  in_the_lane: {require: abs(y) <= 0.8, probability: 0.95}
