# A drone locates a leak from the concentration of the gas. The plume is faint along the straight way,
# and says most on its flanks, one coordinate on each.
dt: 2
horizon: 25
robot:
  states: [x, y, sx, sy]
  controls: [vx, vy]
  noises: [w1, w2]
  next: {x: x + dt*vx + 0.02*w1, y: y + dt*vy + 0.02*w2, sx: sx, sy: sy}
sensors:
- noises: [e1, e2, e3]
  measure:
    smell: 50*exp(-((x - sx)**2/200 + (y - sy)**2/50)) + e1
    gx: x + 0.3*e2
    gy: y + 0.3*e3
start: {mean: [0, 0, 25, 15], std: [0.3, 0.3, 4, 4]}
goal: {state: {x: 50, y: 0}, radius: 2}
cost: {uncertainty: [0, 0, 1, 1], control: 0.5}
limits: {control_norm: 2.5}
