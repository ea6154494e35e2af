# The pose, read with a variance that grows with the squared distance from the line x = light.
parameters:
  light: 3
  darkness: 0.05
  floor: 0.001
noises: [mx, my, mheading]
angles: [heading]
let:
  spread: sqrt(darkness*(light - x)**2 + floor)
measure:
  zx: x + spread*mx
  zy: y + spread*my
  heading: theta + spread*mheading
