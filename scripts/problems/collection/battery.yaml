# Electrochemistry: the current that best reveals a cell's charge and resistance, in seconds, amperes
# and volts. The voltage is flat at mid charge, so it pays to go towards empty or towards full.
dt: 120
horizon: 30
robot:
  states: [charge, relaxation, resistance]
  controls: [current]
  noises: [w1, w2]
  next:
    charge: charge - dt*(current + 0.02*w1)/7200
    relaxation: 0.6*relaxation + 0.4*resistance*current + 0.0005*w2
    resistance: resistance
  position: []
sensors:
- {noises: [e], measure: {voltage: 3.3 + 0.02*charge + 3*(charge - 0.55)**5 - relaxation + 0.002*e}}
start: {mean: [0.5, 0, 0.03], std: [0.08, 0.002, 0.01]}
goal: {state: {charge: 0.6}, radius: 0.02}
cost: {uncertainty: [1000, 0, 10000], control: 0.1}
limits: {controls: {current: [-3, 3]}, states: {charge: [0.1, 0.95]}}
