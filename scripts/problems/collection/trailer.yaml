# A truck backs a trailer up to a dock, by the ranges to two beacons and the angle of the hitch. The
# motion is unstable in reverse, so a small change of the early steering folds the rig.
dt: 1
horizon: 30
robot:
  states: [x, y, trailer, truck]  # the trailer's axle, and the two headings
  controls: [speed, steer]
  noises: [w_speed, w_steer]
  angles: [trailer, truck]
  let:
    travel: dt*(speed + 0.03*w_speed)
    hitch: truck - trailer
  next:
    x: x + travel*cos(hitch)*cos(trailer)
    y: y + travel*cos(hitch)*sin(trailer)
    trailer: trailer + travel*sin(hitch)/6
    truck: truck + travel*tan(steer + 0.02*w_steer)/3
sensors:
- noises: [e1, e2, e3]
  measure:
    range1: sqrt((x + 2)**2 + (y - 6)**2 + 1)*(1 + 0.02*e1)
    range2: sqrt((x - 12)**2 + (y + 8)**2 + 1)*(1 + 0.02*e2)
    bend: truck - trailer + 0.03*e3
start: {mean: [22, 5, 0.3, 0.3], std: [0.6, 0.6, 0.05, 0.05]}
goal: {state: {x: 0, y: 0, trailer: 0, truck: 0}, radius: 0.15}
cost: {uncertainty: 5, control: 1}
limits: {controls: {speed: [-1.5, 1.5], steer: [-0.6, 0.6]}}
constraints:
  folds_left: {require: truck - trailer <= 0.8}
  folds_right: {require: truck - trailer >= -0.8}
