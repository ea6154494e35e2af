# Building physics: a day's heating that reveals a house's loss of heat and the coupling to its walls,
# in hours and degrees. The air must stay comfortable, and the temperature outside follows the clock.
dt: 1
horizon: 24
robot:
  states: [air, wall, loss, coupling]
  controls: [heat]
  noises: [w1, w2]
  rates:
    air: 0.6*heat - loss*(air - 5 - 4*sin(0.26*time)) - coupling*(air - wall) + 0.05*w1
    wall: 0.2*coupling*(air - wall) + 0.02*w2
    loss: 0
    coupling: 0
  position: []
sensors:
- {noises: [e], measure: {thermostat: air + 0.1*e}}
start: {mean: [20, 19, 0.1, 0.4], std: [0.1, 1, 0.03, 0.15]}
goal: {state: {air: 20}, radius: 0.5}
cost: {uncertainty: [0, 0, 20000, 1000], control: 0.01}
limits: {controls: {heat: [0, 8]}, states: {air: [17, 23]}}
