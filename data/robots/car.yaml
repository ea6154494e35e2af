# A kinematic bicycle about its rear axle, commanded by speed and steering angle.
parameters:
  wheelbase: 0.5
  speed_noise: 0.03
  steer_noise: 0.02
states: [x, y, theta]
controls: [v, steer]
noises: [nv, nsteer]
angles: [theta]
let:
  speed: v + speed_noise*nv
next:
  x: x + dt*speed*cos(theta)
  y: y + dt*speed*sin(theta)
  theta: theta + dt*speed*tan(steer + steer_noise*nsteer)/wheelbase
