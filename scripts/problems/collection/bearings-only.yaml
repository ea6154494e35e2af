# Target motion analysis. A ship hears only the bearing of a target that holds its course. While the
# ship holds its own, the range cannot be told from the speed, so it has to manoeuvre.
dt: 1
horizon: 20
robot:
  states: [x, y, target_x, target_y, target_vx, target_vy]
  controls: [vx, vy]
  noises: [wx, wy]
  next:
    x: x + dt*vx
    y: y + dt*vy
    target_x: target_x + dt*target_vx
    target_y: target_y + dt*target_vy
    target_vx: target_vx + 0.002*wx
    target_vy: target_vy + 0.002*wy
sensors:
- noises: [e]
  angles: [bearing]
  measure:
    bearing: atan2(target_y - y, target_x - x) + 0.02*e
start: {mean: [0, 0, 10, 0, 0, 0.05], std: [0, 0, 2, 2, 0.05, 0.05]}
goal: {state: {x: 0, y: 0}, radius: 10}  # wider than the ship can sail, so it ends where it likes
cost: {uncertainty: [0, 0, 1, 1, 0, 0], control: 0.1}
limits: {control_norm: 0.3}
