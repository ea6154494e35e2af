# A two-link arm, which has no position, shows its tip to a camera on the way to its goal.
dt: 0.2
horizon: 25
robot:
  states: [q1, q2]
  position: []
  controls: [w1, w2]
  noises: [n1, n2]
  rates: {q1: w1 + 0.01*n1, q2: w2 + 0.01*n2}
sensors:
- noises: [a, b]
  let:
    tx: cos(q1) + 0.8*cos(q1 + q2)
    ty: sin(q1) + 0.8*sin(q1 + q2)
    blur: 0.01 + 0.05*((tx - 0.3)**2 + (ty - 1.5)**2)
  measure: {px: tx + blur*a, py: ty + blur*b}
start: {mean: [-0.5, 1.0], std: 0.1}
goal: {state: [0.2, -0.6], radius: 0.1, probability: 0.9}
cost: {uncertainty: 2000, control: 0.3}
limits: {controls: {w1: [-1.5, 1.5], w2: [-1.5, 1.5]}}
constraints:
  above_the_table: sin(q1) + 0.8*sin(q1 + q2) >= -0.4
