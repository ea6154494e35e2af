# Experiment design: the torque that best reveals a pendulum's stiffness and damping. Constants that
# are to be learnt are states that do not change. It starts and ends at rest, and to stay there is a
# stationary point at which nothing is learnt.
dt: 0.1
horizon: 40
robot:
  states: [swing, rate, stiffness, damping]
  controls: [torque]
  noises: [w]
  position: []
  rates:
    swing: rate
    rate: -stiffness*sin(swing) - damping*rate + torque + 0.05*w
    stiffness: 0
    damping: 0
sensors:
- {noises: [e], measure: {encoder: swing + 0.02*e}}
start: {mean: [0, 0, 9, 0.4], std: [0.01, 0.01, 1.5, 0.2]}
goal: {state: {swing: 0, rate: 0}, radius: 0.05}
cost: {uncertainty: [0, 0, 1, 50], control: 0.05}
limits: {controls: {torque: [-2, 2]}, states: {swing: [-0.8, 0.8]}}
