# Single-beacon navigation under water, at 1.5 m/s in a current that is not known. The straight way
# leads over the beacon, and its ranges then say nothing of the error across the track.
dt: 10
horizon: 40
robot:
  states: [x, y, heading, current_x, current_y]
  controls: [turn]
  noises: [wx, wy, w_heading]
  angles: [heading]
  next:
    x: x + dt*(1.5*cos(heading) + current_x) + 0.3*wx
    y: y + dt*(1.5*sin(heading) + current_y) + 0.3*wy
    heading: heading + dt*turn + 0.01*w_heading
    current_x: current_x
    current_y: current_y
sensors:
- noises: [e1, e2]
  angles: [compass]
  measure:
    range: sqrt(x**2 + y**2 + 400) + e1  # the beacon lies 20 m deeper
    compass: heading + 0.03*e2
start: {mean: [-200, 0, 0, 0, 0], std: [10, 10, 0.03, 0.1, 0.1]}
goal: {state: {x: 200, y: 0}, radius: 10}
cost: {uncertainty: [1, 1, 0, 0, 0], control: 1000}
limits: {controls: {turn: [-0.08, 0.08]}}
