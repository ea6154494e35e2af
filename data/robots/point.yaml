# A point in the plane, commanded by its velocity.
parameters:
  noise: 0.02  # drift per square root of a second
states: [x, y]
controls: [vx, vy]
noises: [nx, ny]
next:
  x: x + dt*vx + noise*sqrt(dt)*nx
  y: y + dt*vy + noise*sqrt(dt)*ny
