# Leaves the substeps of a quick motor, and the starts, to the planner.
dt: 0.5
horizon: 8
robot:
  states: [x, v]
  position: []
  controls: [command]
  noises: [n]
  rates: {x: v, v: (command - v)/0.15 + 0.05*n}
sensors:
- noises: [m]
  measure: {z: x + (0.02 + 0.1*(x - 3)**2)*m}
start: {mean: [0, 0], std: [0.3, 0.01]}
goal: {state: {x: 2}, radius: 0.2}
cost: {uncertainty: 50, control: 1}
limits: {controls: {command: [-2, 2]}}
