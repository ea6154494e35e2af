# A satellite slews by 1.5 rad while its gyro drifts. Its star tracker is sharp only in one bright
# field, which lies the other way, and it must end exactly on target and at rest.
dt: 5
horizon: 30
robot:
  states: [angle, rate, drift]
  controls: [torque]
  noises: [w1, w2]
  next:
    angle: angle + dt*(rate + drift) + 0.002*w1
    rate: rate + dt*torque/50
    drift: drift + 0.00001*w2
  angles: [angle]
  position: []
sensors:
- {noises: [e], measure: {stars: angle + (0.001 + 0.05*(1 - cos(angle + 0.6))**2)*e}}
start: {mean: [0, 0, 0], std: [0.05, 0.00001, 0.001]}
goal: {state: {angle: 1.5, rate: 0}, radius: 0}
cost: {uncertainty: [1000, 0, 0], control: 5}
limits: {controls: {torque: [-0.1, 0.1]}}
