# Epidemiology, in weeks and shares of the population: distancing that keeps the ill under 5%, and
# reveals both the contact rate and its own effect. One constant level would show only their product.
dt: 1
horizon: 20
robot:
  states: [healthy, ill, contact, effect]
  controls: [distancing]
  noises: [w]
  let: {cases: contact*(1 - effect*distancing)*healthy*ill*(1 + 0.05*w)}
  rates: {healthy: -cases, ill: cases - 0.7*ill, contact: 0, effect: 0}
  position: []
sensors:
- {noises: [e], measure: {tests: ill + (0.001 + 0.1*ill)*e}}
start: {mean: [0.98, 0.01, 1.3, 0.6], std: [0.005, 0.003, 0.3, 0.15]}
goal: {state: {ill: 0}, radius: 0.015}
cost: {uncertainty: [0, 0, 20, 40], control: 0.5}
limits: {controls: {distancing: [0, 1]}, states: {ill: [0, 0.05]}}
