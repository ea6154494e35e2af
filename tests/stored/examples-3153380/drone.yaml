# A six-state drone among four range beacons, so unsure at first that an EKF misleads it.
dt: 0.5
horizon: 24
robot:
  states: [x, y, z, vx, vy, vz]
  controls: [ax, ay, az]
  noises: [nx, ny, nz]
  next:
    x: x + dt*vx + dt**2/2*ax
    y: y + dt*vy + dt**2/2*ay
    z: z + dt*vz + dt**2/2*az
    vx: vx + dt*ax + 0.03*nx
    vy: vy + dt*ay + 0.03*ny
    vz: vz + dt*az + 0.03*nz
sensors:
- landmarks: [[0, 4, 0], [3, -1, 0], [6, 5, 0], [3, 3, 3]]
  noises: [n]
  let:
    d: sqrt((lx - x)**2 + (ly - y)**2 + (lz - z)**2 + 0.01)
  measure:
    range: d + (0.01 + 0.01*d**2)*n
start: {mean: [0, 0, 1, 0, 0, 0], std: [1, 1, 1, 0.1, 0.1, 0.1]}
goal: {state: {x: 6, y: 2, z: 1.5}, radius: 0.5}
cost: {uncertainty: 100, control: 1}
limits: {control_norm: 2}
