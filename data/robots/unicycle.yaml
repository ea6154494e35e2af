# A differential drive, commanded by speed and turn rate.
parameters:
  speed_noise: 0.02
  slip: 0.05  # further speed noise per squared speed
  turn_noise: 0.03
states: [x, y, theta]
controls: [v, w]
noises: [nv, nw]
angles: [theta]
let:
  speed: v + (speed_noise + slip*v**2)*nv
next:
  x: x + dt*speed*cos(theta)
  y: y + dt*speed*sin(theta)
  theta: theta + dt*(w + turn_noise*nw)
