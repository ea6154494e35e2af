# A boat calibrates its magnetometer on the way. On a straight course the two offsets cannot be told
# from the heading, so it has to swing, and may do so to either side.
dt: 1
horizon: 30
robot:
  states: [x, y, heading, bx, by]
  controls: [turn]
  noises: [w1, w2, w3]
  next:
    x: x + dt*cos(heading) + 0.02*w1
    y: y + dt*sin(heading) + 0.02*w2
    heading: heading + dt*(turn + 0.02*w3)
    bx: bx
    by: by
  angles: [heading]
sensors:
- {noises: [e1, e2], measure: {mx: cos(heading) + bx + 0.03*e1, my: -sin(heading) + by + 0.03*e2}}
start: {mean: [0, 0, 0, 0, 0], std: [0.1, 0.1, 0.3, 0.3, 0.3]}
goal: {state: {x: 18, y: 4}, radius: 1}
cost: {uncertainty: [0.1, 0.1, 20, 50, 50], control: 2}
limits: {controls: {turn: [-0.6, 0.6]}}
