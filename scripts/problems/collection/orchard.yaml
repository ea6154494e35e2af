# A tractor under trees has good satellite fixes only in two clearings, one on each side of its way.
# Elsewhere the noise is all but flat, so the slope of the cost hardly points to them.
dt: 1
horizon: 30
robot:
  states: [x, y, heading]
  controls: [speed, steer]
  noises: [w1, w2]
  next:
    x: x + dt*speed*(1 + 0.04*w1)*cos(heading)
    y: y + dt*speed*(1 + 0.04*w1)*sin(heading)
    heading: heading + dt*speed*tan(steer)/2.5 + 0.02*w2
  angles: [heading]
sensors:
- noises: [e1, e2]
  let:
    sky: exp(-((x - 10)**2 + (y - 8)**2)/20) + exp(-((x - 26)**2 + (y + 7)**2)/20)
    blur: 3/(1 + 60*sky)
  measure: {gx: x + blur*e1, gy: y + blur*e2}
start: {mean: [0, 0, 0], std: [1, 1, 0.1]}
goal: {state: {x: 38, y: 0}, radius: 0.5}
cost: {uncertainty: [3, 3, 0], control: [0.3, 5]}
limits: {controls: {speed: [0, 3], steer: [-0.6, 0.6]}}
