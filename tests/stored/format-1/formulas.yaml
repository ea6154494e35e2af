dt: 1
horizon: 6
parameters: {q: 2e-2}
robot:
  states: [x, y]
  controls: [vx, vy]
  noises: [nx, ny]
  next:
    x: x + dt*vx + q*nx
    y: y + dt*vy + q*ny
sensors:
- landmarks: [[1, 2]]
  noises: [n]
  let:
    d: sqrt((lx - x)**2 + (ly - y)**2 + 0.04)
  measure:
    range: d + 0.05*d*n
start: {mean: [0, 0], std: [0.1, 0.1]}
goal: {state: [2, 0], radius: 0.3}
cost: {uncertainty: 100, control: 1}
