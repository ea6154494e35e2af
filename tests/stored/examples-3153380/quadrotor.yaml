# A twelve-state quadrotor swings past four range beacons on its way to a hover.
dt: 0.15
horizon: 40
parameters: {g: 9.81, gust: 0.05*sqrt(dt), wobble: 0.02*sqrt(dt)}
robot:
  states: [x, y, z, vx, vy, vz, yaw, roll, pitch, p, q, r]
  controls: [thrust, tp, tq, tr]  # accelerations: beyond hovering, and about the body's axes
  noises: [nvx, nvy, nvz, np, nq, nr]
  angles: [yaw]
  let:
    lift: g + thrust
    swing: q*sin(roll) + r*cos(roll)
  next:
    x: x + dt*vx
    y: y + dt*vy
    z: z + dt*vz
    vx: vx + dt*lift*(cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw)) + gust*nvx
    vy: vy + dt*lift*(cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw)) + gust*nvy
    vz: vz + dt*(lift*cos(roll)*cos(pitch) - g) + gust*nvz
    yaw: yaw + dt*swing/cos(pitch)
    roll: roll + dt*(p + swing*tan(pitch))
    pitch: pitch + dt*(q*cos(roll) - r*sin(roll))
    p: p + dt*(tp - 0.8*q*r) + wobble*np
    q: q + dt*(tq + 0.8*p*r) + wobble*nq
    r: r + dt*tr + wobble*nr
sensors:
- landmarks: [[0, 4, 0], [6, 4, 3], [3, -2, 0], [7, 0, 0]]
  noises: [n]
  let:
    d: sqrt((lx - x)**2 + (ly - y)**2 + (lz - z)**2 + 0.25)
  measure:
    range: d + (0.02 + 0.03*d)*n
- noises: [a, b, c, e, f, h]  # an inertial unit and a compass
  measure:
    zroll: roll + 0.02*a
    zpitch: pitch + 0.02*b
    zp: p + 0.02*c
    zq: q + 0.02*e
    zr: r + 0.02*f
    zyaw: yaw + 0.1*h
start:
  mean: [0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  std: [0.15, 0.15, 0.15, 0.05, 0.05, 0.05, 0.05, 0.02, 0.02, 0.01, 0.01, 0.01]
goal: {state: {x: 6, y: 1, z: 2, vx: 0, vy: 0, vz: 0}, radius: 0.6, probability: 0.9}
cost: {uncertainty: [100, 100, 100, 10, 10, 10, 10, 10, 10, 10, 10, 10], control: 0.1}
limits:
  controls: {thrust: [-5, 5], tp: [-6, 6], tq: [-6, 6], tr: [-6, 6]}
  states: {roll: [-0.6, 0.6], pitch: [-0.6, 0.6]}
