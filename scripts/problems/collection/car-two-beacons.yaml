# A car reads its speed, and the strength of two radio beacons on either side of its way. A signal
# says most on its steep flank, so each beacon offers a detour, and each detour a local optimum.
dt: 0.5
horizon: 30
robot:
  states: [x, y, heading, speed]
  controls: [throttle, steer]
  noises: [w_throttle, w_steer]
  angles: [heading]
  next:
    x: x + dt*speed*cos(heading)
    y: y + dt*speed*sin(heading)
    heading: heading + dt*speed*tan(steer + 0.02*w_steer)/0.5
    speed: speed + dt*(throttle + 0.05*w_throttle)
sensors:
- noises: [e1, e2, e3]
  measure:
    left: 1/((x - 2)**2 + (y - 3)**2 + 1) + 0.01*e1
    right: 1/((x - 6)**2 + (y + 3)**2 + 1) + 0.01*e2
    speedometer: speed + 0.05*e3
start: {mean: [0, 0, 0, 0], std: [0.5, 0.5, 0.1, 0.01]}
goal: {state: {x: 8, y: 0, speed: 0}, radius: 0.1}
cost: {uncertainty: 10, final_uncertainty: 300, control: 1}
limits: {controls: {throttle: [-1, 1], steer: [-0.7, 0.7]}}
