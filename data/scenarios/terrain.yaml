# An aircraft navigates by the height of the ground, and picks its way over the slopes of two hills.
# They lie on opposite sides of the straight way, so there are several local optima.
dt: 5
horizon: 30
robot:
  states: [x, y, heading]
  controls: [turn]
  noises: [wx, wy, w_heading]
  angles: [heading]
  next:
    x: x + dt*60*cos(heading) + 6*wx
    y: y + dt*60*sin(heading) + 6*wy
    heading: heading + dt*turn + 0.003*w_heading
sensors:
- noises: [e1, e2]
  angles: [compass]
  let:
    north_hill: 300*exp(-((x - 2500)**2 + (y - 1500)**2)/1500000)
    south_hill: 200*exp(-((x - 5500)**2 + (y + 1200)**2)/1000000)
  measure:
    ground: north_hill + south_hill + 3*e1
    compass: heading + 0.01*e2
start: {mean: [0, 0, 0], std: [80, 80, 0.01]}
goal: {state: {x: 7500, y: 0}, radius: 100}
cost: {uncertainty: [0.001, 0.001, 0], control: 2000}
limits: {controls: {turn: [-0.06, 0.06]}}
