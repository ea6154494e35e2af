# Aligning an inertial unit by position fixes. A bias of the accelerometers looks like an error of
# the heading until the body turns, although the trip itself needs no turn.
dt: 0.5
horizon: 30
robot:
  states: [x, y, vx, vy, heading, bias_x, bias_y]
  controls: [ax, ay, turn]  # in the body's frame
  noises: [wx, wy, w_turn]
  angles: [heading]
  let:
    ahead: ax - bias_x + 0.02*wx
    aside: ay - bias_y + 0.02*wy
  next:
    x: x + dt*vx
    y: y + dt*vy
    vx: vx + dt*(cos(heading)*ahead - sin(heading)*aside)
    vy: vy + dt*(sin(heading)*ahead + cos(heading)*aside)
    heading: heading + dt*(turn + 0.005*w_turn)
    bias_x: bias_x
    bias_y: bias_y
sensors:
- {noises: [e1, e2], measure: {fix_x: x + 0.3*e1, fix_y: y + 0.3*e2}}
start: {mean: [0, 0, 0, 0, 0, 0, 0], std: [0.3, 0.3, 0.05, 0.05, 0.3, 0.1, 0.1]}
goal: {state: {x: 10, y: 0, vx: 0, vy: 0}, radius: 0.2}
cost: {uncertainty: [0, 0, 0, 0, 100, 300, 300], control: 1}
limits: {controls: {ax: [-1.5, 1.5], ay: [-1.5, 1.5], turn: [-1, 1]}}
