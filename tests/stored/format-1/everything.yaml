name: every key of format 1
dt: 0.5
horizon: 10
parameters: {top: 1.6}
robot: {model: unicycle, slip: 0.02, body: [{at: [0.05, 0], radius: 0.12}]}
sensors:
- {model: range-bearing, landmarks: marks.csv, max_range: 5, field_of_view: 4}
- {model: position, noise: 0.5}
start: {mean: [0.6, 0.6, 0], covariance: [[4e-4, 1e-4, 0], [1e-4, 4e-4, 0], [0, 0, 4e-4]]}
goal: {state: {x: 3.3, y: 1}, radius: 0.2}
cost:
  uncertainty: [{weight: 100}, {weight: [300, 300, 10], steps: [5, -1]}]
  final_uncertainty: 500
  control: 0.3
  terms: {straight: {formula: 0.1*w**2, steps: [1, 4]}}
limits: {control_norm: 2, controls: {v: [0, 1], w: [-1.5, null]}, states: {y: [0, 2]}}
constraints:
  lid: y <= top
  sure: {require: std(x) <= 0.1, steps: [-1, -1]}
  level: {require: theta == 0, steps: [5, 6], soft: 2}
disable: [control_norm]
obstacles:
- circle: {center: [1.2, 1.5], radius: 0.1}
- polygon: [[3, 1.6], [3.4, 1.6], [3.2, 1.7], [3.2, 1.9]]
map: room.map.yaml
avoidance: constraints
barrier: {q: 3}
collision_risk: 0.1
starts: 1
waypoints: [[2, 1]]
formulation: textbook
solver: {name: ipopt, options: {tolerance: 1e-7, mu_strategy: monotone}}
execution:
  {filter: ekf, replanning: paper, replan_distance: 9, goal_probability: 0.9, max_steps: 30,
   tracking: {state: 50, control: 1}}
truth: {noise_scale: 1.5, parameters: {slip: 0.03}, dropout: 0.1, push: {step: 3, by: {y: 0.1}}}
