# Search and rescue: an aircraft locates a beacon by the Doppler shift of its signal, in km and
# seconds. The shift says most when the beacon is near and abeam, which it may be on either side.
dt: 10
horizon: 30
robot:
  states: [x, y, heading, bx, by]
  controls: [turn]
  noises: [w]
  next:
    x: x + dt*0.08*cos(heading)
    y: y + dt*0.08*sin(heading)
    heading: heading + dt*turn + 0.0005*w
    bx: bx
    by: by
  angles: [heading]
sensors:
- noises: [e]
  let: {far: sqrt((bx - x)**2 + (by - y)**2 + 4)}
  measure: {shift: 100*((bx - x)*cos(heading) + (by - y)*sin(heading))/far + 2*e}
start: {mean: [0, 0, 0, 10, 3], std: [0, 0, 0.001, 2, 2]}
goal: {state: {x: 16, y: 0}, radius: 2}
cost: {uncertainty: [0, 0, 0, 1, 1], control: 100}
limits: {controls: {turn: [-0.04, 0.04]}}
