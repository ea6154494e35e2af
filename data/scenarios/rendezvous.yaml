# A spacecraft closes on another from 5 km behind, with a camera that gives only the direction.
# The range shows once it thrusts off the line of sight. The motion is that of Clohessy and
# Wiltshire, in SI units: x is the height above the target, and y is along the orbit.
dt: 120
horizon: 30
parameters: {n: 0.0011}  # the orbit's rate, in rad/s
robot:
  states: [x, y, vx, vy]
  controls: [ax, ay]
  noises: [wx, wy]
  rates:
    x: vx
    y: vy
    vx: 3*n**2*x + 2*n*vy + ax + 0.00001*wx
    vy: -2*n*vx + ay + 0.00001*wy
sensors:
- noises: [e]
  angles: [sight]
  measure:
    sight: atan2(x, -y) + 0.001*e
start: {mean: [0, -5000, 0, 0], std: [50, 500, 0.05, 0.05]}
goal: {state: {x: 0, y: -200, vx: 0, vy: 0}, radius: 0}
cost: {uncertainty: [0.001, 0.001, 0, 0], control: 10000000}
limits: {controls: {ax: [-0.005, 0.005], ay: [-0.005, 0.005]}}
