# Experiment design: the infusion that best reveals how fast a drug is cleared, in hours and mg.
# Constants that are to be learnt are states that do not change. The level in the blood is capped,
# and the assay's noise grows with it.
dt: 0.5
horizon: 24
robot:
  states: [blood, tissue, clearance, exchange]
  controls: [infusion]
  noises: [w]
  rates:
    blood: infusion - (clearance + exchange)*blood + 0.3*tissue + 0.2*w
    tissue: exchange*blood - 0.3*tissue
    clearance: 0
    exchange: 0
  position: []
sensors:
- {noises: [e], measure: {level: blood + (0.5 + 0.05*blood)*e}}
start: {mean: [0, 0, 0.25, 0.5], std: [0.1, 0.1, 0.1, 0.2]}
goal: {state: {blood: 10}, radius: 2}
cost: {uncertainty: [0, 0, 1000, 200], control: 0.001}
limits: {controls: {infusion: [0, 40]}, states: {blood: [-1, 35]}}
