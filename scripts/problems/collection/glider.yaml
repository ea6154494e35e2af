# A glider estimates the wind and its own airspeed from its track over the ground, in SI units. On one
# heading they cannot be told apart, and the distance leaves little room for turns.
dt: 4
horizon: 30
robot:
  states: [x, y, heading, wx, wy, airspeed]
  controls: [bank]
  noises: [w1, w2, w3]
  next:
    x: x + dt*(airspeed*cos(heading) + wx)
    y: y + dt*(airspeed*sin(heading) + wy)
    heading: heading + dt*9.81*tan(bank)/airspeed + 0.02*w1
    wx: wx + 0.02*w2
    wy: wy + 0.02*w3
    airspeed: airspeed
  angles: [heading]
sensors:
- {noises: [e1, e2], measure: {gx: x + 3*e1, gy: y + 3*e2}}
start: {mean: [0, 0, 0, 2, -1, 25], std: [3, 3, 0.2, 3, 3, 2]}
goal: {state: {x: 2400, y: 300}, radius: 60}
cost: {uncertainty: [0, 0, 0, 1, 1, 1], control: 20}
limits: {controls: {bank: [-0.5, 0.5]}}
