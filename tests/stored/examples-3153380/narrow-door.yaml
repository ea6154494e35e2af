# Only effort costs. The robot is too unsure to fit through the door, so it visits the light first.
dt: 1
horizon: 30
robot: {model: point, noise: 0.01, body: [{radius: 0.1}]}
sensors:
- noises: [a, b]
  let:
    blur: 0.02 + 0.5*((x - 2)**2 + (y + 3)**2)
  measure: {zx: x + blur*a, zy: y + blur*b}
start: {mean: [0, 0], std: 0.3}
goal: {state: [8, 0], radius: 0.5, probability: 0.9}
cost: {uncertainty: 0, control: 1}
limits: {control_norm: 1, states: {x: [-1, 9], y: [-4, 4]}}
obstacles:
- polygon: [[5, 0.3], [5.5, 0.3], [5.5, 6.3], [5, 6.3]]
- polygon: [[5, -6.3], [5.5, -6.3], [5.5, -0.3], [5, -0.3]]
collision_risk: 0.05
execution: {tracking: {state: 10, control: 1}}
