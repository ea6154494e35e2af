# The paper's KUKA youBot: four mecanum wheels, with a constant B that ignores the heading.
parameters:
  wheel_radius: 0.0475
  wheelbase: 0.47
  track: 0.30
  noise: 0.02  # drift of each state per square root of a second
states: [x, y, theta]
controls: [w1, w2, w3, w4]  # wheel speeds, rad/s
noises: [nx, ny, ntheta]
angles: [theta]
let:
  forward: wheel_radius/4*(w1 + w2 + w3 + w4)
  left: wheel_radius/4*(-w1 + w2 + w3 - w4)
  turn: wheel_radius/(2*(wheelbase + track))*(-w1 + w2 - w3 + w4)
next:
  x: x + dt*forward + noise*sqrt(dt)*nx
  y: y + dt*left + noise*sqrt(dt)*ny
  theta: theta + dt*turn + noise*sqrt(dt)*ntheta
body:  # two balls round the 0.57 m by 0.36 m base
- {at: [0.1425, 0], radius: 0.23}
- {at: [-0.1425, 0], radius: 0.23}
