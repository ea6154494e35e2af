# Guidance at 250 m/s on the line of sight to one point. Flying straight at it says nothing of the
# distance, so the vehicle weaves. Left and right are alike, and the straight line is a saddle.
dt: 0.25
horizon: 32
robot:
  states: [x, y, heading]
  controls: [sideways]  # acceleration, in m/s^2
  noises: [wx, wy]
  angles: [heading]
  next:
    x: x + dt*250*cos(heading) + 0.5*wx
    y: y + dt*250*sin(heading) + 0.5*wy
    heading: heading + dt*sideways/250
sensors:
- noises: [e]
  angles: [sight]
  measure:
    sight: atan2(-y, 400 - x) - heading + 0.003*e
start: {mean: [-1850, 0, 0], std: [200, 50, 0.002]}
goal: {state: {x: 0, y: 0}, radius: 5}
cost: {uncertainty: [0.001, 0.001, 0], control: 0.0005}
limits: {controls: {sideways: [-150, 150]}}
