# The youBot as it really moves: its wheels drive it in its own frame.
extends: [youbot]
next:
  x: x + dt*(forward*cos(theta) - left*sin(theta)) + noise*sqrt(dt)*nx
  y: y + dt*(forward*sin(theta) + left*cos(theta)) + noise*sqrt(dt)*ny
