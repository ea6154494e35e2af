# The pose, read with a variance that falls as a hyperbola towards larger x.
parameters:
  darkness: 0.1
noises: [mx, my, mheading]
angles: [heading]
let:
  spread: sqrt(darkness/(1 + x + sqrt(x**2 + 0.01)))
measure:
  zx: x + spread*mx
  zy: y + spread*my
  heading: theta + spread*mheading
